"""Checking and tidying the arrays that describe a mesh. Nothing here is collective."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers, as_floats, as_places, listing
from pdereg.base.errors import InputError
from pdereg.geometry.cell_kinds import kind_of
from pdereg.geometry.simplices import MeshArrays, facets_of, fingerprints, longest_edges, measures, place


def as_integers(values: Any, name: str) -> Integers:
    """Convert to int64. Floats are accepted when they are whole, as `np.loadtxt` gives them."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return values.astype(np.int64, copy=False)
    numbers = as_floats(values, name)
    broken = ~np.isfinite(numbers) | (numbers != np.round(numbers))
    if broken.any():
        raise InputError(f"{name} must hold whole numbers, but holds {numbers[broken][0]}.")
    return numbers.astype(np.int64)


def positive_number(value: Any, name: str) -> float:
    """Convert to one float above zero."""
    number = as_floats(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(number)


def as_coordinates(values: Any, name: str) -> Floats:
    """Convert to an (n, 2) or (n, 3) array with at least one row."""
    points = as_places(values, name)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise InputError(f"{name} must have shape (n, 2) or (n, 3), one row a point; got {points.shape}.")
    return points


def require_finite(points: Floats, name: str, among: Any = True) -> None:
    """Refuse NaN and infinite coordinates in the rows that `among` marks."""
    rows = np.flatnonzero(~np.isfinite(points).all(axis=1) & among)
    if len(rows):
        raise InputError(f"{name} has NaN or infinite coordinates in rows {listing(rows)}. Correct them.")


def checked_mesh(given: MeshArrays, name: str = "cells") -> MeshArrays:
    """The same cells in the same order, numbered from 0, without unused nodes or a constant z column."""
    nodes = as_coordinates(given.nodes, "nodes")
    cells = as_integers(given.cells, name)
    if cells.ndim != 2 or cells.shape[1] not in (2, 3, 4) or not len(cells):
        raise InputError(
            f"{name} must have shape (m, 2) for segments, (m, 3) for triangles or (m, 4) for tetrahedra; "
            f"got {cells.shape}."
        )
    first = first_index(nodes, cells, name)
    cells = cells - first if first else cells
    used = np.zeros(len(nodes), dtype=bool)
    used[cells] = True
    require_finite(nodes, "nodes", used)
    renumbered = np.where(used, np.cumsum(used) - 1, -1)
    if not used.all():
        nodes, cells = nodes[used], renumbered[cells]
    if nodes.shape[1] == 3 and np.ptp(nodes[:, 2]) <= 1e-14 * np.abs(nodes).max():
        nodes = np.ascontiguousarray(nodes[:, :2])
    if cells.shape[1] == 4 and nodes.shape[1] == 2:
        raise InputError(
            f"{name} has 4 columns, which means tetrahedra, but the nodes lie in a plane. "
            "Split each quadrilateral into two triangles."
        )
    require_distinct_solid_cells(nodes, cells, name)

    mesh = MeshArrays(nodes, cells, tag_names=checked_tag_names(given.tag_names))
    mesh.snap = checked_snap(given.snap, nodes.shape[1], cells.shape[1] - 1)
    if given.cell_tags is not None:
        mesh.cell_tags = _checked_tags(given.cell_tags, "cell_tags", len(cells), "cell")
    if (given.facets is None) != (given.facet_tags is None):
        raise InputError("facets and facet_tags go together: pass the facets' nodes and one tag for each.")
    if given.facets is not None:
        mesh.facets = _checked_facets(as_integers(given.facets, "facets") - first, cells, renumbered)
        mesh.facet_tags = _checked_tags(given.facet_tags, "facet_tags", len(mesh.facets), "facet")
    return mesh


def checked_snap(snap: Any, dim: int, cell_dim: int) -> float | None:
    if snap is not None and dim == cell_dim:
        raise InputError("snap is for networks and surfaces. Here, pass outside='snap' to the fit.")
    return None if snap is None else positive_number(snap, "snap")


def checked_tag_names(names: Any) -> dict[str, tuple[int, int]]:
    """A plain dict from name to (entity dimension, tag)."""
    try:
        return {str(name): (int(dim), int(tag)) for name, (dim, tag, *_) in dict(names or {}).items()}
    except (TypeError, ValueError):
        raise InputError(f"tag_names must map each name to (dimension, tag); got {names!r}.") from None


def first_index(nodes: Floats, cells: Integers, name: str) -> int:
    """Whether the nodes are numbered from 0 or from 1."""
    lowest, highest = cells.min(), cells.max()
    if lowest >= 1 and highest == len(nodes):
        return 1
    if lowest < 0 or highest >= len(nodes):
        rows = np.flatnonzero(((cells < 0) | (cells >= len(nodes))).any(axis=1))
        raise InputError(
            f"{name} refers to nodes {lowest} to {highest}, but nodes has rows 0 to {len(nodes) - 1}. "
            f"See rows {listing(rows)} of {name}."
        )
    # With the last node unused both numberings are in range, but the wrong one joins distant nodes.
    if lowest >= 1 and len(cells) >= 8:
        from_one, from_zero = (np.sum(longest_edges(nodes, cells - first) ** 2) for first in (1, 0))
        if from_one < from_zero / 2:
            raise InputError(
                f"{name} seems to number the nodes from 1: read from 0, its cells are tangled. "
                f"Pass {name} - 1, or remove the unused nodes."
            )
    return 0


def require_distinct_solid_cells(nodes: Floats, cells: Integers, name: str) -> None:
    """Refuse flat cells, and cells that repeat others."""
    longest = longest_edges(nodes, cells)
    rounding = np.finfo(float).eps * np.abs(nodes).max()
    flat = np.flatnonzero(measures(nodes, cells) <= rounding * longest ** (cells.shape[1] - 2))
    if len(flat):
        raise InputError(
            f"{name} has no {kind_of(cells).extent} in rows {listing(flat)}, "
            f"the first near {place(nodes[cells[flat[0]]].mean(axis=0))}. Remove those rows."
        )
    keys = np.sort(fingerprints(cells, len(nodes)))
    if (keys[1:] == keys[:-1]).any():
        originals = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]
        repeats = np.setdiff1d(np.arange(len(cells)), originals)
        if len(repeats):
            raise InputError(f"{name} repeats earlier rows in rows {listing(repeats)}. Remove those rows.")


def _checked_tags(values: Any, name: str, count: int, entity: str) -> Integers:
    tags = as_integers(values, name)
    if tags.shape != (count,):
        raise InputError(f"{name} must have shape ({count},), one tag for each {entity}; got {tags.shape}.")
    if (np.abs(tags) >= 2**31).any():
        raise InputError(f"{name} must fit in 32 bits, but reaches {np.abs(tags).max()}. Use smaller tags.")
    return tags.astype(np.int32)


def _checked_facets(facets: Integers, cells: Integers, renumbered: Integers) -> Integers:
    width = cells.shape[1] - 1
    facets = facets if facets.size else facets.reshape(0, width)
    if facets.ndim != 2 or facets.shape[1] != width:
        raise InputError(f"facets must have shape (k, {width}), the nodes of each facet; got {facets.shape}.")
    in_range = (facets >= 0) & (facets < len(renumbered))
    facets = np.where(in_range, renumbered[np.where(in_range, facets, 0)], -1)
    real = np.isin(fingerprints(facets, len(renumbered)), fingerprints(facets_of(cells), len(renumbered)))
    strays = np.flatnonzero(~real | (facets < 0).any(axis=1))
    if len(strays):
        raise InputError(f"Rows {listing(strays)} of facets are not a side of any cell. Remove them.")
    return facets

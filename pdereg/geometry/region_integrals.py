"""Integrals of the basis functions over polygons, lists of cells and tagged cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from scipy.sparse import coo_array

from pdereg.base.arrays import Floats, Integers, listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, together
from pdereg.geometry.cell_lookup import cells_by_number, cells_by_tag
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import MeshedDomain, shape_name
from pdereg.geometry.simplices import measures

type Triplets = tuple[Integers, Integers, Floats]


@dataclass(frozen=True)
class CellTags:
    """The region made of the cells that have any of these tags."""

    tags: tuple[int | str, ...]


def integrate_shapes(
    domain: MeshedDomain, space: Any, shapes: Sequence[Any], names: Sequence[str], first_row: int
) -> Triplets:
    """The work of `integrate_basis`, on this rank's shapes and their names. Collective."""
    whole, pieces = _meet(domain, shapes, names, first_row)
    element = space.element.basix_element
    rows = whole[0, :0]
    cells = whole[1, :0]
    values = np.empty((0, element.dim))
    if pieces is not None:
        from pdereg.geometry.cutting import piece_integrals

        rows = pieces.rows
        cells = pieces.cells
        values = piece_integrals(element, pieces.polygons, pieces.corners)
        if domain.geography.is_globe:  # from square degrees
            flat = measures(pieces.corners.reshape(-1, 2), np.arange(3 * len(cells)).reshape(-1, 3))
            values *= (measures(domain.mesh.geometry.x, owned_cells(domain.mesh)[cells]) / flat)[:, None]

    points, weights = basix.make_quadrature(element.cell_type, element.degree)
    means = weights @ element.tabulate(0, points)[0, :, :, 0] / np.sum(weights)
    sizes = measures(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh)[whole[1]])
    rows = np.r_[rows, whole[0]]
    cells = np.r_[cells, whole[1]]
    values = np.r_[values, np.outer(sizes, means)]

    index_map = space.dofmap.index_map
    shape = (int(rows.max(initial=0)) + 1, index_map.size_local + index_map.num_ghosts)
    entries = (np.repeat(rows, element.dim), space.dofmap.list[cells].ravel())
    matrix = coo_array((values.ravel(), entries), shape=shape).tocsr().tocoo()
    return matrix.row.astype(np.int64), index_map.local_to_global(matrix.col.astype(np.int32)), matrix.data


def tile_shapes(
    domain: MeshedDomain, shapes: Sequence[Any], names: Sequence[str], first_row: int
) -> tuple[Integers, Integers, Floats]:
    """Simplices that tile the shapes of all ranks, each within a cell that this rank owns. Collective.

    Returns:
        Their global rows (t,), their cells (t,), and their corners (t, d + 1, d) in the reference cell.
    """
    (rows, cells), pieces = _meet(domain, shapes, names, first_row)
    dim = domain.cell_dim
    corners = np.tile(np.eye(dim + 1, dim, -1), (len(rows), 1, 1))
    if pieces is None:
        return rows, cells, corners
    from pdereg.geometry.cutting import triangulated

    piece, triangles = triangulated(pieces)
    return np.r_[rows, pieces.rows[piece]], np.r_[cells, pieces.cells[piece]], np.r_[corners, triangles]


def _meet(
    domain: MeshedDomain, shapes: Sequence[Any], names: Sequence[str], first_row: int
) -> tuple[Integers, Any]:
    """Pairs (2, k) of a row and an owned cell that it covers, and the `Pieces` that polygons cut, or None."""
    lists = {}
    tagged = {}
    polygons = {}
    with together(domain.comm):
        for row, (shape, name) in enumerate(zip(shapes, names, strict=True), start=first_row):
            label = f"Region {row}" if name == str(row) else f"Region {name!r} (row {row})"
            if isinstance(shape, CellTags):
                tagged[row] = (label, shape.tags)
            elif isinstance(shape, np.ndarray):
                lists[row] = _checked_cells(domain, shape, label)
            else:
                polygons[row] = _checked_polygon(domain, shape, label)

    whole = np.hstack([cells_by_number(domain, lists), cells_by_tag(domain, tagged)])
    if not anywhere(domain.comm, len(polygons)):
        return whole, None
    from pdereg.geometry.cutting import cut_cells

    covered, pieces = cut_cells(domain, polygons)
    return np.hstack([whole, covered]), pieces


def _checked_cells(domain: MeshedDomain, cells: Integers, label: str) -> Integers:
    strays = cells[(cells < 0) | (cells >= domain.num_cells)]
    if len(strays):
        raise InputError(
            f"{label} lists cells {listing(strays)}, but the domain's cells are numbered 0 to "
            f"{domain.num_cells - 1}. Use the rows of the cells given to Domain.from_arrays."
        )
    return cells


def _checked_polygon(domain: MeshedDomain, shape: Any, label: str) -> Any:
    from pdereg.geometry.date_line import rejoined
    from pdereg.geometry.shapes import valid_area

    if domain.geography.is_globe:
        # The cells at the date line reach beyond it.
        area = valid_area(shape, label)
        return area if area.is_empty else rejoined(area, 0.0, 270.0)
    if (domain.dim, domain.cell_dim) != (2, 2):
        raise InputError(
            f"{label} is a polygon, but the domain is a {shape_name(domain)} in {domain.dim}D. "
            "Give lists of cells, or use Regions.from_tags."
        )
    return valid_area(shape, label)

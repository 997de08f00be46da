"""Meshes of the solids inside closed surfaces."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers, counted, listing
from pdereg.base.errors import InputError, warn
from pdereg.geometry.checks import as_coordinates, as_integers, first_index, require_finite
from pdereg.geometry.meshing.crossings import crossings
from pdereg.geometry.meshing.edits import edge_keys
from pdereg.geometry.meshing.repairs import first_mentions, hole_patches
from pdereg.geometry.meshing.seeds import seed_within
from pdereg.geometry.meshing.sizing import Frame, Size, checked_size
from pdereg.geometry.meshing.skins import Skin, triangle_quality
from pdereg.geometry.seams import first_copies, linked_groups
from pdereg.geometry.simplices import Seed, place, without_unused


def mesh_surface(nodes: Any, triangles: Any, h: Any) -> Seed:
    """Tetrahedra that fill a plain surface exactly, or that cover one with much detail finer than `h`."""
    nodes, triangles = _checked_arrays(nodes, triangles)
    h = checked_size(h, 3)
    frame = Frame.around(nodes).with_round_cells(h, np.ptp(nodes, axis=0))
    nodes = frame.to_unit(nodes)
    triangles = first_copies(nodes, max(frame.rounding, 1e-10))[triangles]
    triangles, rows, repairs = _repaired(nodes, triangles, frame)
    surface = Skin(*without_unused(nodes, triangles), np.zeros(len(rows), dtype=int))
    _require_closed(surface, rows, frame)
    _require_simple(surface, rows, frame)
    surface = oriented(surface.nodes, surface.facets)
    if surface.enclosed.sum() <= frame.rounding:
        raise InputError("The surface encloses no volume. For a flat domain, use Domain.from_arrays.")
    if repairs:
        warn(
            f"The surface was repaired: pdereg {', and '.join(repairs)}. Check that the solid is the one meant."
        )
    return seed_within(surface, Size.of(h, surface, frame))


def oriented(nodes: Floats, triangles: Integers) -> Skin:
    """The shells of a closed surface, facing outwards. A shell directly inside another is a cavity."""
    count = len(triangles)
    directed = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    first, second = np.argsort(edge_keys(np.sort(directed, axis=1))).reshape(-1, 2).T
    # Each triangle has a front, i, and a back, count + i. Sides that continue each other are joined.
    turned = np.where(directed[first, 0] == directed[second, 0], count, 0)
    joins = [np.r_[first // 3, first // 3 + count], np.r_[second // 3 + turned, second // 3 + count - turned]]
    front, back = linked_groups(np.transpose(joins), 2 * count).reshape(2, count)
    shells = np.unique(np.minimum(front, back), return_inverse=True)[1]
    surface = Skin(nodes, np.where((front > back)[:, None], triangles[:, ::-1], triangles), shells)
    is_cavity = np.array([len(around) % 2 == 1 for around in surface.surrounding_shells().values()])
    inside_out = ((surface.enclosed < 0) != is_cavity)[shells]
    return Skin(nodes, np.where(inside_out[:, None], surface.facets[:, ::-1], surface.facets), shells)


def _repaired(nodes: Floats, triangles: Integers, frame: Frame) -> tuple[Integers, Integers, list[str]]:
    """The triangles without repeats and small holes, the row that each had, and what was done."""
    # Welding turns some triangles into lines, as at the poles of a sphere.
    proper = np.flatnonzero((triangles != triangles[:, [1, 2, 0]]).all(axis=1))
    rows = proper[first_mentions(triangles[proper])]
    added = hole_patches(nodes, triangles[rows])
    repairs = []
    if len(repeats := np.setdiff1d(proper, rows)):
        repairs.append(f"left out {counted(len(repeats), 'doubled triangle')} (rows {listing(repeats)})")
    if len(added):
        where = place(frame.to_user(nodes[added[0]].mean(axis=0)))
        repairs.append(f"closed holes with {counted(len(added), 'triangle')}, the first near {where}")
    return np.vstack([triangles[rows], added]), np.r_[rows, len(triangles) + np.arange(len(added))], repairs


def _checked_arrays(nodes: Any, triangles: Any) -> tuple[Floats, Integers]:
    nodes = as_coordinates(nodes, "nodes")
    triangles = as_integers(triangles, "triangles")
    if nodes.shape[1] != 3:
        raise InputError(f"nodes must have shape (n, 3); got {nodes.shape}. In 2D, use Domain.from_polygon.")
    if triangles.ndim != 2 or triangles.shape[1] != 3 or len(triangles) < 4:
        raise InputError(f"triangles must have shape (m, 3) with m at least 4; got {triangles.shape}.")
    triangles = triangles - first_index(nodes, triangles, "triangles")
    require_finite(nodes, "nodes", np.isin(np.arange(len(nodes)), triangles))
    nodes, triangles = without_unused(nodes, triangles)
    if np.ptp(nodes, axis=0).min() == 0:
        raise InputError("nodes lie in one plane, and enclose no volume. Use Domain.from_arrays.")
    return nodes, triangles


def _require_closed(surface: Skin, rows: Integers, frame: Frame) -> None:
    edges = np.sort(surface.facets[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    _, first, uses = np.unique(edge_keys(edges), return_index=True, return_counts=True)
    for faulty, fault, remedy in (
        (first[uses == 1], "is open: {:,} edges have a triangle on one side only", "Close the holes"),
        (
            first[uses > 2],
            "branches: {:,} edges have more than two triangles",
            "Remove inner walls",
        ),
    ):
        if len(faulty):
            start, end = frame.to_user(surface.nodes[edges[faulty[0]]])
            raise InputError(
                f"The surface {fault.format(len(faulty))}, such as that from {place(start)} to {place(end)}. "
                f"{remedy}; see rows {listing(rows[np.unique(faulty // 3)])} of triangles."
            )


def _require_simple(surface: Skin, rows: Integers, frame: Frame) -> None:
    flat = np.flatnonzero(triangle_quality(surface.corners) < 1e-13)
    if len(flat):
        where = place(frame.to_user(surface.corners[flat[0]].mean(axis=0)))
        raise InputError(
            f"triangles has no area in rows {listing(rows[flat])}, the first near {where}. "
            "Triangulate the surface anew there."
        )
    pairs, points = crossings(surface)
    if len(pairs):
        raise InputError(
            f"The surface crosses or touches itself at {place(frame.to_user(points[0]))}; see rows "
            f"{listing(rows[np.unique(pairs)])} of triangles. Repair it there, or unite overlapping parts."
        )

"""Cutting quadrilaterals, pyramids, wedges and hexahedra into simplices that fit together, with no new node."""

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.geometry.meshing.formats.contents import CellGroup
from pdereg.geometry.meshing.skins import dot, normals_of

# By the number of corners, which are in VTK's order.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


def as_simplices(nodes: Floats, block: CellGroup, is_facet: bool) -> CellGroup:
    """The block as simplices, in the order of their parents and with their tags."""
    if block.corners.shape[1] == block.dim + 1:
        return block
    if block.dim == 3:
        pieces, wanted = _cones(block.corners)
    else:
        pieces = _fans(block.corners) if is_facet else _better_halves(nodes, block.corners)
        wanted = np.ones(pieces.shape[:2], dtype=bool)
    # Meshers write a wedge as a hexahedron with repeated corners, and likewise a triangle.
    wanted &= np.diff(np.sort(pieces, axis=2), axis=2).all(axis=2)
    tags = None if block.tags is None else np.repeat(block.tags, wanted.sum(axis=1))
    return block._replace(corners=pieces[wanted], tags=tags)


def _fans(faces: Integers, starts: Integers | None = None) -> Integers:
    """Triangles (m, k − 2, 3) from one corner of each face: by default its lowest, on which both its cells agree."""
    count = faces.shape[1]
    starts = faces.argmin(axis=1) if starts is None else starts
    turned = np.take_along_axis(faces, (starts[:, None] + np.arange(count)) % count, axis=1)
    return turned[:, [(0, corner, corner + 1) for corner in range(1, count - 1)]]


def _cones(cells: Integers) -> tuple[Integers, Booleans]:
    """Tetrahedra (m, t, 4) from each cell's lowest corner to its faces, and which (m, t) have a volume."""
    apex = cells.min(axis=1)[:, None, None]
    bases = np.concatenate([_fans(cells[:, face]) for face in _FACES[cells.shape[1]]], axis=1)
    apexes = np.broadcast_to(apex, (*bases.shape[:2], 1))
    # A face with the apex is fanned from it, so all its triangles have the apex.
    return np.concatenate([apexes, bases], axis=2), (bases != apex).all(axis=2)


def _better_halves(nodes: Floats, quads: Integers) -> Integers:
    """Cut along the diagonal that leaves the halves most alike. In a concave cell the other one lies outside."""
    nodes = np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1])))
    agreement = []
    for start in (0, 1):
        halves = _fans(quads, np.full(len(quads), start))
        agreement.append(dot(normals_of(nodes[halves[:, 0]]), normals_of(nodes[halves[:, 1]])))
    # Rounding must not decide a tie.
    return _fans(quads, (agreement[1] > agreement[0] + 1e-6 * np.abs(agreement[0])).astype(int))

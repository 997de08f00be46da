"""Cutting triangles with polygons, and integrating the basis exactly over the pieces."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import bulky
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.sphere import unrolled

_MANY_VERTICES = 100


class Pieces(NamedTuple):
    """The parts (p,) of cut cells: their rows, cells and polygons, and those cells' corners (p, 3, 2)."""

    rows: Integers
    cells: Integers
    polygons: Any
    corners: Floats


def cut_cells(domain: MeshedDomain, polygons: dict[int, Any]) -> tuple[Integers, Pieces]:
    """Meet the polygons of all ranks, each under its row, with the cells that this rank owns. Collective.

    Returns:
        Pairs (2, k) of a row and a cell that its polygon covers, and the pieces of the cells that are cut.
    """
    corners = domain.mesh.geometry.x[:, : domain.dim][owned_cells(domain.mesh)]
    bounds = domain.bounds
    if domain.geography.is_globe:
        corners, bounds = unrolled(corners), np.array([[0.0, 0.0], [360.0, 90.0]])
    rows, areas = _polygons_near(domain, corners, polygons)
    # Intersections computed at a large offset would lose digits.
    origin = bounds[0]
    rounding = np.finfo(float).eps * np.abs(bounds).max()
    corners = corners - origin
    areas = shapely.transform(areas, lambda points: points - origin)
    broken = ~shapely.is_valid(areas)  # The shift itself rounds, and may pinch a hairline gap.
    areas[broken] = shapely.make_valid(areas[broken], method="structure", keep_collapsed=False)

    triangles = np.asarray(shapely.polygons(corners))
    shapely.prepare(areas)
    which, cells = shapely.STRtree(triangles).query(areas, predicate="intersects")
    covered = shapely.contains_properly(areas[which], triangles[cells])
    whole = np.array([rows[which[covered]], cells[covered]])
    which, cells = which[~covered], cells[~covered]

    pieces, pair = shapely.get_parts(shapely.intersection(areas[which], triangles[cells]), return_index=True)
    # A polygon that only touches a cell leaves points, lines, or slivers as thin as the rounding.
    solid = shapely.area(pieces) > rounding * shapely.length(pieces)
    pieces, pair = pieces[solid], pair[solid]
    return whole, Pieces(rows[which[pair]], cells[pair], pieces, corners[cells[pair]])


def _polygons_near(domain: MeshedDomain, corners: Floats, polygons: dict[int, Any]) -> tuple[Integers, Any]:
    """The rows and polygons, from all ranks, as far as they reach this rank's bounding box. Collective."""
    rows = np.array(list(polygons), dtype=np.int64)
    areas = np.array(list(polygons.values()), dtype=object)
    if domain.comm.size == 1:
        return rows, areas
    box = corners.min(axis=(0, 1), initial=np.inf), corners.max(axis=(0, 1), initial=-np.inf)
    bounds = shapely.bounds(areas)
    parcels = []
    for lower, upper in domain.comm.allgather(box):
        near = ((bounds[:, :2] <= upper) & (bounds[:, 2:] >= lower)).all(axis=1)
        parcels.append((rows[near], shapely.to_wkb(_cropped(areas[near], lower, upper))))
    received_rows, encoded = zip(*bulky(domain.comm).alltoall(parcels), strict=True)
    return np.concatenate(received_rows), shapely.from_wkb(np.concatenate(encoded))


def _cropped(areas: Any, lower: Floats, upper: Floats) -> Any:
    """The polygons, without most of the detail that lies beyond a box."""
    detailed = np.flatnonzero(shapely.get_num_coordinates(areas) > _MANY_VERTICES)
    if len(detailed):
        margin = (upper - lower) / 20
        frame = shapely.box(*(lower - margin), *(upper + margin))
        # Where the frame only touches a polygon, lines and points are left too.
        parts, owner = shapely.get_parts(shapely.intersection(areas[detailed], frame), return_index=True)
        is_area = shapely.area(parts) > 0
        areas[detailed] = shapely.MultiPolygon()
        if is_area.any():
            shapely.multipolygons(parts[is_area], indices=detailed[owner[is_area]], out=areas)
    return areas


def triangulated(pieces: Pieces) -> tuple[Integers, Floats]:
    """Triangles that tile the pieces: the piece (t,) of each, and its corners (t, 3, 2) in the reference cell."""
    triangles, piece = shapely.get_parts(
        shapely.constrained_delaunay_triangles(pieces.polygons), return_index=True
    )
    points = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    corners = pieces.corners
    return piece, (points - corners[piece, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])[piece]


def piece_integrals(element: Any, pieces: Any, corners: Floats) -> Floats:
    """The integrals of the basis over polygons (p,), each inside the triangle with corners (p, 3, 2).

    A ring is a fan of signed triangles, so holes subtract. On a triangle, the mean over the middles of the
    sides is the exact mean of a quadratic.
    """
    result = np.zeros((len(pieces), element.dim))
    if not len(pieces):
        return result
    rings, piece = shapely.get_rings(shapely.orient_polygons(pieces), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    sides = np.flatnonzero(ring[:-1] == ring[1:])
    piece = piece[ring[sides]]
    hubs = np.searchsorted(ring, ring[sides])
    fan = points[np.column_stack([hubs, sides, sides + 1])]
    weights = np.linalg.det(fan[:, 1:] - fan[:, :1]) / 6

    reference = (fan - corners[piece, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])[piece]
    middles = (reference + reference[:, [1, 2, 0]]) / 2
    values = element.tabulate(0, middles.reshape(-1, 2))[0, :, :, 0].reshape(len(fan), 3, -1)
    np.add.at(result, piece, weights[:, None] * values.sum(axis=1))
    return result

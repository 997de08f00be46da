"""Triangles on the whole Earth, or on the part of it that a mask covers. Nothing here is collective.

The convex hull of points on a sphere is their Delaunay triangulation. The coast is split until each of its
pieces is an edge of that, so no triangle spans land, however narrow.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError
from pdereg.geometry.checks import positive_number
from pdereg.geometry.simplices import MeshArrays, measures, place, refuse_too_many
from pdereg.geometry.sphere import RADIUS, in_degrees, on_sphere

_MEAN_EDGE = 1.2  # of a geodesic grid with one step along each side of the icosahedron, in radii
_COAST_TOLERANCE = 1 / 12  # of h
_SMALLEST_ISLAND = 1 / 3  # of h, across
_GRID = 1e-3  # degrees; Qhull cannot tell much closer points apart
_MOST_SPLITS = 16


def edge_for(nodes: int) -> float:
    """The h in km that gives the whole globe about so many nodes."""
    return _MEAN_EDGE * RADIUS / np.sqrt(nodes / 10)


def mesh_globe(h: Any, area: Any) -> MeshArrays:
    """See `Domain.globe`. `area` is a polygon in degrees between ±180, or None."""
    h = positive_number(h, "h (in km)")
    steps = max(round(_MEAN_EDGE * RADIUS / h), 2)
    refuse_too_many(20.0 * steps**2, f"h={h:g}", "h is in km: give a larger one.")
    lattice = _geodesic_grid(steps)
    if area is None:
        return MeshArrays(lattice, ConvexHull(lattice).simplices)
    h = _MEAN_EDGE * RADIUS / steps
    coast = _coast(area, np.degrees(h / RADIUS))
    if len(coast):
        is_pole = np.abs(lattice[:, 2]) > RADIUS * (1 - 1e-12)
        gaps = KDTree(on_sphere(np.vstack([coast[:, 0], coast[:, 1], coast.mean(axis=1)]))).query(lattice)[0]
        lattice = lattice[gaps > np.where(is_pole, 0.01, 0.6) * h]
    nodes, triangles, is_coast = _conforming(lattice, coast)
    kept = _on_area(nodes, triangles, is_coast, area)
    if not kept.any():
        raise InputError(f"The mask covers nothing that cells of {h:.0f} km could hold. Give a smaller h.")
    return _unpinched(nodes, triangles.simplices[kept])


def _geodesic_grid(steps: int) -> Floats:
    """The 10·steps² + 2 nodes of a divided icosahedron that has corners at the poles."""
    turns = np.arange(10)
    belt = np.column_stack([36.0 * turns, np.degrees(np.arctan(0.5)) * (-1.0) ** turns])
    corners = np.vstack([on_sphere(belt.astype(float)), RADIUS * np.outer([1, -1], [0, 0, 1])])
    faces = ConvexHull(corners).simplices
    edges = np.unique(np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    along = np.arange(1, steps)
    first, second = (grid.ravel() for grid in np.meshgrid(along, along))
    within = np.column_stack([first, second, steps - first - second])[first + second < steps]
    on_edges = np.column_stack([along, steps - along]) @ corners[edges]
    points = np.vstack([corners, on_edges.reshape(-1, 3), (within @ corners[faces]).reshape(-1, 3)])
    return RADIUS * points / np.linalg.norm(points, axis=1, keepdims=True)


def _coast(area: Any, size: float) -> Floats:
    """The area's border as segments (k, 2, 2) in degrees, without what only the map's edges make a border."""
    import shapely

    parts = []
    for part in shapely.get_parts(shapely.set_precision(area, _GRID)):
        holes = [
            hole for hole in part.interiors if shapely.Polygon(hole).area > (_SMALLEST_ISLAND * size) ** 2
        ]
        parts.append(shapely.Polygon(part.exterior, holes))
    border = shapely.union_all(parts).boundary
    west, east = (shapely.LineString([(side, -90), (side, 90)]) for side in (-180, 180))
    from_east = shapely.transform(border.intersection(east), lambda points: points - [360, 0])
    on_one_side = shapely.symmetric_difference(
        *(_lines(one) for one in (border.intersection(west), from_east))
    )
    inland = shapely.line_merge(_lines(border.difference(shapely.box(-180, -90, 180, 90).boundary)))
    lines = shapely.multilinestrings([*shapely.get_parts(inland), *shapely.get_parts(_lines(on_one_side))])
    lines = shapely.segmentize(shapely.simplify(lines, _COAST_TOLERANCE * size), size)
    points, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[line[:-1] == line[1:]]


def _lines(shape: Any) -> Any:
    import shapely

    return shapely.MultiLineString([part for part in shapely.get_parts(shape) if part.length > 0])


def _conforming(lattice: Floats, coast: Floats) -> tuple[Floats, Any, Booleans]:
    """The nodes, their hull, and whether the side (m, 3) opposite each corner of a triangle is coast."""
    for _ in range(_MOST_SPLITS):
        ends, numbers = np.unique(on_sphere(coast.reshape(-1, 2)).round(6) + 0.0, axis=0, return_inverse=True)
        nodes = np.vstack([ends, lattice])
        hull = ConvexHull(nodes)
        sides = _keys(hull.simplices[:, [1, 2, 2, 0, 0, 1]].reshape(-1, 2), len(nodes))
        segments = numbers.reshape(-1, 2)
        wanted = _keys(segments, len(nodes))
        is_missing = ~np.isin(wanted, sides) & (segments[:, 0] != segments[:, 1])
        if not is_missing.any():
            return nodes, hull, np.isin(sides, wanted).reshape(-1, 3)
        starts, stops = coast[is_missing].transpose(1, 0, 2)
        middles = (starts + stops) / 2
        coast = np.vstack([coast[~is_missing], np.stack([starts, middles], 1), np.stack([middles, stops], 1)])
    raise InputError(f"The mask's border all but touches itself near {place(middles[0])}. Simplify it there.")


def _keys(pairs: Integers, count: int) -> Integers:
    return pairs.min(axis=1).astype(np.int64) * count + pairs.max(axis=1)


def _on_area(nodes: Floats, hull: Any, is_coast: Booleans, area: Any) -> Booleans:
    """The coast parts the triangles into regions. One is kept if most of it lies in the area."""
    import shapely

    triangles = np.nonzero(~is_coast)[0]
    links = coo_array((np.ones(len(triangles)), (triangles, hull.neighbors[~is_coast])), (len(is_coast),) * 2)
    regions = connected_components(links, directed=False)[1]
    shapely.prepare(area)
    is_inside = shapely.intersects_xy(area, in_degrees(nodes[hull.simplices].mean(axis=1)))
    votes = np.bincount(regions, measures(nodes, hull.simplices) * np.where(is_inside, 1, -1))
    return votes[regions] > 0


def _unpinched(nodes: Floats, triangles: Integers) -> MeshArrays:
    """Seas that touch only at a corner, as a raster's cells do across an isthmus, get a node each there."""
    corners = triangles.ravel()
    # A corner lies on two sides. Those on the same side of the same node belong to one fan.
    ends = np.concatenate([np.roll(triangles, shift, axis=1).ravel() for shift in (1, -1)])
    sides = np.unique(np.tile(corners, 2).astype(np.int64) * len(nodes) + ends, return_inverse=True)[1]
    on_side = coo_array((np.ones(len(sides)), (np.tile(np.arange(len(corners)), 2), sides))).tocsr()
    fans = connected_components(on_side @ on_side.T, directed=False)[1]
    return MeshArrays(nodes[corners[np.unique(fans, return_index=True)[1]]], fans.reshape(-1, 3))

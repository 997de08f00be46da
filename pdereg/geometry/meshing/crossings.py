"""Finding where a boundary crosses or touches itself."""

from collections.abc import Iterator

import numpy as np
import shapely
from scipy.spatial import KDTree

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.geometry.meshing.skins import Skin, dot, unit

_TOUCHING = 1e-11  # A distance, in a boundary of unit size.


def crossings(boundary: Skin, among: Booleans | None = None) -> tuple[Integers, Floats]:
    """Pairs (k, 2) of facets that meet other than at shared nodes, and a point (k, d) where each pair does.

    With `among`, only pairs with at least one marked facet are examined.
    """
    among = np.ones(len(boundary.facets), dtype=bool) if among is None else among
    if boundary.dim == 2:
        return _segment_crossings(boundary, among)
    pairs: list[Integers] = []
    points: list[Floats] = []
    normals = unit(boundary.normals)
    for close in _close_pairs(boundary.corners, among):
        for ordered in (close, close[:, ::-1]):
            hits, where = _piercings(boundary, normals, ordered)
            pairs.append(ordered[hits])
            points.append(where)
    return np.concatenate(pairs), np.concatenate(points)


def _segment_crossings(boundary: Skin, among: Booleans) -> tuple[Integers, Floats]:
    segments = np.asarray(shapely.linestrings(boundary.corners))
    found = shapely.STRtree(segments).query(segments[among], predicate="dwithin", distance=_TOUCHING)
    pairs = np.column_stack([np.flatnonzero(among)[found[0]], found[1]])
    first, second = boundary.facets[pairs.T]
    pairs = pairs[(first[:, :, None] != second[:, None, :]).all(axis=(1, 2))]
    return pairs, shapely.get_coordinates(shapely.shortest_line(*segments[pairs.T]))[::2]


def _close_pairs(corners: Floats, among: Booleans) -> Iterator[Integers]:
    """Blocks of pairs whose bounding boxes overlap. Triangles of like size search together."""
    lower, upper = corners.min(axis=1) - _TOUCHING, corners.max(axis=1) + _TOUCHING
    centres = (lower + upper) / 2
    radii = (upper - lower).max(axis=1) / 2
    octaves = np.floor(np.log2(radii))
    for octave in np.unique(octaves):
        larger, smaller = np.flatnonzero(octaves == octave), np.flatnonzero(octaves <= octave)
        tree = KDTree(centres[smaller])
        for block in np.array_split(larger, len(larger) // 2000 + 1):
            reach = 2 * radii[larger].max()
            near = KDTree(centres[block]).sparse_distance_matrix(tree, reach, p=np.inf, output_type="ndarray")
            i, j = block[near["i"]], smaller[near["j"]]
            wanted = ((octaves[j] < octave) | (i < j)) & (among[i] | among[j])
            i, j = i[wanted], j[wanted]
            yield np.column_stack([i, j])[((lower[i] <= upper[j]) & (lower[j] <= upper[i])).all(axis=1)]


def _piercings(boundary: Skin, normals: Floats, pairs: Integers) -> tuple[Integers, Floats]:
    """The rows of `pairs` where an edge of the first triangle goes through the second, and where."""
    first, second = pairs.T
    heights = dot(boundary.corners[first] - boundary.corners[second, :1], normals[second, None])
    sides = np.sign(heights) * (np.abs(heights) > _TOUCHING)
    own = np.all([boundary.facets[first] != node[:, None] for node in boundary.facets[second].T], axis=0)
    following = [1, 2, 0]
    rows, start = np.nonzero((sides != sides[:, following]) & own & own[:, following])
    end = (start + 1) % 3
    share = np.clip(heights[rows, start] / (heights[rows, start] - heights[rows, end]), 0, 1)[:, None]
    points = (1 - share) * boundary.corners[first[rows], start] + share * boundary.corners[first[rows], end]
    target = boundary.corners[second[rows]]
    inwards = unit(np.cross(normals[second[rows], None], target[:, following] - target))
    inside = (dot(points[:, None] - target, inwards) >= -_TOUCHING).all(axis=1)
    return rows[inside], points[inside]

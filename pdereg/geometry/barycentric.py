"""Barycentric coordinates and nearest points for many simplices at once."""

from itertools import combinations

import numpy as np

from pdereg.base.arrays import Floats


def _solve(columns: Floats, right: Floats) -> Floats:
    """Cramer's rule for m systems of size k ≤ 3; `columns[:, j]` is column j of each."""
    size = right.shape[1]
    if size == 1:
        return right / columns[:, 0]
    if size == 2:
        adjugate = np.stack([columns[:, 1, ::-1] * [1, -1], columns[:, 0, ::-1] * [-1, 1]], axis=1)
    else:
        adjugate = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
    determinant = np.einsum("mi,mi->m", adjugate[:, 0], columns[:, 0])
    return np.einsum("mji,mi->mj", adjugate, right) / determinant[:, None]


def coordinates(corners: Floats, points: Floats) -> Floats:
    """The coordinates (m, k) of each point's projection on the span of its simplex `corners` (m, k, d)."""
    if corners.shape[1] == 1:
        return np.ones((len(points), 1))
    edges = corners[:, 1:] - corners[:, :1]
    offsets = points - corners[:, 0]
    if edges.shape[1] < edges.shape[2]:
        offsets = np.einsum("mid,md->mi", edges, offsets)
        edges = np.einsum("mid,mjd->mij", edges, edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = _solve(edges, offsets)
        return np.column_stack([1 - rest.sum(axis=1), rest])


def overshoot(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """How far each point is beyond its simplex, as a share of the simplex's height, and its coordinates."""
    weights = coordinates(corners, points)
    return np.nan_to_num(np.maximum(-weights.min(axis=1), 0), nan=np.inf, posinf=np.inf), weights


def nearest(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The distance from each point to its simplex, and the coordinates of the nearest point in it."""
    count = corners.shape[1]
    corners = corners - points[:, None]
    distance = np.full(len(points), np.inf)
    weights = np.zeros((len(points), count))
    unsettled = np.arange(len(points))
    for size in range(count, 0, -1):
        for face in combinations(range(count), size):
            vertices = corners[unsettled[:, None], face]
            trial = coordinates(vertices, np.zeros_like(vertices[:, 0]))
            gap = np.linalg.norm(np.einsum("mk,mkd->md", trial, vertices), axis=1)
            better = (trial >= 0).all(axis=1) & (gap < distance[unsettled])
            rows = unsettled[better]
            distance[rows] = gap[better]
            weights[rows] = 0.0
            weights[rows[:, None], face] = trial[better]
        if size == count:
            unsettled = np.flatnonzero(np.isinf(distance))
    return distance, weights

"""Mending the small flaws of a surface that is meant to be closed: doubled triangles, and a few missing ones."""

from collections import defaultdict
from functools import cache

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.geometry.meshing.edits import edge_keys
from pdereg.geometry.meshing.skins import normals_of, triangle_quality

_LONGEST_RIM = 12  # Edges around one hole.
_LARGEST_SHARE = 0.1  # Of the area, for all holes together. More than that is a guess at the shape.

type _Patch = tuple[float, list[tuple[int, int, int]]]
"""An area, and the triangles that have it."""


def first_mentions(triangles: Integers) -> Integers:
    """The rows that do not repeat an earlier one, whichever way it faces."""
    return np.sort(np.unique(np.sort(triangles, axis=1), axis=0, return_index=True)[1])


def hole_patches(nodes: Floats, triangles: Integers) -> Integers:
    """Triangles (k, 3) that close all the holes of a surface; none if any is too large to guess."""
    none = np.empty((0, 3), dtype=triangles.dtype)
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    _, first, uses = np.unique(edge_keys(edges), return_index=True, return_counts=True)
    rims = _rims(edges[first[uses == 1]])
    if not rims:
        return none
    taken = set(map(tuple, edges[np.isin(edges, np.concatenate(rims)).all(axis=1)].tolist()))
    areas, parts = zip(*(_smallest_patch(nodes, rim, taken) for rim in rims), strict=True)
    if sum(areas) > _LARGEST_SHARE * np.linalg.norm(normals_of(nodes[triangles]), axis=1).sum():
        return none
    added = np.concatenate(parts)
    # The rim of a stray triangle is no hole.
    return (
        added if len(first_mentions(np.vstack([triangles, added]))) == len(triangles) + len(added) else none
    )


def _rims(edges: Integers) -> list[list[int]]:
    """The open edges as short loops of nodes; none if any edge is in no such loop. Holes may touch at a node."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for start, end in edges.tolist():
        neighbours[start].add(end)
        neighbours[end].add(start)
    rims = []
    for start, end in edges.tolist():
        if end not in neighbours[start]:
            continue
        neighbours[start].remove(end)
        neighbours[end].remove(start)
        paths = {start: [start]}
        for _ in range(_LONGEST_RIM - 1):
            for node, path in list(paths.items()):
                paths |= {other: [*path, other] for other in sorted(neighbours[node]) if other not in paths}
            if end in paths:
                break
        else:
            return []
        rims.append(paths[end])
        for one, other in zip(paths[end], paths[end][1:], strict=False):
            neighbours[one].remove(other)
            neighbours[other].remove(one)
    return rims


def _smallest_patch(nodes: Floats, rim: list[int], taken: set[tuple[int, ...]]) -> _Patch:
    """The triangles of least area inside a rim that use none of the `taken` edges; infinite if there are none."""

    @cache
    def between(first: int, last: int) -> _Patch:
        if last == first + 1:
            return 0.0, []
        choices: list[_Patch] = [(np.inf, [])]
        if last - first < len(rim) - 1 and tuple(sorted((rim[first], rim[last]))) in taken:
            return choices[0]
        for middle in range(first + 1, last):
            triangle = (rim[first], rim[middle], rim[last])
            corners = nodes[np.array([triangle])]
            if triangle_quality(corners)[0] > 1e-9:
                (left_area, left), (right_area, right) = between(first, middle), between(middle, last)
                area = float(np.linalg.norm(normals_of(corners)))
                choices.append((left_area + area + right_area, [*left, triangle, *right]))
        # Rounding must not decide a tie, as in a flat hole.
        least = min(area for area, _ in choices)
        return next(choice for choice in choices if choice[0] <= 1.000001 * least)

    return between(0, len(rim) - 1)

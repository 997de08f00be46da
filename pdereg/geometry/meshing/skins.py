"""Closed boundaries: rings of segments in the plane, or shells of triangles in space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.geometry.simplices import without_unused


def dot(first: Floats, second: Floats) -> Floats:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def unit(vectors: Floats) -> Floats:
    """Vectors of length one. Zero stays zero."""
    return vectors / np.maximum(np.sqrt(dot(vectors, vectors)), 1e-300)[..., None]


def normals_of(corners: Floats) -> Floats:
    """Normals (k, d) of facets with corners (k, d, d), as long as each facet's length or area."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


@dataclass(frozen=True)
class Skin:
    """Nodes (n, d), facets (k, d) whose normals point outwards, and the ring or shell (k,) of each facet."""

    nodes: Floats
    facets: Integers
    shells: Integers

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def corners(self) -> Floats:
        return self.nodes[self.facets]

    @cached_property
    def normals(self) -> Floats:
        return normals_of(self.corners)

    @cached_property
    def edges(self) -> Integers:
        """Each edge once, (e, 2)."""
        if self.dim == 2:
            return self.facets
        pairs = self.facets[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        return pairs[pairs[:, 0] < pairs[:, 1]]

    @cached_property
    def lengths(self) -> Floats:
        return np.linalg.norm(self.nodes[self.edges[:, 0]] - self.nodes[self.edges[:, 1]], axis=1)

    @cached_property
    def middles(self) -> Floats:
        return (self.nodes[self.edges[:, 0]] + self.nodes[self.edges[:, 1]]) / 2

    @cached_property
    def enclosed(self) -> Floats:
        """The area or volume inside each shell, negative for a hole."""
        anchors = np.zeros((self.shells.max() + 1, self.dim))
        anchors[self.shells] = self.corners[:, 0]
        cones = dot(self.corners[:, 0] - anchors[self.shells], self.normals)
        return np.bincount(self.shells, cones) / self.dim

    def keeping(self, facets: Booleans) -> "Skin":
        """The marked facets alone, without the nodes that they do not use."""
        return Skin(*without_unused(self.nodes, self.facets[facets]), self.shells[facets])

    def roughly_contains(self, points: Floats) -> Booleans:
        """Whether points are behind the facet with the nearest centre: good enough for estimates."""
        centres = self.corners.mean(axis=1)
        nearest = KDTree(centres).query(points, eps=0.5)[1]
        return dot(points - centres[nearest], self.normals[nearest]) < 0

    def surrounding_shells(self) -> dict[int, list[int]]:
        """For each shell, the shells around it, innermost first."""
        order = np.argsort(self.shells, kind="stable")
        labels, starts = np.unique(self.shells[order], return_index=True)
        corners = np.split(self.corners[order], starts[1:])
        probes = np.array([shell[0].mean(axis=0) for shell in corners])
        around: dict[int, list[int]] = {int(label): [] for label in labels}
        for outer in np.argsort(np.abs(self.enclosed[labels])):
            shell = corners[outer]
            in_box = ((probes > shell.min(axis=(0, 1))) & (probes < shell.max(axis=(0, 1)))).all(axis=1)
            for inner in np.flatnonzero(in_box):
                if inner != outer and abs(_winding_number(shell - probes[inner])) > 0.5:
                    around[int(labels[inner])].append(int(labels[outer]))
        return around

    def parts(self) -> list[list[int]]:
        """The shells of each connected part: the outer one, then its holes.

        A shell that another has grown over is in no part, and neither is anything inside it.
        """
        parts: dict[int, list[int]] = {}
        for shell, around in sorted(self.surrounding_shells().items(), key=lambda item: len(item[1])):
            solid = self.enclosed[[*reversed(around), shell]] > 0
            if solid[::2].all() and not solid[1::2].any():
                parts.setdefault(shell if solid[-1] else around[0], []).append(shell)
        return list(parts.values())


def triangle_quality(corners: Floats) -> Floats:
    """1 for an equilateral triangle and 0 for a flat one, from corners (k, 3, 3)."""
    sides = corners - corners[:, [1, 2, 0]]
    return 4 * np.sqrt(3) * np.linalg.norm(normals_of(corners), axis=1) / (sides**2).sum(axis=(1, 2))


def _winding_number(corners: Floats) -> float:
    """How many times the facets wrap around the origin."""
    if corners.shape[2] == 2:
        return np.arctan2(np.linalg.det(corners), dot(corners[:, 0], corners[:, 1])).sum() / (2 * np.pi)
    a, b, c = unit(corners).transpose(1, 0, 2)
    return np.arctan2(dot(a, np.cross(b, c)), 1 + dot(a, b) + dot(b, c) + dot(c, a)).sum() / (2 * np.pi)

"""Triangles or segments with values at their corners: all that rank 0 is sent of a mesh."""

from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import collected
from pdereg.geometry.map_outline import MapOutline, outline_of
from pdereg.geometry.meshed import MeshedDomain

MOST_TRIANGLES = 300_000
_EXACT_BINS = 1 << 20
_COARSE_BINS = {2: 500, 3: 200}


@dataclass(frozen=True, eq=False)
class Patch:
    """`points` (n, d), `cells` (t, 3) or (t, 2), and `values` (n,). It is `whole` if no cell was merged away.

    `border` is its `outline`, where the triangles were cut apart to lay them flat.
    """

    points: Floats
    cells: Integers
    values: Floats
    whole: bool = True
    border: Floats | None = None

    @property
    def is_network(self) -> bool:
        return self.cells.shape[1] == 2

    @property
    def outline(self) -> Floats:
        """The edges (e, 2, d) that belong to one triangle only."""
        if self.border is not None:
            return self.border
        if self.is_network:
            return self.points[self.cells[:0]]
        edges = np.sort(self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
        _, first, counts = np.unique(edges @ [len(self.points), 1], return_index=True, return_counts=True)
        return self.points[edges[first[counts == 1]]]

    def flattened(self, axis: int) -> "Patch":
        """A slice across `axis`, in its own plane."""
        return replace(self, points=np.delete(self.points, axis, axis=1), whole=False)

    def welded(self, bounds: Floats, bins: int) -> "Patch":
        """With one point for each cell of a grid of `bins` steps over `bounds`, and without unused points."""
        used = np.flatnonzero(np.bincount(self.cells.ravel(), minlength=len(self.points)))
        # The odd shift keeps the nodes of a regular mesh away from the edges of the bins.
        steps = ((self.points[used] - bounds[0]) / _sides(bounds) * bins + 0.371).astype(np.int64)
        keys = steps @ (bins + 2) ** np.arange(steps.shape[1])
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = np.zeros(len(self.points), dtype=np.int64)
        numbers[used] = inverse
        triangles = numbers[self.cells]
        proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        kept = used[first]
        whole = self.whole and bool(proper.all())
        return Patch(self.points[kept], triangles[proper], self.values[kept], whole)

    def clipped(self, outline: MapOutline) -> "Patch":
        """The part within `outline`, without unused points."""
        if not len(outline.sides):
            return self
        is_inside = outline.contains(self.points)[self.cells].all(axis=1)
        rim = replace(self, cells=self.cells[~is_inside])
        for side in range(len(outline.sides)):
            rim = rim._below(outline.heights(rim.points, side))
        used, triangles = np.unique(np.vstack([self.cells[is_inside], rim.cells]), return_inverse=True)
        return Patch(rim.points[used], triangles.reshape(-1, 3), rim.values[used], self.whole)

    def _below(self, heights: Floats) -> "Patch":
        """The part where `heights` (n,) is at most 0. The points keep their numbers, and new ones follow."""
        is_above = heights[self.cells] > 0
        is_cut = is_above.any(axis=1) & (heights[self.cells] < 0).any(axis=1)
        # Each triangle is turned to start with the corner that is alone on its side.
        loses_tip = is_above[is_cut].sum(axis=1) == 1
        first = (is_above[is_cut] == loses_tip[:, None]).argmax(axis=1)
        tip, left, right = np.take_along_axis(self.cells[is_cut], (first[:, None] + [0, 1, 2]) % 3, 1).T

        # Neighbours share the new point on their edge, or the outline would run between them.
        edges = np.sort(np.column_stack([tip, left, tip, right]).reshape(-1, 2), axis=1)
        edges, inverse = np.unique(edges, axis=0, return_inverse=True)
        start, end = edges.T
        share = heights[start] / (heights[start] - heights[end])
        points = self.points[start] + share[:, None] * (self.points[end] - self.points[start])
        values = (1 - share) * self.values[start] + share * self.values[end]
        numbers = np.select([share == 0, share == 1], [start, end], len(self.points) + np.arange(len(edges)))
        on_left, on_right = numbers[inverse].reshape(-1, 2).T

        triangles = np.vstack(
            [
                self.cells[~is_above.any(axis=1)],
                np.column_stack([tip, on_left, on_right])[~loses_tip],
                np.column_stack([on_left, left, right])[loses_tip],
                np.column_stack([on_left, right, on_right])[loses_tip],
            ]
        )
        proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        return Patch(np.vstack([self.points, points]), triangles[proper], np.append(self.values, values))


def _sides(bounds: Floats) -> Floats:
    """Of a box. One of no length, as that across a straight network, counts as the longest."""
    sides = bounds[1] - bounds[0]
    return np.where(sides > 0, sides, sides.max())


def gather_map(domain: MeshedDomain, local: Patch) -> Patch:
    """As `gather`, but cut off at the outline of the map. Collective."""
    outline = outline_of(domain)
    zoom = np.max(_sides(domain.bounds) / _sides(outline.bounds))
    return gather(domain, local, zoom).clipped(outline)


def gather(domain: MeshedDomain, local: Patch, zoom: float = 1.0) -> Patch:
    """All ranks' triangles on rank 0, and none on the others. Collective.

    If there are too many, each rank first merges those that are about as small as a pixel, in a picture
    that is `zoom` times smaller than the domain.
    """
    comm = domain.comm
    bounds = domain.bounds
    many = comm.allreduce(len(local.cells)) > MOST_TRIANGLES
    bins = round(zoom * _COARSE_BINS[domain.dim]) if many else _EXACT_BINS
    parts = collected(comm, local.welded(bounds, bins))
    if parts is None:
        return Patch(local.points[:0], local.cells[:0], local.values[:0])
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    points = np.concatenate([part.points for part in parts])
    triangles = np.concatenate([part.cells + start for part, start in zip(parts, starts, strict=False)])
    values = np.concatenate([part.values for part in parts])
    whole = all(part.whole for part in parts)
    return Patch(points, triangles, values, whole).welded(bounds, bins)

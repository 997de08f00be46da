"""Local edits of a boundary, many at a time. None of them uncovers a point that was inside.

Thresholds are odd numbers on purpose: an edge exactly on one would let rounding decide, and the same
shape in other units would get another mesh.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.geometry.meshing.crossings import crossings
from pdereg.geometry.meshing.sizing import Size
from pdereg.geometry.meshing.skins import Skin, dot, normals_of, triangle_quality, unit

# Edge lengths, as multiples of the size, that are split and collapsed.
LONG = 1.383
SHORT = 0.587
NEGLIGIBLE = 0.0097  # Such an edge is collapsed even if that changes the shape.


@dataclass(frozen=True)
class Freedom:
    """What the edits may do besides keeping the shape exactly."""

    loose: bool  # The boundary may move outwards, by a fraction of the size.
    careful: bool  # Every edit is checked for crossing another part of the boundary.


def split_edges(boundary: Skin, size: Size) -> Skin | None:
    """Split long edges, or return None if there are none."""
    ratios = boundary.lengths / size(boundary.middles)
    if not (ratios > LONG).any():
        return None
    if boundary.dim == 2:
        pieces = np.ceil(ratios - LONG + 1).clip(1, None if size.uniform else 2)
        return _divided_segments(boundary, pieces.astype(int))
    facets, opposite = _wings(boundary)
    long = np.flatnonzero(ratios > LONG)
    long = long[_independent(_incidence(facets[long], len(boundary.facets)), 1 / boundary.lengths[long], 1)]
    a, b = boundary.edges[long].T
    c, d = opposite[long].T
    new = len(boundary.nodes) + np.arange(len(long))
    result = boundary.facets.copy()
    result[facets[long, 0]] = np.c_[a, new, c]
    result[facets[long, 1]] = np.c_[b, new, d]
    return Skin(
        np.vstack([boundary.nodes, boundary.middles[long]]),
        np.vstack([result, np.c_[new, b, c], np.c_[new, a, d]]),
        np.concatenate([boundary.shells, *boundary.shells[facets[long].T]]),
    )


def _divided_segments(boundary: Skin, pieces: Integers) -> Skin:
    parents = np.repeat(np.arange(len(pieces)), pieces)
    steps = np.arange(len(parents)) - (np.cumsum(pieces) - pieces)[parents]
    inner = np.flatnonzero(steps)
    start, end = boundary.corners[parents[inner]].transpose(1, 0, 2)
    points = start + (steps / pieces[parents])[inner, None] * (end - start)
    segments = boundary.facets[parents]
    segments[inner, 0] = segments[inner - 1, 1] = len(boundary.nodes) + np.arange(len(inner))
    return Skin(np.vstack([boundary.nodes, points]), segments, boundary.shells[parents])


def flip_edges(boundary: Skin, size: Size, freedom: Freedom) -> Skin | None:
    """Swap the diagonal of flat or hollow pairs of triangles where it improves them, or return None."""
    if boundary.dim == 2:
        return None
    nodes = boundary.nodes
    facets, opposite = _wings(boundary)
    quads = np.hstack([boundary.edges, opposite])
    normals = boundary.normals[facets]
    # Six times the volume that the swap adds, over twice the area of the pair.
    lifted = dot(nodes[quads[:, 3]] - nodes[quads[:, 0]], normals[:, 0])
    depth = lifted / np.linalg.norm(normals, axis=2).sum(axis=1)
    deepest = 0.13 * size(boundary.middles) if freedom.loose else size.frame.rounding
    edges = np.flatnonzero((depth >= -size.frame.rounding) & (depth <= deepest))

    swapped = quads[edges][:, [[0, 3, 2], [1, 2, 3]]]
    corners = nodes[swapped.reshape(-1, 3)]
    before = triangle_quality(boundary.corners)[facets[edges]].min(axis=1)
    after = triangle_quality(corners).reshape(-1, 2).min(axis=1)
    new_normals = unit(normals_of(corners)).reshape(-1, 2, 3)
    mean_normals = unit(normals[edges].sum(axis=1))
    upright = dot(new_normals, mean_normals[:, None]) > 0.53
    diagonals = edge_keys(np.sort(opposite[edges], axis=1))
    is_new = ~np.isin(diagonals, edge_keys(boundary.edges))
    good = np.flatnonzero((after > 1.03 * before) & upright.all(axis=1) & is_new)
    good = good[np.unique(diagonals[good], return_index=True)[1]]
    good = good[_independent(_incidence(facets[edges[good]], len(boundary.facets)), before[good])]
    while len(good):
        result = boundary.facets.copy()
        editor = np.full(len(boundary.facets), -1)
        result[facets[edges[good]]] = swapped[good]
        editor[facets[edges[good]]] = good[:, None]
        edited = Skin(nodes, result, boundary.shells)
        if not len(culprits := _culprits(edited, editor, freedom)):
            return edited
        good = np.setdiff1d(good, culprits)
    return None


def collapse_edges(boundary: Skin, edges: Integers, size: Size, freedom: Freedom) -> tuple[Skin, Integers]:
    """Try to shrink some of the edges with these numbers to points. Also return those that were tried."""
    touching = _incidence(boundary.facets, len(boundary.nodes)).T.tocsr()
    stars = _incidence(boundary.edges[edges], len(boundary.nodes)) @ touching
    chosen = _independent(stars, boundary.lengths[edges])
    edges = edges[chosen]
    star = _Stars(boundary, edges, stars[np.flatnonzero(chosen)])
    points, possible = star.merged_points(size, freedom)

    done = np.flatnonzero(possible)
    while len(done):
        renamed = np.arange(len(boundary.nodes))
        editor = np.full(len(boundary.facets), -1)
        renamed[star.ends[done]] = len(boundary.nodes) + done[:, None]
        involved = np.isin(star.owner, done)
        editor[star.facets[involved]] = star.owner[involved]
        kept = np.ones(len(boundary.facets), dtype=bool)
        kept[star.facets[involved & ~star.survives]] = False
        nodes = np.vstack([boundary.nodes, points])
        edited = Skin(nodes, renamed[boundary.facets[kept]], boundary.shells[kept])
        if not len(culprits := _culprits(edited, editor[kept], freedom)):
            return edited, edges
        done = np.setdiff1d(done, culprits)
    return boundary, edges


class _Stars:
    """The facets around some edges: entry i says that facet `facets[i]` touches edge `owner[i]`."""

    def __init__(self, boundary: Skin, edges: Integers, stars: csr_array) -> None:
        self.boundary = boundary
        self.edges = edges
        self.ends = boundary.edges[edges]
        self.starts = stars.indptr[:-1]
        self.facets = stars.indices
        self.survives = stars.data == 1
        self.owner = np.repeat(np.arange(len(edges)), np.diff(stars.indptr))
        self.nodes = boundary.facets[self.facets]
        self.moves = (self.nodes[:, :, None] == self.ends[self.owner, None]).any(axis=2)
        self.corners = boundary.nodes[self.nodes]

    def over(self, operation: np.ufunc, values: Any) -> Any:
        return operation.reduceat(values, self.starts)

    def merged_points(self, size: Size, freedom: Freedom) -> tuple[Floats, Booleans]:
        """Where each edge collapses to, and whether it can.

        A point outside the planes of all the facets that it replaces can only add to the inside. Of the
        edge's middle, its ends and the centre of those facets, each pushed outwards until it is such a
        point, the one that adds least wins.
        """
        boundary = self.boundary
        rounding = size.frame.rounding
        middles = boundary.middles[self.edges]
        lengths = boundary.lengths[self.edges]
        wanted = size(middles)
        normals = normals_of(self.corners)
        areas = np.linalg.norm(normals, axis=1)
        normals = unit(normals)
        outwards = unit(self.over(np.add, normals))
        slopes = dot(normals, outwards[self.owner])
        loose = freedom.loose | (lengths < NEGLIGIBLE * wanted)
        leeway = 0.11 * wanted if freedom.loose else 0.0
        furthest = np.minimum(2.1 * lengths + leeway, 0.31 * wanted)

        best = middles.copy()
        least = np.full(len(middles), np.inf)
        centres = self.over(np.add, self.corners.mean(axis=1)) / np.bincount(self.owner)[:, None]
        for start in (middles, *boundary.nodes[self.ends.T], centres):
            depths = dot(self.corners[:, 0] - start[self.owner], normals)
            push = self.over(np.maximum, np.where(depths > rounding, depths / np.maximum(slopes, 1e-3), 0))
            points = start + push[:, None] * outwards
            heights = push[self.owner] * slopes - depths
            exact = self.over(np.maximum, np.abs(heights)) <= rounding
            added = np.where(exact, 0, self.over(np.add, heights.clip(0) * areas))
            better = (self.over(np.minimum, heights) >= -rounding) & (added < 0.97 * least)
            better &= exact | loose & (push <= furthest)
            better &= self._well_shaped(points, normals, wanted)
            best[better] = points[better]
            least[better] = added[better]
        return best, np.isfinite(least) & self._keeps_topology()

    def _well_shaped(self, points: Floats, normals: Floats, wanted: Floats) -> Booleans:
        corners = np.where(self.moves[:, :, None], points[self.owner, None], self.corners)
        reach = _longest_sides(corners)
        before = _longest_sides(self.corners)
        good = (reach < np.maximum(1.71 * wanted[self.owner], 1.07 * before)) & (reach > 0)
        if self.boundary.dim == 3:
            worst = np.minimum(0.93 * self.over(np.minimum, triangle_quality(self.corners)), 0.37)
            good &= dot(unit(normals_of(corners)), normals) > 0.23
            with np.errstate(invalid="ignore"):
                good &= triangle_quality(corners) > worst[self.owner]
        return self.over(np.logical_and, good | ~self.survives)

    def _keeps_topology(self) -> Booleans:
        """The surviving facets must form one fan, with as many outer nodes as facets."""
        entries, corners = np.nonzero(~self.moves)
        rim = np.unique(edge_keys(np.column_stack([self.owner[entries], self.nodes[entries, corners]])))
        outer_nodes = np.bincount(rim >> 32, minlength=len(self.edges))
        survivors = self.over(np.add, self.survives.astype(int))
        enough = survivors == 2 if self.boundary.dim == 2 else survivors >= 3
        return (outer_nodes == survivors) & enough


def flat_share(boundary: Skin, size: Size) -> float:
    """The share of a surface's edges whose two triangles lie in one plane; 0 for rings."""
    if boundary.dim == 2:
        return 0.0
    facets, opposite = _wings(boundary)
    heights = dot(boundary.nodes[opposite[:, 1]] - boundary.middles, unit(boundary.normals[facets[:, 0]]))
    return float(np.mean(np.abs(heights) <= 4 * size.frame.rounding))


def edge_keys(pairs: Integers) -> Integers:
    """One integer for each ordered pair of nodes."""
    return pairs[:, 0].astype(np.int64) << 32 | pairs[:, 1]


def _longest_sides(corners: Floats) -> Floats:
    sides = corners - np.roll(corners, 1, axis=1)
    return np.sqrt(dot(sides, sides).max(axis=1))


def _wings(boundary: Skin) -> tuple[Integers, Integers]:
    """The triangles (e, 2) to the left and right of each edge, and their third nodes (e, 2)."""
    directed = boundary.facets[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    forward = directed[:, 0] < directed[:, 1]
    left, right = np.flatnonzero(forward), np.flatnonzero(~forward)
    sides = np.column_stack([left, left])
    sides[np.argsort(edge_keys(directed[left])), 1] = right[np.argsort(edge_keys(directed[right, ::-1]))]
    return sides // 3, boundary.facets[sides // 3, (sides + 2) % 3]


def _incidence(rows: Integers, columns: int) -> csr_array:
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    return csr_array((np.ones(rows.size, dtype=np.int8), rows.ravel(), starts), shape=(len(rows), columns))


def _independent(claims: csr_array, costs: Floats, passes: int = 3) -> Booleans:
    """Rows of `claims` that share no column, cheap ones first. Near ties are drawn by lot, so many win."""
    count = len(costs)
    rank = np.floor(np.log(costs + 1e-13) * 4.7 + 0.37) * count + np.random.default_rng(0).permutation(count)
    rows = np.repeat(np.arange(count), np.diff(claims.indptr))
    columns = claims.indices
    chosen = np.zeros(count, dtype=bool)
    taken = np.zeros(claims.shape[1], dtype=bool)
    for _ in range(passes):
        best = np.full(claims.shape[1], np.inf)
        np.minimum.at(best, columns, rank[rows])
        beaten = np.bincount(rows, best[columns] < rank[rows], count) > 0
        winning = ~beaten[rows]
        chosen[rows[winning]] = True
        taken[columns[winning]] = True
        free = (np.bincount(rows, taken[columns], count) == 0)[rows]
        rows, columns = rows[free], columns[free]
    return chosen


def _culprits(edited: Skin, editor: Integers, freedom: Freedom) -> Integers:
    """The edits that made the boundary cross itself, given each facet's edit or −1."""
    if not freedom.careful:
        return editor[:0]
    return np.unique(editor[crossings(edited, editor >= 0)[0]].max(axis=1))

"""Finding the cell of each point, on whichever rank holds it.

DOLFINx's own search accepts points that are only inside a cell's bounding box, and its tolerances are
absolute. Here containment is tested in barycentric coordinates, so it has no units.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import Exchange
from pdereg.base.rows import Rows
from pdereg.geometry import barycentric
from pdereg.geometry.proportions import cell_spread, sampled_corners

_ROUNDING = 2e-5  # of a cell's height: what single precision or a printed coordinate may be off by
_SURFACE_GAP = 0.3  # of a triangle's longest edge: far above the sagitta of any usable mesh
_MOST_NEIGHBOURS = 256  # cells tried for the nearest one, when a point is far from all
_ROUND = 2.3  # the aspect up to which cells are round enough; those of a grid of cubes have 2
_CHUNK = 1 << 16

type _Measure = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Location:
    """For each point: its global cell, its barycentric `weights` there, and by how much it misses it."""

    cells: Integers
    weights: Floats
    miss: Floats

    @property
    def found(self) -> Booleans:
        return self.cells >= 0


def _rounding_stretch(mesh: Mesh) -> Floats:
    """A map (d, d) that makes flat cells round, so that a near centre means a near cell. Collective.

    It shortens nothing, and leaves cells that are about round as they are.
    """
    squares, directions = np.linalg.eigh(cell_spread(mesh, sampled_corners(mesh)))
    factors = np.sqrt(squares[-1] / np.maximum(squares, np.finfo(float).eps * squares[-1]))
    return directions * factors if factors[0] > _ROUND else np.eye(len(factors))


class Locator:
    """A search structure over a mesh's cells. The constructor and the public methods are collective."""

    def __init__(self, mesh: Mesh, snap: float | None = None) -> None:
        self._snap = snap
        self.comm = mesh.comm
        self.dim = mesh.geometry.dim
        self.is_embedded = mesh.topology.dim < self.dim
        self.cells = Rows(mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local)
        self._nodes = mesh.geometry.x[:, : self.dim]
        self._vertices = mesh.geometry.dofmaps[0][: self.cells.size]
        self._stretch = np.eye(self.dim) if self.is_embedded else _rounding_stretch(mesh)
        self._origin = self._nodes[0] if len(self._nodes) else np.zeros(self.dim)
        self._groups = self._group_by_size()
        reach = max((radius for _, _, radius in self._groups), default=0.0)
        self._padding = snap or reach * (2 * _SURFACE_GAP if self.is_embedded else 4 * _ROUNDING)
        lower = self._nodes.min(axis=0, initial=np.inf) - self._padding
        upper = self._nodes.max(axis=0, initial=-np.inf) + self._padding
        self._boxes = np.array(self.comm.allgather([lower, upper]))

    def locate(self, points: Floats) -> Location:
        """The cells that hold this rank's points (n, d), or −1. Points near a surface or a network are projected."""
        destinations = [
            np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)) for low, high in self._boxes
        ]
        return self._ask(points, destinations, self._find_projection if self.is_embedded else self._find_cell)

    def nearest(self, points: Floats) -> Location:
        """The nearest point of the domain to each of this rank's points; `miss` is the distance."""

        def search(mine: Floats) -> Location:
            return self._search(mine, barycentric.nearest, np.inf)

        # The rank with the nearest box answers first, and rules out all whose boxes are farther than its answer.
        first = np.zeros(len(points), dtype=int)
        least = np.full(len(points), np.inf)
        for rank, gaps in enumerate(self._gaps_to_boxes(points)):
            first[gaps < least] = rank
            least = np.minimum(least, gaps)
        best = self._ask(points, [np.flatnonzero(first == rank) for rank in range(self.comm.size)], search)
        if self.comm.size == 1:
            return best
        rivals = [
            np.flatnonzero((gaps < best.miss) & (first != rank))
            for rank, gaps in enumerate(self._gaps_to_boxes(points))
        ]
        return self._ask(points, rivals, search, best)

    def _gaps_to_boxes(self, points: Floats) -> Iterator[Floats]:
        """The distance (n,) to each rank's box in turn. That of a rank without cells is infinitely far."""
        for low, high in self._boxes:
            yield np.linalg.norm(np.maximum(np.maximum(low - points, points - high), 0.0), axis=1)

    def _ask(
        self,
        points: Floats,
        destinations: Sequence[Integers],
        answer: Callable[[Floats], Location],
        best: Location | None = None,
    ) -> Location:
        """Send points to the ranks that may hold them, and keep the best answer for each."""
        if self.comm.size == 1 and len(destinations[0]) == len(points):
            return answer(points)
        exchange = Exchange(self.comm, np.array([len(rows) for rows in destinations]))
        local = answer(exchange.forward(points[np.concatenate(destinations)]))
        cells = exchange.back(np.where(local.found, local.cells + self.cells.offset, -1))
        weights = exchange.back(local.weights)
        miss = exchange.back(local.miss)
        best = best or self._nowhere(len(points))
        start = 0
        for rows in destinations:
            replies = np.arange(start, start + len(rows))
            better = (cells[replies] >= 0) & (miss[replies] < best.miss[rows])
            winners = rows[better]
            replies = replies[better]
            best.cells[winners] = cells[replies]
            best.weights[winners] = weights[replies]
            best.miss[winners] = miss[replies]
            start += len(rows)
        return best

    def _find_cell(self, points: Floats) -> Location:
        best = self._search(points, barycentric.overshoot, None)
        best.cells[best.miss > _ROUNDING] = -1
        np.maximum(best.weights, 0.0, out=best.weights)
        best.weights[best.found] /= best.weights[best.found].sum(axis=1, keepdims=True)
        return best

    def _find_projection(self, points: Floats) -> Location:
        best = self._search(points, barycentric.nearest, self._padding)
        rows = np.flatnonzero(best.found)
        corners = self._nodes[self._vertices[best.cells[rows]]]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        best.cells[rows[best.miss[rows] > (self._snap or _SURFACE_GAP * longest)]] = -1
        return best

    def _search(self, points: Floats, measure: _Measure, within: float | None) -> Location:
        """The local cell that minimises `measure`: among those `within` a distance, or that may hold it."""
        best = self._nowhere(len(points))
        if len(points) == 0 or not self._groups:
            return best
        # Neighbouring points visit the same cells, so sorting them keeps the mesh in the cache.
        extent = np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
        bins = ((points - points.min(axis=0)) / extent * 31).astype(np.int16)
        order = np.argsort(bins @ (32 ** np.arange(self.dim)).astype(np.int16), kind="stable")
        for start in range(0, len(points), _CHUNK):
            pending: list[Integers] = [order[start : start + _CHUNK]] * len(self._groups)
            count = 1
            while any(len(rows) for rows in pending) and (within is None or count <= _MOST_NEIGHBOURS):
                # From the nearest again: the tree may order equally distant centres differently each time.
                ranks = np.arange(1, count + 1)
                pending = [
                    self._try_neighbours(
                        points, rows, group=group, ranks=ranks, measure=measure, within=within, best=best
                    )
                    for group, rows in enumerate(pending)
                ]
                count *= 4
        return best

    def _try_neighbours(
        self,
        points: Floats,
        rows: Integers,
        group: int,
        ranks: Integers,
        measure: _Measure,
        within: float | None,
        best: Location,
    ) -> Integers:
        """Improve `best` with each row's `ranks`-th nearest centres; return the rows that need more."""
        tree, members, radius = self._groups[group]
        settled = 1e-13 * (1.0 if within is None else radius)
        stretch = np.linalg.norm(self._stretch, 2)
        bound = radius * (1 + 8 * _ROUNDING) + stretch * (within or 0.0)
        rows = rows[best.miss[rows] > settled]
        remaining = [rows[:0]]
        for part in np.array_split(rows, 1 + len(rows) * len(ranks) // (16 * _CHUNK)):
            gaps, neighbours = tree.query(self._stretched(points[part]), k=ranks, distance_upper_bound=bound)
            alive = np.arange(len(part))
            for column in range(len(ranks)):
                miss = best.miss[part[alive]]
                useful = bound if within is None else np.minimum(bound, radius + stretch * miss)
                alive = alive[(miss > settled) & (gaps[alive, column] < useful)]
                if len(alive) == 0:
                    break
                which = part[alive]
                cells = members[neighbours[alive, column]]
                miss, weights = measure(self._nodes[self._vertices[cells]], points[which])
                better = miss < best.miss[which]
                which = which[better]
                best.cells[which] = cells[better]
                best.weights[which] = weights[better]
                best.miss[which] = miss[better]
            remaining.append(part[alive])
        return np.concatenate(remaining)

    def _nowhere(self, count: int) -> Location:
        weights = np.zeros((count, self._vertices.shape[1]))
        return Location(cells=np.full(count, -1), weights=weights, miss=np.full(count, np.inf))

    def _stretched(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._stretch

    def _group_by_size(self) -> list[tuple[cKDTree, Integers, float]]:
        """Trees of cell centres, each with its cells and a radius that covers them, the largest first.

        One tree would do for a uniform mesh; on a graded one, its search radius would be the largest cell's.
        """
        count = self.cells.size
        centres = np.empty((count, self.dim))
        squares = np.zeros(count)
        nodes = self._stretched(self._nodes)
        for start in range(0, count, _CHUNK // 8):
            part = slice(start, start + _CHUNK // 8)
            corners = nodes.take(self._vertices[part].T, axis=0)
            centres[part] = corners.mean(axis=0)
            corners -= centres[part]
            squares[part] = np.einsum("kmd,kmd->km", corners, corners).max(axis=0)
        largest = squares.max(initial=0.0)
        sizes = np.log2(largest / np.maximum(squares, largest * 2.0**-120)).astype(np.int8) // 3
        groups = []
        for size in np.flatnonzero(np.bincount(sizes)):
            members = np.flatnonzero(sizes == size).astype(np.int32)
            chosen = centres if len(members) == count else centres[members]
            tree = cKDTree(chosen, leafsize=32, balanced_tree=False, compact_nodes=False)
            groups.append((tree, members, float(np.sqrt(squares[members].max()))))
        return sorted(groups, key=lambda group: -len(group[1]))

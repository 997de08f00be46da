"""Distances along the edges of a mesh. Each rank searches its own piece, and they compare at the nodes they share."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere, total
from pdereg.geometry.pieces import Piece, Roll


def longest_way(comm: MPI.Comm, piece: Piece) -> float:
    """About the greatest distance between two nodes of one part of the mesh, without leaving it. Collective.

    The node that is farthest from any other is at one end of such a way, so two sweeps find it.
    """
    graph = _Graph(comm, piece)
    numbers = piece.node_numbers.astype(float)
    parts = graph.settled(graph.least_connected, numbers)
    distances = np.zeros(len(numbers))
    for _ in range(2):
        is_farthest = distances == -_least_by_part(comm, parts, -distances)
        is_start = numbers == _least_by_part(comm, parts, np.where(is_farthest, numbers, np.inf))
        distances = graph.settled(graph.shortened, np.where(is_start, 0.0, np.inf))
    return total(comm, distances.max(initial=0.0), MPI.MAX)


class _Graph:
    def __init__(self, comm: MPI.Comm, piece: Piece) -> None:
        self._comm = comm
        self._lengths = _edge_lengths(piece.nodes, piece.cells)
        self._count, self._components = connected_components(self._lengths, directed=False)
        every = Roll(comm, piece.node_numbers)
        rank = np.full(len(piece.nodes), comm.rank)
        self._shared = np.flatnonzero(every.greatest(rank) != -every.greatest(-rank))
        self._roll = Roll(comm, piece.node_numbers[self._shared])

    def settled(self, lower: Callable[[Floats], Floats], values: Floats) -> Floats:
        """`lower` the values within each piece, until the pieces agree. Collective."""
        while True:
            values = lower(values)
            least = -self._roll.greatest(-values[self._shared])
            if not anywhere(self._comm, least < values[self._shared]):
                return values
            values[self._shared] = least

    def least_connected(self, values: Floats) -> Floats:
        least = np.full(self._count, np.inf)
        np.minimum.at(least, self._components, values)
        return least[self._components]

    def shortened(self, distances: Floats) -> Floats:
        """One more node, from which each is as far as its present distance, is the start of all ways."""
        lengths = self._lengths
        reached = np.flatnonzero(np.isfinite(distances))
        starts = np.append(lengths.indptr, [lengths.nnz + len(reached)])
        entries = (np.append(lengths.data, distances[reached]), np.append(lengths.indices, reached), starts)
        return dijkstra(csr_array(entries, (len(distances) + 1,) * 2), indices=len(distances))[:-1]


def _least_by_part(comm: MPI.Comm, parts: Floats, values: Floats) -> Floats:
    """For each node, the least value on its part. Collective."""
    names, part = np.unique(parts.astype(np.int64), return_inverse=True)
    least = np.full(len(names), np.inf)
    np.minimum.at(least, part, values)
    return -Roll(comm, names).greatest(-least)[part]


def _edge_lengths(nodes: Floats, cells: Integers) -> csr_array:
    """In both directions."""
    ends = np.sort(cells, axis=1)[:, list(combinations(range(cells.shape[1]), 2))].reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes))).tocsr()
    rows = np.repeat(np.arange(len(nodes)), np.diff(graph.indptr))
    graph.data = np.linalg.norm(nodes[rows] - nodes[graph.indices], axis=1)
    return csr_array(graph + graph.T)

"""Distances along the edges of a whole mesh. Nothing here is collective."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pdereg.base.arrays import Floats, Integers


def longest_way(nodes: Floats, cells: Integers) -> float:
    """About the greatest distance between two nodes of one part of the mesh, without leaving it.

    The node that is farthest from any other is at one end of such a way, so two sweeps find it.
    """
    graph = _edge_lengths(nodes, cells)
    parts = connected_components(graph, directed=False)[1]
    distances = np.zeros(len(nodes))
    for _ in range(2):
        farthest_first = np.argsort(-distances, kind="stable")
        starts = farthest_first[np.unique(parts[farthest_first], return_index=True)[1]]
        distances = dijkstra(graph, directed=False, indices=starts, min_only=True)
    return float(distances.max())


def _edge_lengths(nodes: Floats, cells: Integers) -> csr_array:
    ends = np.sort(cells, axis=1)[:, list(combinations(range(cells.shape[1]), 2))].reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes))).tocsr()
    rows = np.repeat(np.arange(len(nodes)), np.diff(graph.indptr))
    graph.data = np.linalg.norm(nodes[rows] - nodes[graph.indices], axis=1)
    return graph

"""Nested dissection of a graph into a tree of dense fronts. It runs on one rank, and nothing is collective."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, tril
from scipy.sparse.csgraph import minimum_spanning_tree

from pdereg.base.arrays import Integers

_SMALL = 24  # nodes. In a smaller front, Python would take longer than LAPACK


class Front(NamedTuple):
    """The nodes from `start` to `stop`, which are eliminated together.

    Its `members` are those, and then the later nodes that they are joined to by then. `children` are fronts.
    """

    start: int
    stop: int
    members: Integers
    children: list[int]

    @property
    def pivots(self) -> int:
        return self.stop - self.start

    @property
    def boundary(self) -> Integers:
        return self.members[self.pivots :]


class Dissection:
    """The fronts of a symmetric graph, each after all of its subtree.

    Attributes:
        numbers: (N,) each node's place in the order of elimination, by which the fronts call it.
        front_of: (N,) the front that eliminates each number.
        pivots, sizes: How many nodes each front eliminates, and how many members it has.
    """

    def __init__(self, graph: csr_array) -> None:
        order = _ordering(graph)
        front_of, children = _fronts_in_order(_elimination_tree(graph[order][:, order]))
        order = order[np.argsort(front_of, kind="stable")]
        self.numbers = np.argsort(order)
        self.front_of = np.sort(front_of)
        self.pivots = np.bincount(front_of)
        graph = graph[order][:, order]
        self.fronts: list[Front] = []
        start = 0
        for stop, below in zip(np.cumsum(self.pivots).tolist(), children, strict=True):
            joined = [np.arange(start, stop), graph.indices[graph.indptr[start] : graph.indptr[stop]]]
            members = np.concatenate(joined + [self.fronts[child].boundary for child in below])
            self.fronts.append(Front(start, stop, _distinct(members[members >= start]), below))
            start = stop
        self.sizes = np.array([len(front.members) for front in self.fronts])
        self._firsts = np.cumsum(self.sizes) - self.sizes
        self._keys = np.concatenate([k * len(order) + front.members for k, front in enumerate(self.fronts)])

    def places(self, fronts: Integers, numbers: Integers) -> Integers:
        """Where each of the `numbers` is among the members of its front."""
        return np.searchsorted(self._keys, fronts * len(self.numbers) + numbers) - self._firsts[fronts]


def _distinct(numbers: Integers) -> Integers:
    """`np.unique` takes several times as long on arrays this short."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])]


def _ordering(graph: csr_array) -> Integers:
    arrays = (graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), np.ones(graph.nnz))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=arrays, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().astype(np.int64)
    for temporary in (rows, columns, matrix):
        temporary.destroy()
    return order


def _elimination_tree(graph: csr_array) -> list[int]:
    """The parent of each node, or −1: the next node to touch the connected piece of earlier ones that it ends."""
    edges = tril(graph, -1, format="coo")
    # A spanning tree that prefers early edges has the same pieces, and far fewer edges to loop over.
    ends = tuple(end.astype(np.int32) for end in edges.coords)  # SciPy before 1.18 takes no other type
    tree = minimum_spanning_tree(csr_array((edges.row.astype(float), ends), graph.shape)).tocoo()
    later, earlier = np.maximum(*tree.coords), np.minimum(*tree.coords)
    order = np.argsort(later, kind="stable")
    ancestors = list(range(graph.shape[0]))
    parents = [-1] * graph.shape[0]
    for node, touched in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        last = touched
        while ancestors[last] != last:
            ancestors[last] = ancestors[ancestors[last]]
            last = ancestors[last]
        ancestors[last] = parents[last] = node
    return parents


def _heads(parents: list[int]) -> Integers:
    """The last node of each node's front. A front is a separator, which is a chain in the tree, or a small piece."""
    parent_of = np.array(parents)
    children = np.flatnonzero(parent_of >= 0)
    subtree = [1] * len(parents)
    for child in children.tolist():
        subtree[parents[child]] += subtree[child]
    is_large = np.array(subtree)[children] > _SMALL
    large_children = np.bincount(parent_of[children], is_large, len(parents))
    is_chain = is_large & (large_children[parent_of[children]] == 1)

    order = np.lexsort((~is_chain, parent_of[children]))
    pivots = [1] * len(parents)
    heads = np.arange(len(parents))
    for child, goes_on in zip(children[order].tolist(), is_chain[order].tolist(), strict=True):
        if goes_on or pivots[parents[child]] + pivots[child] <= _SMALL:
            pivots[parents[child]] += pivots[child]
            heads[child] = parents[child]
    while (heads[heads] != heads).any():
        heads = heads[heads]
    return heads


def _fronts_in_order(parents: list[int]) -> tuple[Integers, list[list[int]]]:
    """The front of each node, and the children of each front, numbered so that every subtree is consecutive."""
    heads = _heads(parents)
    below: dict[int, list[int]] = {head: [] for head in [-1, *np.unique(heads).tolist()]}
    for head in list(below)[1:]:
        below[int(heads[parents[head]]) if parents[head] >= 0 else -1].append(head)
    downwards = []
    waiting = below[-1]
    while waiting:
        downwards.append(waiting.pop())
        waiting += below[downwards[-1]]
    upwards = downwards[::-1]
    index_of = np.zeros(len(parents), dtype=np.int64)
    index_of[upwards] = np.arange(len(upwards))
    return index_of[heads], [index_of[below[head]].tolist() for head in upwards]

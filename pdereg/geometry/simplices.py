"""Segments, triangles and tetrahedra as plain arrays. Nothing here is collective."""

import math
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError

MAX_CELLS_PER_RANK = 100_000_000
UNTAGGED = -1
MARGIN_TAG = "pdereg margin"
"""Names the cells that only keep the boundary away from the data, and are no part of the map."""


@dataclass
class MeshArrays:
    """A whole mesh on one rank. The fields are the arguments of `Domain.from_arrays`."""

    nodes: Floats
    cells: Integers
    cell_tags: Integers | None = None
    facets: Integers | None = None
    facet_tags: Integers | None = None
    tag_names: dict[str, tuple[int, int]] = field(default_factory=dict)
    snap: float | None = None


class Seed(NamedTuple):
    """A mesh, how many times its edges are still to be halved, and its coordinate system."""

    mesh: MeshArrays
    halvings: int = 0
    crs: Any = None


def measures(nodes: Floats, cells: Integers) -> Floats:
    """The length, area or volume (m,) of each cell."""
    if cells.shape[1] == 2:
        return longest_edges(nodes, cells)
    result = np.empty(len(cells))
    nodes = np.ascontiguousarray(nodes)
    for start in range(0, len(cells), 2**13):  # In blocks that stay in the cache.
        corners = nodes.take(cells[start : start + 2**13].T, axis=0)
        u, v, *w = corners[1:] - corners[0]
        if nodes.shape[1] == 2:
            spanned = np.abs(u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0])
        elif w:
            spanned = np.abs(np.einsum("ij,ij->i", np.cross(u, v), w[0]))
        else:
            spanned = np.linalg.norm(np.cross(u, v), axis=1)
        result[start : start + 2**13] = spanned
    return result / math.factorial(cells.shape[1] - 1)


def is_inverted(nodes: Floats, cells: Integers) -> Booleans:
    """Whether each tetrahedron is left-handed, or each triangle of a plane clockwise. On a surface none is."""
    result = np.zeros(len(cells), dtype=bool)
    if cells.shape[1] == nodes.shape[1] + 1:
        for start in range(0, len(cells), 2**16):
            corners = nodes[cells[start : start + 2**16]]
            result[start : start + 2**16] = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return result


def upright(nodes: Floats, cells: Integers) -> Integers:
    """The cells, with corners 1 and 2 of the inverted ones swapped."""
    if cells.shape[1] <= nodes.shape[1]:
        return cells
    return np.where(is_inverted(nodes, cells)[:, None], cells[:, [0, 2, 1, *range(3, cells.shape[1])]], cells)


def facets_of(cells: Integers) -> Integers:
    """The nodes of every facet of every cell, (m, facets per cell, nodes per facet)."""
    return cells[:, list(combinations(range(cells.shape[1]), cells.shape[1] - 1))]


def longest_edges(nodes: Floats, cells: Integers) -> Floats:
    """The length (m,) of each cell's longest edge."""
    longest = np.zeros(len(cells))
    for first, second in combinations(cells.T, 2):
        edge = nodes.take(first, axis=0) - nodes.take(second, axis=0)
        np.maximum(longest, np.einsum("ij,ij->i", edge, edge), out=longest)
    return np.sqrt(longest)


def fingerprints(simplices: Integers, num_nodes: int) -> Integers:
    """A 64-bit key for each row that ignores the order of its nodes, and sorts far faster than rows do."""
    labels = np.random.default_rng(0).integers(2**64, size=num_nodes, dtype=np.uint64)
    return labels[simplices].sum(axis=-1)


def without_unused(nodes: Floats, cells: Integers) -> tuple[Floats, Integers]:
    """The nodes that some cell uses, in their order, and the cells numbered to match."""
    used, inverse = np.unique(cells, return_inverse=True)
    return nodes[used], inverse.reshape(cells.shape)


def place(point: Any) -> str:
    """A position for a message."""
    return "(" + ", ".join(f"{coordinate + 0.0:.9g}" for coordinate in point) + ")"


def refuse_too_many(cells: float, cause: str, remedy: str, ranks: int = 1) -> None:
    """Stop before building a mesh that no memory would hold."""
    if not cells <= MAX_CELLS_PER_RANK * ranks:
        raise InputError(
            f"{cause} would need about {cells:.2g} cells, and the limit is "
            f"{MAX_CELLS_PER_RANK:.0e} for each rank that builds the mesh. {remedy}"
        )

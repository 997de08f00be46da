"""One rank's piece of a mesh as plain arrays, and the DOLFINx mesh that the pieces of all ranks make.

`dolfinx.mesh.create_mesh` spends most of its time on the graph of neighbouring cells, to order them and to find
the shared nodes. Pieces need no such graph: a curve through space orders them, and their numbers show what is shared.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

from pdereg.base.arrays import Floats, Integers
from pdereg.base.communicators import make_room
from pdereg.base.parallel import Exchange, total
from pdereg.base.rows import Rows
from pdereg.geometry.cell_kinds import kind_of

_CURVE_BITS = 20  # For each axis.
_TAG = 1202  # Of the messages in which ranks learn who has their nodes as ghosts.


@dataclass(frozen=True)
class Piece:
    """The cells that one rank owns, and all their nodes.

    Attributes:
        nodes: (n, d) coordinates.
        cells: (m, corners) rows of `nodes`.
        node_numbers, cell_numbers: (n,) and (m,) places in the whole mesh.
    """

    nodes: Floats
    cells: Integers
    node_numbers: Integers
    cell_numbers: Integers


class Roll:
    """Brings together equal keys from all ranks. The constructor and the methods are collective."""

    def __init__(self, comm: MPI.Comm, keys: Integers) -> None:
        """`keys` (n,) are not negative. Each rank collects one stretch of them."""
        self._comm = comm
        self._order = np.argsort(keys)
        keys = keys[self._order].astype(np.int64)
        stretch = comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX) // comm.size + 1
        self._exchange = Exchange(comm, np.bincount(keys // stretch, minlength=comm.size))
        self._distinct, self._groups = np.unique(self._exchange.forward(keys), return_inverse=True)

    def places(self) -> Integers:
        """The place (n,) of each key among the sorted, distinct keys of all ranks."""
        return self._back(Rows(self._comm, len(self._distinct)).offset + self._groups)

    def greatest(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each key, the greatest of the `values` (n,) that any rank has for it. All ranks pass one type."""
        received = self._exchange.forward(values[self._order])
        best = np.empty(len(self._distinct), dtype=values.dtype)
        best[self._groups] = received
        np.maximum.at(best, self._groups, received)
        return self._back(best[self._groups])

    def _back(self, answers: NDArray[Any]) -> NDArray[Any]:
        result = np.empty(len(self._order), dtype=answers.dtype)
        result[self._order] = self._exchange.back(answers)
        return result


def deal_cells(comm: MPI.Comm, nodes: Floats, cells: Integers, owners: Integers) -> Piece:
    """This rank's piece, with neighbours close in memory, where cell i goes to rank `owners[i]`. Collective.

    Each rank passes consecutive rows of the nodes and of the cells, in the order of the ranks.
    """
    cell_numbers = Rows(comm, len(cells)).indices
    if comm.size > 1:
        cell_numbers, cells = sent_to(comm, owners, cell_numbers, cells)
    corners = np.sort(cells, axis=None)
    node_numbers = np.concatenate([corners[:1], corners[1:][corners[1:] != corners[:-1]]])
    del corners
    nodes = Rows(comm, len(nodes)).fetch(lambda rows: nodes[rows], node_numbers)

    node_order = np.argsort(curve_keys(comm, nodes))
    new_rows = np.empty(len(nodes), dtype=np.int32)
    new_rows[node_order] = np.arange(len(nodes))
    cells = new_rows[np.searchsorted(node_numbers, cells)]
    cell_order = np.argsort(np.minimum.reduce(list(cells.T)), kind="stable")
    return Piece(nodes[node_order], cells[cell_order], node_numbers[node_order], cell_numbers[cell_order])


def sent_to(comm: MPI.Comm, ranks: Integers, *arrays: Integers | Floats) -> list[Integers]:
    """The rows that reach this rank, when row i of each array goes to `ranks[i]`. Collective."""
    order = np.argsort(ranks, kind="stable")
    exchange = Exchange(comm, np.bincount(ranks, minlength=comm.size))
    return [exchange.forward(array[order]) for array in arrays]


def curve_keys(comm: MPI.Comm, points: Floats) -> Integers:
    """The position (n,) of points on a Z-curve through the points of all ranks. Collective."""
    lower = total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    upper = total(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    bits = min(int(total(comm, len(points))).bit_length(), _CURVE_BITS)
    steps = ((points - lower) / (upper - lower).max() * (2**bits - 1)).astype(np.int64)
    dim = points.shape[1]
    # A table spreads the bits of every step at once, leaving room for those of the other axes.
    spread = np.zeros(1, dtype=np.int64)
    for bit in range(bits):
        spread = np.concatenate([spread, spread + (1 << dim * bit)])
    return spread[steps] @ 2 ** np.arange(dim)


def join_pieces(comm: MPI.Comm, piece: Piece) -> Mesh:
    """The mesh without ghost cells in which each rank owns its piece, with the cells in that order. Collective."""
    make_room(comm)
    roll = Roll(comm, piece.node_numbers)
    # Ranks draw lots for the nodes that they share, which keeps their numbers of dofs even.
    lots = np.random.default_rng(comm.rank).integers(2**31, size=len(piece.nodes))
    owners = (roll.greatest(lots * comm.size + comm.rank) % comm.size).astype(np.int32)
    is_owned = owners == comm.rank
    owned = Rows(comm, is_owned.sum())
    indices = roll.greatest(np.where(is_owned, owned.offset + np.cumsum(is_owned) - 1, -1))
    node_map = dolfinx.common.IndexMap(comm, owned.size, indices[~is_owned], owners[~is_owned], _TAG)

    order = np.argsort(~is_owned, kind="stable")  # DOLFINx keeps the ghosts last.
    new_rows = np.empty(len(order), dtype=np.int32)
    new_rows[order] = np.arange(len(order))
    cells = np.ascontiguousarray(new_rows[piece.cells])
    element = basix.ufl.element(
        "Lagrange", kind_of(cells).name, 1, shape=(piece.nodes.shape[1],), dtype=np.float64
    )
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        cells,
        dolfinx.fem.coordinate_element(element.basix_element),
        piece.nodes[order],
        piece.node_numbers[order].astype(np.int64),
    )
    topology = dolfinx.cpp.mesh.Topology(
        cell_type=dolfinx.mesh.to_type(kind_of(cells).name),
        vertex_map=node_map,
        cell_map=dolfinx.common.IndexMap(comm, len(cells)),
        cells=dolfinx.graph.adjacencylist(cells)._cpp_object,
        original_index=piece.cell_numbers.astype(np.int64),
    )
    return Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))

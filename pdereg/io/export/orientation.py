"""Cells with their corners in the order that gives them a positive volume, which VTK needs and DOLFINx does not."""

from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from pdereg.base.arrays import Integers
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells, piece_of
from pdereg.geometry.meshed import cell_kind
from pdereg.geometry.pieces import join_pieces
from pdereg.geometry.simplices import is_inverted, upright

# The dofs of a quadratic element whose corners 1 and 2 change places. Those of a linear one come first.
_MIRRORED = {1: [0, 1, 2], 2: [0, 2, 1, 3, 5, 4], 3: [0, 2, 1, 3, 5, 4, 6, 7, 9, 8]}


def upright_cell_dofs(basis: Basis) -> Integers:
    """`basis.cell_dofs`, mirrored where a cell is inside out. Not collective."""
    domain = basis.domain
    dofs = basis.cell_dofs
    inverted = is_inverted(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh))
    return np.where(inverted[:, None], dofs[:, _MIRRORED[domain.cell_dim][: dofs.shape[1]]], dofs)


def upright_space(basis: Basis) -> tuple[Any, Integers, Integers]:
    """A copy of the space on a mesh of upright cells that has a node for each dof. Collective.

    With it come the local dof of `basis` for each of its own, and likewise the local cell.
    """
    domain = basis.domain
    cell_dofs = upright_cell_dofs(basis)
    if basis.degree == 1:
        piece = piece_of(domain.mesh)
        mesh = join_pieces(domain.comm, replace(piece, cells=upright(piece.nodes, piece.cells)))
        cells = np.arange(len(cell_dofs))
    else:
        mesh = _quadratic_mesh(basis, basis.global_dofs[cell_dofs].astype(np.int64))
        first_cell = domain.mesh.topology.index_map(domain.cell_dim).local_range[0]
        cells = mesh.topology.original_cell_index - first_cell
    space = fem.functionspace(mesh, ("Lagrange", basis.degree))
    index_map = space.dofmap.index_map
    dofs = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    dofs[space.dofmap.list] = cell_dofs[cells]
    return space, dofs, cells


def _quadratic_mesh(basis: Basis, cells: Integers) -> Any:
    domain = basis.domain
    element = basix.ufl.element("Lagrange", domain.mesh.basix_cell(), 2, shape=(domain.dim,))
    nodes = np.ascontiguousarray(basis.points[: basis.dofs.size])

    def stay(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(np.full((len(cells), 1), domain.comm.rank, np.int32))._cpp_object

    most_neighbours = cell_kind(domain).most_neighbours(domain.dim)
    return dolfinx.mesh.create_mesh(domain.comm, cells, ufl.Mesh(element), nodes, stay, most_neighbours)

"""The interpolations of multigrid between the levels that a mesh was refined through. Collective."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Integers
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.lineage import Lineage, lineage_of
from pdereg.solvers.matrix import from_rows


def nested_interpolations(basis: Basis, fixed: Booleans, fewest: int) -> list[PETSc.Mat]:
    """The finest first, until a level has under the `fewest` nodes. Coarse levels leave out the `fixed` dofs.

    A node that the next level lacks gets the mean of the two that it lies between. It stays with its rank on all
    levels.
    """
    lineage = lineage_of(basis.domain.mesh)
    if lineage is None or basis.degree > 1:
        return []
    dofs = basis.dofs
    depths, parents = _ancestry_of_dofs(basis, lineage)
    present = np.arange(dofs.size)
    interpolations = []
    for level in range(lineage.levels):
        stays = (depths[present] > level) & ~fixed[present]
        coarse = Rows(dofs.comm, int(stays.sum()))
        if dofs.comm.allreduce(len(present)) <= fewest or not coarse.count:
            break
        numbers = np.full(dofs.size, -1)
        numbers[present[stays]] = coarse.indices
        goes = ~stays & ~fixed[present]
        rows = np.concatenate([np.flatnonzero(stays), np.repeat(np.flatnonzero(goes), 2)])
        columns = np.concatenate(
            [coarse.indices, dofs.fetch(numbers.__getitem__, parents[present[goes]].ravel())]
        )
        values = np.where(np.arange(len(rows)) < coarse.size, 1.0, 0.5)
        is_free = columns >= 0
        matrix = csr_array((values[is_free], (rows[is_free], columns[is_free])), (len(present), coarse.count))
        interpolations.append(from_rows(dofs.comm, matrix, coarse.size))
        present = present[stays]
    return interpolations


def _ancestry_of_dofs(basis: Basis, lineage: Lineage) -> tuple[Integers, Integers]:
    """That of this rank's own dofs, with the global numbers of dofs for the parents."""
    geometry, dofs = basis.domain.mesh.geometry, basis.dofs
    node_of = np.empty(len(basis.global_dofs), dtype=np.int32)
    node_of[basis.space.dofmap.list] = geometry.dofmaps[0]
    numbers = geometry.input_global_indices[node_of[: dofs.size]]
    depths, parents = lineage.ancestry(numbers)
    directory = np.empty(dofs.size, dtype=np.int64)
    rows, values = dofs.send(numbers, dofs.indices)
    directory[rows] = values
    is_new = depths < lineage.levels
    parents[is_new] = dofs.fetch(directory.__getitem__, parents[is_new].ravel()).reshape(-1, 2)
    return depths, parents

"""Multigrid on the mixed system itself, with f and g relaxed together at each node.

The block preconditioner sees the data as a smooth density, which fails once the fit resolves less than the
distance between sites. Here every level has the Galerkin product of H, so each site counts where it is.
A level holds four times the entries of a second-order operator, so this is kept for when it is needed.
"""

from itertools import chain

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from pdereg.base.arrays import Floats, Integers
from pdereg.solvers.iterative.petsc_cycle import Cycle
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.matrix import from_rows, to_rows
from pdereg.solvers.system import MixedSystem


class CoupledMultigrid:
    """One V-cycle for a field that it `suits`, at its present setting. All of it is collective."""

    def __init__(self, field: LoneField, space: SharedSpace) -> None:
        self._fixed = field.fixed
        parts = [_finest(field, space)]
        for interpolation in space.interpolations:
            parts.append([part.ptap(interpolation) for part in parts[-1]])
        levels = [_paired(*level) for level in parts]
        for part in chain(*parts):
            part.destroy()
        self._interpolations = [_for_pairs(interpolation) for interpolation in space.interpolations]
        self._cycle = Cycle(levels, self._interpolations, {})

    @staticmethod
    def suits(system: MixedSystem, field: LoneField) -> bool:
        """Whether H is sparse, and there is neither time nor a transport, under which the relaxation stalls."""
        return system.has_sparse_gram and field.is_symmetric and not field.operators.has_time

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        width = residual.shape[2]
        paired = self._cycle(residual.transpose(1, 0, 2).reshape(-1, width))
        result = paired.reshape(-1, 2, width).transpose(1, 0, 2)
        result[:, self._fixed] = 0.0
        return result

    def destroy(self) -> None:
        self._cycle.destroy()
        for interpolation in self._interpolations:
            interpolation.destroy()


def _finest(field: LoneField, space: SharedSpace) -> list[PETSc.Mat]:
    """H with the springs and the tension, sA and M, with the fixed nodes cut loose."""
    operators = field.operators
    rows = field.gram()
    if operators.has_tension:
        rows = rows + field.lam * operators.tension * operators.energy.rows
    gram = space.cut_loose(operators.matrix(rows), 0.0)
    stiffness = space.cut_loose(
        operators.stiffness.with_values(field.root * operators.stiffness.values), field.root
    )
    return [matrix.to_petsc() for matrix in (gram, stiffness, space.cut_loose(operators.mass, 0.0))]


def _for_pairs(interpolation: PETSc.Mat) -> PETSc.Mat:
    """The same interpolation for f and for g, which alternate."""
    rows = csr_array(kron(to_rows(interpolation), eye_array(2), format="csr"))
    return from_rows(interpolation.comm.tompi4py(), rows, 2 * interpolation.getLocalSize()[1])


def _paired(gram: PETSc.Mat, stiffness: PETSc.Mat, mass: PETSc.Mat) -> PETSc.Mat:
    """[H, A; A, −M] as a matrix of 2×2 blocks, one for each pair of nodes."""
    h, a, m = (to_rows(matrix) for matrix in (gram, stiffness, mass))
    pattern = _ones(h) + _ones(a) + _ones(m)
    pattern.sort_indices()
    places = _places(pattern)
    blocks = np.zeros((pattern.nnz, 4))
    for entry, part in enumerate((h, a, a, -m)):
        blocks[np.searchsorted(places, _places(part)), entry] = part.data
    size = (2 * pattern.shape[0], 2 * pattern.shape[1])
    arrays = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), blocks.ravel())
    return PETSc.Mat().createBAIJ((size, size), 2, csr=arrays, comm=mass.comm)


def _ones(rows: csr_array) -> csr_array:
    return csr_array((np.ones(rows.nnz, dtype=bool), rows.indices, rows.indptr), rows.shape)


def _places(rows: csr_array) -> Integers:
    """Where each entry stands in the flattened rows."""
    return np.repeat(np.arange(rows.shape[0]) * rows.shape[1], np.diff(rows.indptr)) + rows.indices

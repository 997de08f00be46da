"""The second-order operators B = sA + D of the block preconditioner. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.arrays import Floats
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.multigrid import Multigrid, coarsen
from pdereg.solvers.system import MixedSystem

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class SharedSpace:
    """What the problems in space share: the mass matrix, the fixed nodes and the interpolations."""

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self.operators, self.user_options = system.operators, user_options
        self.fixed = system.fixed.reshape(-1, self.operators.time.size)[:, -1]
        self._fixed_rows = self.operators.dofs.indices[self.fixed].astype(PETSc.IntType)
        self._has_fixed = self.operators.dofs.sum(self.fixed) > 0
        self.is_symmetric = self.operators.penalty.is_symmetric
        matrix = self.operators.mass.mat.duplicate()
        self.fill(matrix, 1.0, np.full(len(self.fixed), self.least_omega(1.0)), 0.0)
        if not self.is_symmetric:
            flipped = matrix.transpose(PETSc.Mat())
            matrix.axpy(1.0, flipped, _SAME)
            flipped.destroy()
            # Inflow without a condition makes the symmetric part indefinite; its own row sums mend that.
            diagonal, sums = matrix.getDiagonal(), matrix.getRowSum()
            diagonal.getArray()[:] -= np.minimum(sums.getArray(readonly=True), 0.0)
            matrix.setDiagonal(diagonal)
        self.interpolations = coarsen(matrix, self._has_a_strong_direction(), user_options)
        matrix.destroy()

    def _has_a_strong_direction(self) -> bool:
        """Whether the two neighbours along a line hold most of a typical row. In 2D it is cheap to assume so."""
        operators = self.operators
        strongest = -np.minimum.reduceat(operators.rows.data, operators.rows.indptr[:-1])
        share = operators.dofs.sum(strongest / operators.row_sizes) / operators.dofs.count
        return share > (0.4 if operators.domain.cell_dim == 3 else 0.0)

    def least_omega(self, root: float) -> float:
        """The ω that matches sA on a wave as long as the domain; a smaller one changes nothing."""
        domain = self.operators.domain
        return root * self.operators.diffusivity / domain.measure ** (2 / domain.cell_dim)

    def fill(self, matrix: PETSc.Mat, root: float, omega: Floats, shift: float) -> None:
        """Set `matrix` to sA + D + shift·M, with the fixed nodes cut loose."""
        self.operators.mass.mat.copy(matrix, _SAME)
        scales = matrix.createVecLeft()
        scales.getArray()[:] = np.sqrt(omega + shift)
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        matrix.axpy(root, self.operators.stiffness.mat, _SAME)
        if self._has_fixed:
            size = self.operators.dofs.sum(root * self.operators.row_sizes) / self.operators.dofs.count
            matrix.zeroRowsColumns(self._fixed_rows, size)


class SpatialFactor:
    """B and Bᵀ for one mode or step in time, with a multigrid cycle for each."""

    def __init__(self, space: SharedSpace) -> None:
        self._space = space
        self.matrix = Matrix(space.operators.mass.mat.duplicate())
        self.forward = Multigrid(space.interpolations, space.is_symmetric, space.user_options)
        self.backward = self.forward
        if not space.is_symmetric:
            self.backward = Multigrid(space.interpolations, False, space.user_options)
            self._flipped = self.matrix.mat.transpose(PETSc.Mat())
        self.omega: Floats = np.zeros(0)
        self._root = np.inf

    def update(self, root: float, counts: Floats, least: float, shift: float) -> None:
        """Move ω towards the solution of (sAᵀ + D)ω = counts, which makes BᵀM⁻¹B exact on constants.

        That smooths the density over the length (λ/ϱ)^¼ that the fit itself resolves, locally. The length
        is kept above half a cell, since an ω that jumps from node to node triples the iterations.
        """
        operators = self._space.operators
        dofs, lumped = operators.dofs, operators.lumped
        most = root * operators.row_sizes / (0.4 * operators.domain.cell_dim * lumped)
        rounds, self._root = 1 if 0.3 < root / self._root < 3 else 2, root
        if rounds > 1:
            self.omega = np.full(dofs.size, max(np.sqrt(dofs.sum(counts) / dofs.sum(lumped)), least))
        for _ in range(rounds):
            screening = np.minimum(self.omega, most)
            self._fill(root, screening, 0.0)
            density = screening * self.backward(np.where(self._space.fixed, 0.0, counts))
            self.omega = np.sqrt(np.maximum(density, least**2))
        self._fill(root, self.omega, shift)

    def _fill(self, root: float, omega: Floats, shift: float) -> None:
        self._space.fill(self.matrix.mat, root, omega, shift)
        self.forward.update(self.matrix.mat)
        if self.backward is not self.forward:
            self.matrix.mat.transpose(self._flipped)
            self.backward.update(self._flipped)

"""A block preconditioner that needs only multigrid cycles on second-order operators in space.

Let ω² be the density of the data and D the mass matrix weighted by ω. Then H + λAᵀM⁻¹A is within a factor
of about 2 of BᵀM⁻¹B with B = sA + D, which for a residual (r₁, r₂) gives

    y = B⁻ᵀ(r₁ − ω∘r₂),   f = B⁻¹(My + r₂),   g = y − ω∘f.

Splines in time are diagonalised into independent problems of this form. A parabolic penalty makes B
bidiagonal in time, so it is solved step by step.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigh

from pdereg.arrays import Floats
from pdereg.parallel import from_root, total
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.multigrid import Multigrid, coarsen
from pdereg.solvers.system import MixedSystem

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class _Space:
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
        self.interpolations = coarsen(matrix, user_options)
        matrix.destroy()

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


class _Mode:
    """B and Bᵀ for one mode or step in time."""

    def __init__(self, space: _Space) -> None:
        self._space = space
        self.matrix = Matrix(space.operators.mass.mat.duplicate())
        self.forward = Multigrid(space.interpolations, space.is_symmetric, space.user_options)
        self.backward = self.forward
        if not space.is_symmetric:
            self.backward = Multigrid(space.interpolations, False, space.user_options)
            self._flipped = self.matrix.mat.transpose(PETSc.Mat())
        self.omega: Floats | None = None
        self._state: tuple[Any, ...] = ()

    def update(self, root: float, counts: Floats, least: float, shift: float) -> None:
        """Move ω towards the solution of (sAᵀ + D)ω = counts, which makes BᵀM⁻¹B exact on constants.

        That smooths the density over the length (λ/ϱ)^¼ that the fit itself resolves, locally.
        """
        dofs, lumped = self._space.operators.dofs, self._space.operators.lumped
        rounds = 1
        if self.omega is None or not 0.3 < root / self._state[0] < 3:
            self.omega = np.full(dofs.size, max(np.sqrt(dofs.sum(counts) / dofs.sum(lumped)), least))
            rounds = 2
        if rounds > 1 or shift > 0 or self._state[1:] != (self._space.operators.stiffness,):
            self._fill(root, 0.0)
        for remaining in reversed(range(rounds)):
            smoothed = self.backward(np.where(self._space.fixed, 0.0, counts))
            self.omega = np.maximum(np.sqrt(self.omega * np.maximum(smoothed, 0.0)), least)
            self._fill(root, 0.0 if remaining else shift)
        self._state = (root, self._space.operators.stiffness)

    def _fill(self, root: float, shift: float) -> None:
        assert self.omega is not None
        self._space.fill(self.matrix.mat, root, self.omega, shift)
        self.forward.update(self.matrix.mat)
        if self.backward is not self.forward:
            self.matrix.mat.transpose(self._flipped)
            self.backward.update(self._flipped)


class BlockPreconditioner:
    """Approximates the inverse of a `MixedSystem`. All of it is collective."""

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system, self._operators = system, system.operators
        self._space = _Space(system, user_options)
        steps = self._operators.time.size
        self._first = int(self._operators.time.initial is not None)
        self._modes = {step: _Mode(self._space) for step in range(self._first, steps)}

    def update(self) -> Floats:
        """Follow the system's new setting. Returns the smoothed density (N, 1) of the data."""
        system, operators = self._system, self._operators
        shares, curvatures = self._split_time()
        counts = system.counts.reshape(-1, operators.time.size).sum(axis=1)
        mass = np.ones_like(counts) if operators.time.kind == "coefficient" else operators.lumped
        least = self._space.least_omega(system.root)
        self._drift = system.root * self._vectors.T @ operators.drift @ self._vectors
        self._omega = np.full((operators.time.size, len(counts)), least)
        for step, mode in self._modes.items():
            mode.update(
                system.root, shares[step] * counts + curvatures[step] * mass, least, self._drift[step, step]
            )
            self._omega[step] = mode.omega
        if operators.has_time:
            return np.full((system.coefficients.size, 1), system.density)
        return self._omega.T**2

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, 1)."""
        operators, has_time = self._operators, self._operators.has_time
        split = residual.reshape(2, -1, operators.time.size)
        first, second = self._vectors.T @ split.transpose(0, 2, 1) if has_time else split.transpose(0, 2, 1)
        y = self._sweep(first - self._omega * second, backward=True)
        f = self._sweep((operators.mass @ y.T).T + second, backward=False)
        result = np.stack([f, y - self._omega * f]).transpose(0, 2, 1)
        result = (result @ self._vectors.T if has_time else result).reshape(residual.shape)
        result[:, self._system.fixed] = 0.0
        return result

    def _sweep(self, right: Floats, backward: bool) -> Floats:
        """B⁻¹ or B⁻ᵀ times (m, N)."""
        right[:, self._space.fixed] = 0.0
        solution, last = np.zeros(right.shape), None
        for step in reversed(self._modes) if backward else self._modes:
            mode = self._modes[step]
            cycle = mode.backward if backward else mode.forward
            if last is None or not self._operators.has_drift:
                solution[step] = cycle(right[step])
            else:
                # Start from the last step, or the cycles' errors would damp what lasts many steps.
                start = solution[last][:, None]
                coupling = self._drift[max(step, last), min(step, last)] * (self._operators.mass @ start)
                product = mode.matrix.transposed(start) if backward else mode.matrix @ start
                change = np.where(self._space.fixed, 0.0, right[step] - (coupling + product)[:, 0])
                solution[step] = solution[last] + cycle(change)
            last = step
        solution[:, self._space.fixed] = 0.0
        return solution

    def _split_time(self) -> tuple[Floats, Floats]:
        """Find V with VᵀGV = I; return the diagonals of the data's share in time and of λR in that basis."""
        system, operators = self._system, self._operators
        time, comm = operators.time, system.rows.comm
        if system.time_rows is None:
            self._vectors = np.ones((1, 1))
            return np.ones(1), np.zeros(1)
        weighted = system.time_rows.multiply((system.weights * system.row_mass)[:, None])
        seen = total(comm, (system.time_rows.T @ weighted).toarray())
        seen /= seen.sum()
        if operators.has_drift:
            self._vectors = np.diag(np.diag(time.gram) ** -0.5)
            # The penalty carries data to the neighbouring steps, so no step is taken to have none.
            return (seen.sum(axis=1) / np.diag(time.gram) + 1 / time.gram.sum()) / 2, np.zeros(time.size)
        curvature = system.lam * operators.roughness
        extent = operators.dofs.count if time.kind == "coefficient" else operators.domain.measure
        mean = system.density * time.gram.sum() * operators.domain.measure * seen + extent * curvature
        self._vectors = vectors = from_root(comm, lambda: eigh(mean, time.gram)[1])
        shares, curvatures = (
            np.einsum("ik,ij,jk->k", vectors, matrix, vectors) for matrix in (seen, curvature)
        )
        return np.maximum(shares, 0.0), np.maximum(curvatures, 0.0)

"""A symmetric second-order operator, solved by conjugate gradients with multigrid. All of it is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.base.parallel import total
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.matrix import Matrix

_TOLERANCE = 1e-6
_MOST = 1000  # iterations


class ConjugateGradients:
    """For any such operator that has the pattern of its space.

    Residuals r are measured by √(rᵀVr), for the V-cycle V. That is close to the error's energy, whatever the
    sizes and shapes of the cells.
    """

    def __init__(self, space: SharedSpace) -> None:
        self._space = space

    def update(self, matrix: Matrix) -> None:
        space = self._space
        self._matrix = matrix
        levels = space.grids.coarsened(matrix.values, has_transport=False)
        self._cycle = space.cycle(levels, 1.0, np.zeros((1, len(space.fixed))))

    def solve(self, right: Floats) -> Floats:
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = self._smoothed(residual)
        energy = self._dot(residual, direction)
        allowed = _TOLERANCE**2 * energy
        steps = 0
        # The recurrence aims lower than what is allowed, since the true residual drifts away from it.
        while (is_open := energy > allowed / 4).any() and steps < _MOST:
            product = self._matrix @ direction
            length = np.divide(
                energy, self._dot(direction, product), out=np.zeros_like(energy), where=is_open
            )
            solution += length * direction
            residual -= length * product
            smoothed = self._smoothed(residual)
            # Polak and Ribière's step, as the cycle is not symmetric.
            turn = -length * self._dot(product, smoothed)
            direction *= np.divide(turn, energy, out=np.zeros_like(energy), where=is_open)
            energy = self._dot(residual, smoothed)
            direction += smoothed
            steps += 1
        residual = right - self._matrix @ solution
        energy = self._dot(residual, self._smoothed(residual))
        if not ((energy >= 0) & (energy <= allowed)).all():
            raise ConvergenceError(
                f"Multigrid did not converge on the PDE's own matrix in {steps} iterations. Use solver='direct'."
            )
        return solution

    def log_determinant(self) -> float:
        raise NotImplementedError("Only a factorisation has a determinant.")

    def _smoothed(self, residual: Floats) -> Floats:
        return self._cycle(residual[None])[0]

    def _dot(self, left: Floats, right: Floats) -> Floats:
        """Column by column."""
        return total(self._matrix.comm, np.einsum("ij,ij->j", left, right))

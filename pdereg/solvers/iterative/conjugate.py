"""A symmetric second-order operator, solved by conjugate gradients with multigrid. All of it is collective."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.solvers.iterative.multigrid import Multigrid
from pdereg.solvers.iterative.second_order import Hierarchies, SharedSpace
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.field import FieldTerm

_TOLERANCE = 1e-6
_MOST = 1000  # iterations


def conjugate_solvers(term: FieldTerm, user_options: Mapping[str, Any]) -> Callable[[], "ConjugateGradients"]:
    """Makes solvers for the term's A plus any multiple of M, which share one set of interpolations."""
    space = SharedSpace(term.operators, term.fixed, True, Hierarchies(user_options))
    return lambda: ConjugateGradients(space)


class ConjugateGradients:
    """Keeps its interpolations while the values change.

    Residuals r are measured by √(rᵀVr), for the V-cycle V. That is close to the error's energy, whatever the
    sizes and shapes of the cells.
    """

    def __init__(self, space: SharedSpace) -> None:
        self._dofs = space.operators.dofs
        self._multigrid = Multigrid(space.interpolations, True, space.user_options)

    def update(self, matrix: PETSc.Mat) -> None:
        """Take up `matrix`, which is the same object every time."""
        self._matrix = Matrix(matrix)
        self._multigrid.update(matrix)

    def solve(self, right: Floats) -> Floats:
        solution = np.empty_like(right)
        for column in range(right.shape[1]):
            solution[:, column] = self._solve_one(right[:, column])
        return solution

    def log_determinant(self) -> float:
        raise NotImplementedError("Only a factorisation has a determinant.")

    def _solve_one(self, right: Floats) -> Floats:
        dot = self._dofs.dot
        solution = np.zeros_like(right)
        residual = right
        direction = self._multigrid(residual)
        energy = dot(residual, direction)
        allowed = _TOLERANCE**2 * energy
        steps = 0
        # The recurrence aims lower than what is allowed, since the true residual drifts away from it.
        while energy > allowed / 4 and steps < _MOST:
            product = self._times(direction)
            length = energy / dot(direction, product)
            solution += length * direction
            residual = residual - length * product
            smoothed = self._multigrid(residual)
            before, energy = energy, dot(residual, smoothed)
            direction = smoothed + energy / before * direction
            steps += 1
        residual = right - self._times(solution)
        if not 0 <= dot(residual, self._multigrid(residual)) <= allowed:
            raise ConvergenceError(
                f"Multigrid did not converge on the PDE's own matrix in {steps} iterations. Use solver='direct'."
            )
        return solution

    def _times(self, vector: Floats) -> Floats:
        return (self._matrix @ vector[:, None])[:, 0]

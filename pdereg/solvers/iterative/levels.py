"""The levels of all fields, solved for together and exactly. All of it is collective.

Multigrid takes a constant for a wave as long as the domain, so it hardly moves that of a very stiff field. A lone
field's is fitted outside the solver. In a stack, other terms can take its place, and so it has to be found here.
"""

from collections.abc import Callable

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.parallel import from_root
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.system import MixedSystem


class Levels:
    """The system, at its present setting, restricted to an f and a g that are constant in space in each field."""

    def __init__(
        self,
        system: MixedSystem,
        fields: list[LoneField],
        mimics: list[Floats],
        eliminate: Callable[[Floats, Floats], None],
    ) -> None:
        """The f and the g of any `mimics` join the constants. `eliminate(residual, solution)` moves the block terms."""
        self._coefficients = coefficients = system.coefficients
        moves = [move for field in fields for move in _constants(system, field)]
        moves += [mimic * part[:, None, None] for mimic in mimics for part in np.eye(2)]
        self._moves = np.zeros((len(moves), 2 * coefficients.size))
        self._products = np.zeros_like(self._moves)
        for index, move in enumerate(moves):
            residual = -system.product(move)
            eliminate(residual, move)
            self._moves[index] = move.ravel()
            self._products[index] = -residual.ravel()
        matrix = coefficients.dot(self._moves.T, self._products.T)
        self._inverse = from_root(coefficients.comm, lambda: _balanced_inverse(matrix))

    def correct(self, residual: Floats, solution: Floats) -> None:
        """Add to the `solution` (2, N, k) what removes the levels' `residual`, and update that."""
        steps = self._inverse @ self._coefficients.dot(self._moves.T, residual.reshape(-1, residual.shape[2]))
        solution += (self._moves.T @ steps).reshape(solution.shape)
        residual -= (self._products.T @ steps).reshape(residual.shape)


def _constants(system: MixedSystem, field: LoneField) -> list[Floats]:
    """Vectors (2, N, 1) of the whole system. A Dirichlet condition leaves none."""
    operators = field.operators
    if operators.dofs.sum(operators.penalty.boundary.fixed):
        return []
    moves = []
    for in_time in operators.time.free.T:
        for part in range(2):
            moves.append(np.zeros((2, system.coefficients.size, 1)))
            moves[-1][part, field.rows, 0] = np.tile(in_time, operators.dofs.size) * ~field.fixed
    return moves


def _balanced_inverse(matrix: Floats) -> Floats:
    """The pseudo-inverse, once rows and columns whose units differ have been brought to one size."""
    scales = np.ones(len(matrix))
    for _ in range(10):
        sizes = np.abs(scales[:, None] * matrix * scales).max(axis=1, initial=0.0)
        scales /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    return scales[:, None] * np.linalg.pinv(scales[:, None] * matrix * scales, rtol=1e-12) * scales

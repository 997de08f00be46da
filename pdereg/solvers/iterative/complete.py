"""Exact factors, as parts of a preconditioner. All of it is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.solvers.factors import Factors
from pdereg.solvers.iterative.paired import Parts, alternating, separated

FEASIBLE_SHARE = 0.5  # of the direct solver's largest size, since the iterative solver's own arrays stay


class PairFactors:
    """The exact inverse of a mixed system, whose `parts` it destroys."""

    def __init__(self, parts: Parts) -> None:
        gram, penalty, mass = parts.diagonals()
        self._scales = alternating(np.stack([gram + penalty, mass])[:, :, None]) ** -0.5
        matrix = parts.paired()
        parts.destroy()
        scales = matrix.createVecLeft()
        scales.getArray()[:] = self._scales[:, 0]
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        self._factors = Factors.of(matrix, "in the preconditioner")

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return separated(self._scales * self._factors(self._scales * alternating(residual)))

    def destroy(self) -> None:
        self._factors.destroy()

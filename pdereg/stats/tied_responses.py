"""Responses that many rows share, as those of dry days and of rounded readings do. All of it is collective.

A fit can pass through all such rows. A scale from the typical residual then falls to 0, and takes λ with it.
"""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.stats.order_statistics import robust_spread, weighted_quantile
from pdereg.stats.problem import Problem

_SOUGHT_AT = (0.1, 0.3, 0.5, 0.7, 0.9)  # no large tie fits between these
_LEAST_SHARE, _FEWEST_ROWS = 0.2, 10
_OF_THE_OTHERS = 0.5  # of their spread


class LargestTie:
    """The response that most rows share, if it is shared by enough of them to matter."""

    def __init__(self, problem: Problem) -> None:
        rows, y, weights = problem.rows, problem.y, problem.weights
        candidates = [weighted_quantile(rows, y, weights, share) for share in _SOUGHT_AT]
        tie = max(candidates, key=lambda value: rows.dot(weights, y == value))
        is_other = y != tie
        share = rows.dot(weights, ~is_other) / rows.sum(weights)
        self._matters = share >= _LEAST_SHARE and _FEWEST_ROWS <= rows.sum(~is_other) < rows.count
        self._rows = rows
        self._weights_of_others = weights * is_other
        self._step = -rows.max(-np.abs(y[is_other] - tie))

    def least_scale(self, residuals: Floats) -> float:
        """A floor for the scale of the `residuals` (n,), which is 0 without a large tie.

        It is set by the rows outside the tie, and by the error of rounding to the nearest other response.
        """
        if not self._matters:
            return 0.0
        of_others = robust_spread(self._rows, residuals, self._weights_of_others)
        return float(max(self._step / np.sqrt(12), _OF_THE_OTHERS * of_others))

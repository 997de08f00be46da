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


def least_scale(problem: Problem, residuals: Floats) -> float:
    """A floor for the scale of the `residuals` (n,), which is 0 without a large tie.

    It is set by the rows outside the largest tie, and by the error of rounding to the nearest other response.
    """
    rows, y, weights = problem.rows, problem.y, problem.weights
    candidates = [weighted_quantile(rows, y, weights, share) for share in _SOUGHT_AT]
    tie = max(candidates, key=lambda value: rows.dot(weights, y == value))
    is_other = y != tie
    share = rows.dot(weights, ~is_other) / rows.sum(weights)
    if share < _LEAST_SHARE or not _FEWEST_ROWS <= rows.sum(~is_other) < rows.count:
        return 0.0
    step = -rows.max(-np.abs(y[is_other] - tie))
    return float(max(step / np.sqrt(12), _OF_THE_OTHERS * robust_spread(rows, residuals, weights * is_other)))

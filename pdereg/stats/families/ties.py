"""Responses that many rows share, as those of dry days and of rounded readings do. All of it is collective.

A fit can pass through all such rows. A scale from the typical residual then falls to 0, and takes λ with it.
"""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.stats.families.family import Sample
from pdereg.stats.order_statistics import robust_spread, weighted_quantile

_SOUGHT_AT = (0.1, 0.3, 0.5, 0.7, 0.9)  # no large tie fits between these
_LEAST_SHARE, _FEWEST_ROWS = 0.2, 10
_OF_THE_OTHERS = 0.5  # of their spread


class LargeTies:
    """The responses that are shared by enough rows to matter."""

    def __init__(self, sample: Sample) -> None:
        rows, y, weights = sample
        candidates = {weighted_quantile(rows, y, weights, share) for share in _SOUGHT_AT}
        ties = [
            value
            for value in sorted(candidates)
            if sample.mean(y == value) >= _LEAST_SHARE and _FEWEST_ROWS <= rows.sum(y == value) < rows.count
        ]
        self._rows = rows
        self._weights_of_others = weights * ~np.isin(y, ties)
        self._steps = [-rows.max(-np.abs(y[y != value] - value)) for value in ties]

    def least_scale(self, residuals: Floats) -> float:
        """A floor for the scale of the `residuals` (n,), which is 0 without a large tie.

        It is set by the rows outside the ties, and by the error of rounding to the nearest other response.
        """
        if not self._steps:
            return 0.0
        of_others = 0.0
        if self._rows.sum(self._weights_of_others):
            of_others = robust_spread(self._rows, residuals, self._weights_of_others)
        return float(max(min(self._steps) / np.sqrt(12), _OF_THE_OTHERS * of_others))

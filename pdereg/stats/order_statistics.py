"""Quantiles of rows that are spread over the ranks. They are exact, and move no rows. All of it is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.parallel import total
from pdereg.base.rows import Rows

_NORMAL_MAD = 0.6745
_DIGIT = 11  # bits


def weighted_quantile(rows: Rows, values: Floats, weights: Floats, share: float) -> float:
    """The least of the `values` up to which the `weights` reach that `share` of their sum."""
    # With these bits flipped, floats sort as integers do, and the answer is found digit by digit.
    bits = np.ascontiguousarray(values + 0.0).view(np.uint64)
    keys = np.where(values < 0, ~bits, bits | np.uint64(2**63))
    wanted = share * rows.sum(weights) * (1 - 1e-12)
    for shift in [*range(64 - _DIGIT, 0, -_DIGIT), 0]:
        digits = (keys >> np.uint64(shift)).astype(np.int64) % 2**_DIGIT
        sums = np.append(0.0, np.cumsum(total(rows.comm, np.bincount(digits, weights, 2**_DIGIT))))
        digit = max(int(np.searchsorted(sums, min(wanted, sums[-1]))) - 1, int(np.argmax(sums > 0)) - 1)
        wanted -= sums[digit]
        keys, values, weights = (column[digits == digit] for column in (keys, values, weights))
    return float(rows.max(values))


def robust_spread(rows: Rows, deviations: Floats, weights: Floats) -> float:
    """Their standard deviation about 0 if they are normal, from their median size. Never 0."""
    sizes = np.abs(deviations)
    mean = rows.sum(weights * sizes) / rows.sum(weights)
    if not mean > 0:
        return 1.0
    median = weighted_quantile(rows, sizes, weights, 0.5)
    if median == 0:  # most rows tie, as dry days do
        median = weighted_quantile(rows, sizes, weights * (sizes > 0), 0.5)
    return median / _NORMAL_MAD

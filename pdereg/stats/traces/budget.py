"""Which jobs are small enough to be done exactly."""

import numpy as np

from pdereg.smoother import MOST_EXACT_TRACE, Smoother
from pdereg.stats.traces.dense import DenseTraces
from pdereg.stats.traces.probes import ProbeTraces
from pdereg.stats.traces.strategy import Traces

_ALWAYS_EXACT = 64
# Right-hand sides times their length.
_WORK_WITH_FACTORS = 6e6
_WORK_WITHOUT = 4e5
# A large fit has many degrees of freedom, and the trace's relative error is about √(2/(edf·probes)).
_PROBES = ((10_000, 32), (30_000, 16), (100_000, 8), (250_000, 4), (np.inf, 2))


def affords(smoother: Smoother, solves: int) -> bool:
    """Whether that many right-hand sides make a small job."""
    length = max(smoother.rows.count, smoother.coefficients.count)
    most = _WORK_WITH_FACTORS if smoother.solver.factorised else _WORK_WITHOUT
    return solves <= _ALWAYS_EXACT or solves * length <= most


def traces_for(smoother: Smoother, trace: str | int, seed: int) -> Traces:
    """`trace` is "exact", a number of probes, or "auto" to choose by size."""
    if isinstance(trace, int):
        return ProbeTraces(trace, seed)
    rank = min(smoother.rows.count, smoother.coefficients.count)
    if trace == "exact" or (rank <= MOST_EXACT_TRACE and affords(smoother, rank)):
        return DenseTraces()
    size = smoother.rows.count + smoother.coefficients.count
    return ProbeTraces(next(count for most, count in _PROBES if size <= most), seed)

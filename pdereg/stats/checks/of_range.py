"""Whether the field stays near the data's range where nothing was observed. All of it is collective."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.spelling import option
from pdereg.stats.checks.finding import Finding
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.limits import lam_limits

_MOST_FACTOR = 10.0  # by which a mean may pass the largest observation, under a log link

_stiff_ranges: WeakKeyDictionary[State, tuple[float, float]] = WeakKeyDictionary()


class Swing(NamedTuple):
    """The range of f at the data and everywhere. `excess` is 1 where the second has left the first by far."""

    low: float
    high: float
    lowest: float
    highest: float
    excess: float

    def __str__(self) -> str:
        return (
            f"the field runs from {self.lowest:.3g} to {self.highest:.3g}, "
            f"against {self.low:.3g} to {self.high:.3g} at the data"
        )


def swing_of(state: State, worth_a_solve: float) -> Swing:
    """Above an excess that is `worth_a_solve`, what the PDE itself asks for is taken out of it."""
    problem = state.problem
    smoother = problem.smoother
    seen = _levels_at_rows(state)
    low, high = -problem.rows.max(-seen), problem.rows.max(seen)
    lowest, highest = smoother.prior.extremes(state.estimate.fields.f)

    def beyond(floor: float, ceiling: float) -> float:
        width = max(ceiling - floor, 1e-6 * max(abs(floor), abs(ceiling)), np.finfo(float).tiny)
        if problem.family.link != "log":
            return max(highest - ceiling, floor - lowest, 0.0) / width
        # No count is below 0, however low its logarithm.
        below = 0.0 if problem.family.discrete else (floor - lowest) / max(width, np.log(_MOST_FACTOR))
        return max((highest - ceiling) / np.log(_MOST_FACTOR), below, 0.0)

    excess = beyond(low, high)
    if excess > worth_a_solve and (smoother.prior.forced or not smoother.free.shape[1]):
        floor, ceiling = _stiff_range(state)
        excess = beyond(min(low, floor), max(high, ceiling))
    return Swing(low, high, lowest, highest, float(excess))


def check_range(state: State, criterion: str) -> Finding:
    swing = swing_of(state, 1.0)
    if not swing.excess > 1:
        return Finding("range", swing.excess, str(swing))
    remedies = [] if criterion == "cv" else [option("lam", "cv")]
    remedies.append("a larger λ")
    if state.problem.smoother.prior.has_time:
        remedies += ["a larger λ_T", "fewer knots"]
    warning = (
        f"Where there are no data {swing}: it carries the slopes between close rows far into the gaps. "
        f"Do not trust it in the gaps. Try {', '.join(remedies)}, or a domain that keeps closer to the data."
    )
    return Finding("range", swing.excess, str(swing), warning)


def _stiff_range(state: State) -> tuple[float, float]:
    """That of the field at the largest λ. The search and the checks both ask, and it costs a fit."""
    if state not in _stiff_ranges:
        problem = state.problem
        stiff = fit_at(problem, lam_limits(problem, state.theta)[1], state.theta)
        _stiff_ranges[state] = problem.smoother.prior.extremes(stiff.estimate.fields.f)
    return _stiff_ranges[state]


def _levels_at_rows(state: State) -> Floats:
    """The values of f at the rows, and those with which each row would be fitted exactly."""
    problem = state.problem
    family = problem.family
    shortfall = family.predictor(family.start(problem.y, problem.weights)) - state.eta
    return np.concatenate([state.field_at_rows, state.field_at_rows + shortfall / problem.extents])

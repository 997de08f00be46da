"""A rough fit under Huber's loss, which has one minimum and so is a safe start for a robust fit. Collective."""

import numpy as np

from pdereg.smoother import PROBE_TOLERANCE, Setting, Theta
from pdereg.stats.families.ties import LargeTies
from pdereg.stats.order_statistics import robust_spread, weighted_quantile
from pdereg.stats.problem import Problem, State, least_squares

_MOST_STEPS = 30
_CORNER = 1.5  # scales
_SETTLED = 0.2


def huber_fit(problem: Problem, lam: float, theta: Theta, scale: float | None = None) -> tuple[State, float]:
    """From the median. Without a `scale` it takes that of its own residuals, which it returns too."""
    rows = problem.rows
    data = problem.y - problem.offset
    fitted = weighted_quantile(rows, data / problem.extents, problem.weights, 0.5) * problem.extents
    tie = None if scale else LargeTies(problem.sample)
    state = None
    for _ in range(_MOST_STEPS):
        residuals = data - fitted
        least = tie.least_scale(residuals) if tie else 0.0
        spread = scale or max(robust_spread(rows, residuals, problem.weights), least)
        shares = _CORNER * spread / np.maximum(np.abs(residuals), _CORNER * spread)
        state = least_squares(
            problem, Setting(problem.working(shares), lam, theta), data, state, PROBE_TOLERANCE
        )
        before, fitted = fitted, state.estimate.fitted[:, 0]
        if rows.max(np.abs(fitted - before)) < _SETTLED * spread:
            break
    assert state is not None
    return state, spread

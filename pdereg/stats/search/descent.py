"""Minimising a criterion over log λ and part of θ, by L-BFGS-B with exact gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Block
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.criteria import evaluate

MOST_EVALUATIONS = 150
_RESTARTS = 2
_SLOPE = 5e-3  # in log-likelihood units, for up to a thousand rows


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best fit found, the criterion and edf (NaN unless by GCV) there, and whether it is stationary."""

    state: State
    value: float
    edf: float
    converged: bool


def descend(
    start: State,
    criterion: str,
    blocks: list[Block],
    limits: tuple[float, float],
    stiffening: Callable[[Floats], float] = lambda theta: 1.0,
) -> Minimum:
    """Minimise over the `blocks` of θ and over λ within `limits`, which may coincide. Collective.

    On top of that, λ moves in inverse proportion to `stiffening(θ)`. Every rank runs the optimiser, on
    identical numbers.
    """
    best = _one_run(start, criterion, blocks, limits, stiffening)
    # Where the start is nearly flat, as at b = 0, the steps are scaled too long for the slopes that follow.
    for _ in range(_RESTARTS):
        if best.converged or best.state is start:
            break
        start = best.state
        best = _one_run(start, criterion, blocks, limits, stiffening)
    return best


def _one_run(
    start: State,
    criterion: str,
    blocks: list[Block],
    limits: tuple[float, float],
    stiffening: Callable[[Floats], float],
) -> Minimum:
    problem = start.problem
    wanted = np.concatenate([np.zeros(0, dtype=int), *(block.indices for block in blocks)])
    origin = np.append(np.log(start.lam), start.theta[wanted])
    lower = np.concatenate([np.log(limits[:1]), *(block.lower for block in blocks)]) - origin
    upper = np.concatenate([np.log(limits[1:]), *(block.upper for block in blocks)]) - origin
    lower, upper = np.minimum(lower, 0.0), np.maximum(upper, 0.0)
    if limits[0] == limits[1]:
        lower[0] = upper[0] = 0.0

    def steepness(step: Floats, gradient: Floats) -> float:
        return float(np.abs(np.clip(step - gradient, lower, upper) - step).max())

    def measure(state: State) -> tuple[float, Floats, float]:
        value, gradient, edf = evaluate(state, criterion, wanted)
        for row, nudge in enumerate(1e-5 * np.eye(len(state.theta))[wanted], start=1):
            gradient[row] -= (
                gradient[0] * np.log(stiffening(state.theta + nudge) / stiffening(state.theta - nudge)) / 2e-5
            )
        return value, gradient, edf

    first, first_gradient, edf = measure(start)
    best, slope = Minimum(start, first, edf, False), steepness(0 * origin, first_gradient)
    # The optimiser's first step is the gradient itself, so scale that to a factor of e at most.
    scale = float(np.abs(first_gradient[lower < upper]).max(initial=0.0)) or 1.0
    tolerance = _SLOPE * max(1.0, problem.rows.count / 1000)

    def objective(step: Floats) -> tuple[float, Floats]:
        nonlocal best, slope
        if not step.any():
            return 0.0, first_gradient / scale
        theta = start.theta.copy()
        theta[wanted] += step[1:]
        try:
            lam = start.lam * float(np.exp(step[0])) * stiffening(start.theta) / stiffening(theta)
            state = fit_at(problem, lam, theta, best.state)
            value, gradient, edf = measure(state)
        except ConvergenceError:
            return float(np.abs(step).sum()), np.zeros_like(step)  # a trial too wild to solve: back off
        if value < best.value:
            best, slope = Minimum(state, value, edf, False), steepness(step, gradient)
        return (value - first) / scale, gradient / scale

    if slope > tolerance:
        settings = {
            "gtol": tolerance / scale,
            "ftol": 1e-3 * tolerance / scale,
            "maxfun": MOST_EVALUATIONS,
            "maxls": 8,
        }
        bounds = list(zip(lower, upper, strict=True))
        minimize(
            objective, np.zeros_like(origin), jac=True, method="L-BFGS-B", bounds=bounds, options=settings
        )
    return Minimum(best.state, best.value, best.edf, slope <= 100 * tolerance)

"""Minimising a criterion over log λ and part of θ, by L-BFGS-B with exact gradients."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Theta, Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.gradients import Criterion, Evaluation
from pdereg.stats.search.request import Choice
from pdereg.stats.traces.spectrum import Window

MOST_EVALUATIONS = 150
_RESTARTS = 2
_LEAST_GAIN = 0.05  # of a step, where the problem is large
_SLOPE = 5e-3  # in log-likelihood units, for up to a thousand rows

type Stiffening = Callable[[Theta], float]


def descend(
    start: State,
    criterion: Criterion,
    tunables: Sequence[Tunable],
    limits: Window,
    stiffening: Stiffening = lambda theta: 1.0,
) -> Choice:
    """Minimise over the `tunables` and over λ within `limits`, which may coincide. Collective.

    On top of that, λ moves in inverse proportion to `stiffening(θ)`. Every rank runs the optimiser, on
    identical numbers.
    """
    best = _one_run(start, criterion, tunables, limits, stiffening)
    # Where the start is nearly flat, as at b = 0, the steps are scaled too long for the slopes that follow.
    for _ in range(_RESTARTS):
        if best.converged or best.state is start:
            break
        start = best.state
        best = _one_run(start, criterion, tunables, limits, stiffening)
    return best


def moved(theta: Theta, tunables: Sequence[Tunable], step: Floats) -> Theta:
    """θ after a `step`, which has the entries of the `tunables` one after another."""
    result = dict(theta)
    first = 0
    for tunable in tunables:
        end = first + len(tunable.start)
        result[tunable.name] = theta[tunable.name] + step[first:end]
        first = end
    return result


def room(start: State, tunables: Sequence[Tunable], limits: Window) -> tuple[Floats, Floats]:
    """How far log λ and each entry of the `tunables` may go down and up from `start`."""
    origin = np.concatenate([np.log([start.lam]), *(start.theta[one.name] for one in tunables)])
    lower = np.concatenate([np.log(limits[:1]), *(one.lower for one in tunables)]) - origin
    upper = np.concatenate([np.log(limits[1:]), *(one.upper for one in tunables)]) - origin
    if limits[0] == limits[1]:
        lower[0] = upper[0] = 0.0
    return np.minimum(lower, 0.0), np.maximum(upper, 0.0)


def _one_run(
    start: State, criterion: Criterion, tunables: Sequence[Tunable], limits: Window, stiffening: Stiffening
) -> Choice:
    problem = start.problem
    lower, upper = room(start, tunables, limits)

    def steepness(step: Floats, gradient: Floats) -> float:
        return float(np.abs(np.clip(step - gradient, lower, upper) - step).max())

    def measure(state: State) -> Evaluation:
        found = criterion(state, tunables)
        for row, nudge in enumerate(1e-5 * np.eye(len(lower) - 1), start=1):
            above = stiffening(moved(state.theta, tunables, nudge))
            below = stiffening(moved(state.theta, tunables, -nudge))
            found.gradient[row] -= found.gradient[0] * np.log(above / below) / 2e-5
        return found

    first = measure(start)
    best = Choice(start, first.edf, score=first.value)
    slope = steepness(np.zeros_like(lower), first.gradient)
    # The optimiser's first step is the gradient itself, so scale that to a factor of e at most.
    scale = float(np.abs(first.gradient[lower < upper]).max(initial=0.0)) or 1.0
    if lower[0] == upper[0]:  # then the slope in λ is about the curvature in θ, which moves the penalty alike
        scale = max(scale, abs(first.gradient[0]))
    tolerance = _SLOPE * max(1.0, problem.rows.count / 1000)

    def objective(step: Floats) -> tuple[float, Floats]:
        nonlocal best, slope
        if not step.any():
            return 0.0, first.gradient / scale
        theta = moved(start.theta, tunables, step[1:])
        try:
            lam = start.lam * float(np.exp(step[0])) * stiffening(start.theta) / stiffening(theta)
            state = fit_at(problem, lam, theta, best.state)
            found = measure(state)
        except ConvergenceError:
            return float(np.abs(step).sum()), np.zeros_like(step)  # a trial too wild to solve: back off
        if found.value < best.score:
            best = Choice(state, found.edf, score=found.value)
            slope = steepness(step, found.gradient)
        return (found.value - first.value) / scale, found.gradient / scale

    if slope > tolerance:
        settings = {
            "gtol": tolerance / scale,
            "ftol": (_LEAST_GAIN if problem.traces.probe_count else 1e-3 * tolerance) / scale,
            "maxfun": MOST_EVALUATIONS,
            "maxls": 8,
        }
        bounds = list(zip(lower, upper, strict=True))
        minimize(
            objective, np.zeros_like(lower), jac=True, method="L-BFGS-B", bounds=bounds, options=settings
        )
    return replace(best, converged=slope <= 100 * tolerance)

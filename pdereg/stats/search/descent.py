"""Minimising a criterion over log λ and part of θ, by L-BFGS-B with exact gradients."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Theta, Tunable
from pdereg.stats.minimiser import fit_at, fits_roughly, rough_fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.criteria import criterion_called
from pdereg.stats.search.gradients import Criterion, Evaluation
from pdereg.stats.search.request import Choice
from pdereg.stats.traces.spectrum import Window

MOST_EVALUATIONS = 150
_RESTARTS = 2
_SLOPE = 5e-3  # in log-likelihood units, for up to a thousand rows
# Where traces are sampled, a step must gain so much of the log-likelihood, or this share of a sum of squares.
_LIKELIHOOD_GAIN = 0.05
_RELATIVE_GAIN = 2e-5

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
    first = start
    best = _Run(start, criterion, tunables, limits, stiffening).finished()
    # Where the start is nearly flat, as at b = 0, the steps are scaled too long for the slopes that follow.
    for _ in range(_RESTARTS):
        if best.converged or best.state is start:
            break
        start = best.state
        best = _Run(start, criterion, tunables, limits, stiffening).finished()
    if best.state is first or not fits_roughly(first.problem):
        return best
    return replace(best, state=fit_at(first.problem, best.state.lam, best.state.theta, best.state))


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


def absolute_weights(tunables: Sequence[Tunable]) -> Floats:
    """The map to a change of log λ and θ, from one in which relative weights stay where they are as λ moves."""
    is_relative = [False, *(one.is_relative for one in tunables for _ in one.start)]
    to_theta = np.eye(len(is_relative))
    to_theta[is_relative, 0] = -1.0
    return to_theta


class _Run:
    """One run of the optimiser. A step moves log λ and the entries of the tunables away from the start."""

    def __init__(
        self,
        start: State,
        criterion: Criterion,
        tunables: Sequence[Tunable],
        limits: Window,
        stiffening: Stiffening,
    ) -> None:
        self._start = start
        self._criterion = criterion
        self._tunables = tunables
        self._stiffening = stiffening
        self._lower, self._upper = room(start, tunables, limits)
        self._to_theta = absolute_weights(tunables)
        problem = start.problem
        self._tolerance = _SLOPE * max(1.0, problem.rows.count / 1000)
        self._least_gain = 1e-3 * self._tolerance
        if problem.traces.probe_count:
            is_likelihood = criterion is criterion_called("reml")
            self._least_gain = _LIKELIHOOD_GAIN if is_likelihood else _RELATIVE_GAIN * problem.rows.count / 2
        self._first = self._measure(start)
        self._best = Choice(start, self._first.edf, score=self._first.value)
        self._slope = self._steepness(np.zeros_like(self._lower), self._first.gradient)

    def finished(self) -> Choice:
        lower, upper = self._lower, self._upper
        first = self._first
        # The optimiser's first step is the gradient itself, so scale that to a factor of e at most.
        scale = float(np.abs(first.gradient[lower < upper]).max(initial=0.0)) or 1.0
        if (
            lower[0] == upper[0]
        ):  # then the slope in λ is about the curvature in θ, which moves the penalty alike
            scale = max(scale, abs(first.gradient[0]))

        def objective(step: Floats) -> tuple[float, Floats]:
            try:
                found = self._at(step) if step.any() else first
            except ConvergenceError:
                return float(np.abs(step).sum()), np.zeros_like(step)  # a trial too wild to solve: back off
            return (found.value - first.value) / scale, found.gradient / scale

        if self._slope > self._tolerance:
            settings = {
                "gtol": self._tolerance / scale,
                "ftol": self._least_gain / scale,
                "maxfun": MOST_EVALUATIONS,
                "maxls": 8,
            }
            bounds = list(zip(lower, upper, strict=True))
            scipy.optimize.minimize(
                objective, 0 * lower, jac=True, method="L-BFGS-B", bounds=bounds, options=settings
            )
        return replace(self._best, converged=self._slope <= 100 * self._tolerance)

    def _at(self, step: Floats) -> Evaluation:
        start = self._start
        change = np.clip(self._to_theta @ step, self._lower, self._upper)
        theta = moved(start.theta, self._tunables, change[1:])
        lam = start.lam * float(np.exp(change[0])) * self._stiffening(start.theta) / self._stiffening(theta)
        state = rough_fit_at(start.problem, lam, theta, self._best.state)
        found = self._measure(state)
        if found.value < self._best.score:
            self._best = Choice(state, found.edf, score=found.value)
            self._slope = self._steepness(step, found.gradient)
        return found

    def _measure(self, state: State) -> Evaluation:
        found = self._criterion(state, self._tunables)
        for row, nudge in enumerate(1e-5 * np.eye(len(self._lower) - 1), start=1):
            above = self._stiffening(moved(state.theta, self._tunables, nudge))
            below = self._stiffening(moved(state.theta, self._tunables, -nudge))
            found.gradient[row] -= found.gradient[0] * np.log(above / below) / 2e-5
        return found._replace(gradient=self._to_theta.T @ found.gradient)

    def _steepness(self, step: Floats, gradient: Floats) -> float:
        return float(np.abs(np.clip(step - gradient, self._lower, self._upper) - step).max())

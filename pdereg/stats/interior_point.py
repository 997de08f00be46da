"""Minimising the pinball loss + λ·penalty, by Mehrotra's predictor and corrector. All of it is collective.

With r = y − η split as u − v, it is the quadratic programme min Σ w(αu + (1 − α)v) + λ·penalty over u, v ≥ 0.
The multiplier ψ of each row lies between α − 1 and α, and the gap Σ w(u(α − ψ) + v(ψ + 1 − α)) bounds what is
left to gain. Each step is one weighted regression, with two right-hand sides.

The weights of the rows that the fit passes through would grow without bound. A damping of ψ bounds them, as in the
proximal method of multipliers: it changes the steps, and not their limit. Factors bear next to none. Multigrid
needs much, so there it falls only when it holds the steps back.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import TOLERANCE, Setting, Theta
from pdereg.stats.families.robust import Quantile
from pdereg.stats.order_statistics import robust_spread, weighted_quantile
from pdereg.stats.problem import Problem, State, least_squares
from pdereg.stats.regression import LinearFit, Regression

_MOST_STEPS = 150
_GAP, _TIED_GAP, _ROUGH_GAP = 1e-10, 1e-7, 2e-3  # of the objective
_TO_BOUNDARY = 0.995
_CLIPPED = 5.0  # spreads, beyond which a response does not move the start
_LEAST_DAMPING = 1e-4  # of the typical residual, over the number of rows
_FIRST_DAMPING = 1e-2  # of the typical residual
_SLOW, _STALLED = 0.3, 0.8  # the share of the misfit that a step leaves
_LOOSEST = 1e-3


@dataclass(frozen=True, eq=False)
class _Point:
    """`slacks` (2, n) are u and v, and `rooms` (2, n) are α − ψ and ψ + 1 − α. Or the changes of those."""

    estimate: LinearFit
    slacks: Floats
    rooms: Floats

    def after(self, change: "_Point", step: float) -> "_Point":
        return _Point(
            self.estimate + change.estimate * step,
            self.slacks + step * change.slacks,
            self.rooms + step * change.rooms,
        )


def interior_point(problem: Problem, lam: float, theta: Theta) -> State:
    """The fit at λ and θ. An earlier fit would be of no use, as the path starts far from all bounds."""
    family = problem.family
    assert isinstance(family, Quantile)
    if family.shift:
        shifted = replace(problem, y=problem.y + family.shift, family=replace(family, shift=0.0))
        return replace(interior_point(shifted, lam, theta), problem=problem)
    alpha = family.quantile
    rows = problem.rows
    weights = problem.weights
    data = problem.y - problem.offset
    state, balanced, spread = _start(problem, lam, theta)
    residuals = problem.y - state.eta
    margin = max(rows.sum(weights * np.minimum(np.abs(residuals), spread)) / rows.sum(weights), 1e-3 * spread)
    slacks = np.maximum([residuals, -residuals], 0.0) + margin
    # Equal products u(α − ψ) and v(ψ + 1 − α) centre the start.
    point = _Point(state.estimate, slacks, slacks[::-1] / slacks.sum(axis=0))
    enough, finest = (_ROUGH_GAP, _LOOSEST) if problem.is_rough else (_GAP, TOLERANCE)
    imbalance = 1.0
    least_damping, damping = _LEAST_DAMPING * margin / rows.count, _FIRST_DAMPING * margin
    misfit = np.inf
    for _ in range(_MOST_STEPS):
        residuals = data - point.estimate.fitted[:, 0]
        # Wild rows would let any gap pass for a small one.
        losses = problem.family.deviance(np.clip(residuals, -spread, spread), np.zeros(1))
        size = rows.sum(weights * (losses + 1e-3 * margin))
        gap = rows.dot(weights, np.sum(point.slacks * point.rooms, axis=0))
        unexplained = residuals - point.slacks[0] + point.slacks[1]
        missed = np.maximum(np.abs(unexplained) - 1e-14 * (np.abs(data) + np.abs(residuals)), 0.0)
        misfit_before, misfit = misfit, rows.dot(weights, missed)
        distance = max(gap / size, misfit / size, imbalance)
        # Where the fit lies along more tied rows than it can pass through, the damping leaves a misfit.
        is_stalled = max(gap / size, imbalance) <= enough and misfit > _STALLED * misfit_before
        if distance <= enough or (is_stalled and distance <= _TIED_GAP):
            return replace(state, estimate=point.estimate, doubt=problem.doubt)
        if problem.smoother.solver.factorised:
            damping = least_damping
        elif misfit > max(gap, _SLOW * misfit_before):
            damping = max(damping / 4, least_damping)
        softness = np.sum(point.slacks / point.rooms, axis=0) + damping
        # A solve errs by a share of its step, and the steps shrink.
        tolerance = min(finest / np.sqrt(min(distance, 1.0)), _LOOSEST)
        setting = Setting(weights / (2 * softness), lam, theta)
        regression = Regression(problem.smoother, problem.design, setting, tolerance=tolerance)
        lag = alpha - point.rooms[0] - balanced
        newton = _Newton(regression, point, softness, unexplained, lag, tolerance)

        predictor = newton.change(np.zeros_like(slacks))
        ahead = point.after(predictor, _longest_step(problem, point, predictor))
        centring = (rows.dot(weights, np.sum(ahead.slacks * ahead.rooms, axis=0)) / gap) ** 3
        products = centring * gap / (2 * rows.sum(weights)) - predictor.slacks * predictor.rooms
        change = newton.change(products, predictor.estimate)
        step = _TO_BOUNDARY * _longest_step(problem, point, change)
        point = point.after(change, step)
        balanced = balanced + step * (lag - change.rooms[0])
        imbalance *= 1 - step
        state = State(problem, regression, point.estimate)
    raise ConvergenceError(
        f"The quantile's fit did not converge in {_MOST_STEPS} steps at λ = {lam:.3g}. "
        "Try another λ, or the direct solver."
    )


@dataclass(frozen=True, eq=False)
class _Newton:
    """The equations of a step. `lag` is ψ less the multipliers that the present fit's penalty is in balance with."""

    regression: Regression
    point: _Point
    softness: Floats
    unexplained: Floats
    lag: Floats
    tolerance: float

    def change(self, products: Floats, guess: LinearFit | None = None) -> _Point:
        """The step after which the slacks times the rooms would be `products` (2, n)."""
        slacks, rooms = self.point.slacks, self.point.rooms
        own = products / rooms - slacks
        target = self.unexplained - own[0] + own[1]
        data = (target + self.softness * self.lag)[:, None]
        moved = self.regression.fit(data, guess=guess, tolerance=self.tolerance)
        of_rooms = np.outer([-1, 1], (target - moved.fitted[:, 0]) / self.softness)
        return _Point(moved, own - slacks / rooms * of_rooms, of_rooms)


def _start(problem: Problem, lam: float, theta: Theta) -> tuple[State, Floats, float]:
    """A least-squares fit, the multipliers (n,) that its penalty is in balance with, and the data's spread."""
    data = problem.y - problem.offset
    levels = data / problem.extents
    middle = weighted_quantile(problem.rows, levels, problem.weights, 0.5) * problem.extents
    spread = robust_spread(problem.rows, data - middle, problem.weights)
    target = np.clip(data, middle - _CLIPPED * spread, middle + _CLIPPED * spread)
    state = least_squares(
        problem, Setting(problem.weights / (2 * spread), lam, theta), target, None, TOLERANCE
    )
    return state, (target - state.estimate.fitted[:, 0]) / spread, spread


def _longest_step(problem: Problem, point: _Point, change: _Point) -> float:
    """Up to 1, the one that keeps all slacks and rooms positive."""
    falls = np.maximum(-change.slacks / point.slacks, -change.rooms / point.rooms).ravel()
    return 1 / max(problem.rows.max(falls), 1.0)

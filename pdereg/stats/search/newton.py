"""Minimising REML over log λ and part of θ, by Newton's steps in a trust region. All of it is collective.

The Hessian is the average information, corrected by the last steps. The value is exact where there are factors,
and the gradient comes from draws. Its error is a smooth function of θ, and the exact values tell it: along each
short step for free, and in a small problem in every direction, by differences near the end.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Tunable
from pdereg.stats.problem import State
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.surface import Point, Surface
from pdereg.stats.traces.spectrum import Window

MOST_NEWTON_STEPS = 60
_FIRST_RADIUS = 2.0  # for each entry of a change
_MOST_RADIUS = 4.0
_RIDGE = 1e-9
_MEMORY = 3  # steps
_SHORT = 1.2  # over a longer step the Hessian changes too much to be learnt from it
# Gains in the log-likelihood that are too small to go on for.
_EXACT_GAIN = 1e-4  # for λ alone, and growing with the square of the number of entries
_SAMPLED_GAIN = 0.05
_HOPE = 3.0  # by how much a trial may still exceed the gain that its next step promises
_NEAR = 0.5  # within this gain, the gradient's error is as good as constant


def newton(start: State, request: Request, tunables: Sequence[Tunable], limits: Window) -> Choice:
    """Minimise over the `tunables` and over λ within `limits`, which may coincide.

    Without factors the `score` is only the fall from the start, as the gradients add it up.
    """
    surface = Surface(start, tunables, limits, request.is_compared)
    walk = _Walk(surface, surface.at(start))
    # Along a single direction the steps themselves tell the gradient's whole error.
    is_exact = surface.is_dense or (walk.has_values and not tunables and not request.is_compared)
    to_beat = request.to_beat if request.to_beat is not None and walk.has_values else np.inf
    for count in range(MOST_NEWTON_STEPS):
        step, gain = walk.best_step(walk.radii)
        if gain < _SAMPLED_GAIN and surface.takes_differences and not walk.knows_its_error:
            walk.take_differences()
            is_exact = True
            continue
        if gain < (min(_EXACT_GAIN * len(step) ** 2, _SAMPLED_GAIN) if is_exact else _SAMPLED_GAIN):
            break
        if count > 0 and walk.score - _HOPE * gain > to_beat:
            break
        has_moved = walk.attempt(step, gain)
        if not has_moved and gain < _SAMPLED_GAIN / 5:
            break
    is_converged = walk.best_step(0.5)[1] < 1.0
    end = walk.here
    return Choice(end.state, end.edf, converged=is_converged, score=walk.score, moving=surface.felt(end))


class _Walk:
    """The best point so far, and what the steps have taught about the criterion in its coordinates."""

    def __init__(self, surface: Surface, first: Point) -> None:
        self._surface = surface
        self.here = first
        self.has_values = bool(np.isfinite(first.value))
        self.score = first.value if self.has_values else 0.0
        self.radii = np.full_like(first.gradient, _FIRST_RADIUS)
        self._error = np.zeros_like(first.gradient)
        self._score_at_differences = np.inf
        self._secants: list[tuple[Floats, Floats]] = []

    @property
    def knows_its_error(self) -> bool:
        return self._surface.is_dense or self._score_at_differences < self.score + _NEAR

    def take_differences(self) -> None:
        self._error = self.here.gradient - self._surface.exact_gradient(self.here)
        self._score_at_differences = self.score
        self.radii = np.maximum(self.radii, 0.5)

    def best_step(self, radius: Floats | float) -> tuple[Floats, float]:
        """The lowest point of the quadratic model within the radius, and what it gains. Not collective."""
        here = self.here
        gradient = here.gradient - self._error
        hessian = _corrected(here.information, self._secants)
        lower, upper = (here.step_of(np.clip(end, -radius, radius)) for end in self._surface.room(here.state))
        step = np.zeros_like(gradient)
        free = lower < upper
        if free.any():
            values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            roots = np.sqrt(np.maximum(values, _RIDGE))
            target = -(vectors.T @ gradient[free]) / roots
            bounds = (lower[free], upper[free])
            step[free] = scipy.optimize.lsq_linear(
                roots[:, None] * vectors.T, target, bounds, method="bvls", tol=1e-14
            ).x
        return step, float(-gradient @ step - step @ hessian @ step / 2)

    def attempt(self, step: Floats, gain: float) -> bool:
        """Go there if that is lower, and say whether it was. Learn from it either way."""
        here = self.here
        change = here.change_of(step)
        try:
            there = self._surface.at(self._surface.after(here.state, change))
        except ConvergenceError:  # a trial too wild to solve
            self.radii = np.minimum(self.radii, np.abs(change).max() / 4)
            return False
        stretch = 1 + here.powers * step  # dδ/dx there
        gradient = there.gradient / stretch
        information = (here.information + there.information / np.outer(stretch, stretch)) / 2
        length = _length(step, change, information)
        rise = float(((here.gradient + gradient) / 2 - self._error) @ step)
        if self.has_values:
            if not self.knows_its_error:
                mismatch = rise - (there.value - here.value)
                self._error += _error_along(step, information, mismatch, length, self._surface.draws)
            rise = there.value - here.value
        secant = (step, gradient - here.gradient - information @ step)
        self._secants = [*self._secants, secant][-_MEMORY:] if length < _SHORT else []
        # An entry whose slope has turned has overshot, whatever the others gained.
        sizes = np.abs(change)
        has_overshot = ((gradient - self._error) * step > 0) & (sizes > _SHORT)
        if rise > 0 or (rise > -gain / 4 and gain > _NEAR):
            self.radii = np.minimum(self.radii, sizes.max() / 2)
        elif rise < -gain / 2:
            self.radii = np.minimum(np.maximum(self.radii, 2 * sizes), _MOST_RADIUS)
        self.radii[has_overshot] = 0.6 * sizes[has_overshot]
        if rise < 0:
            self.here = there
            self.score += rise
            self._error *= stretch
            self._secants = [(old / stretch, excess * stretch) for old, excess in self._secants]
        return bool(rise < 0)


def _corrected(information: Floats, secants: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS's updates, for steps along which the gradient changed by an `excess` over what the information said."""
    hessian = information + _RIDGE * np.eye(len(information))
    for step, excess in secants:
        image = hessian @ step
        wanted = information @ step + excess
        bend = step @ image
        seen = step @ wanted
        if not bend > 0:
            continue
        if seen < bend / 4:  # Powell's damping keeps it positive
            share = 0.75 * bend / (bend - seen)
            wanted = share * wanted + (1 - share) * image
        hessian = hessian - np.outer(image, image) / bend + np.outer(wanted, wanted) / (step @ wanted)
    return hessian


def _length(step: Floats, change: Floats, information: Floats) -> float:
    """The typical entry of a change, among those that matter."""
    shares = np.abs(np.diag(information)) * step**2
    return float(np.sqrt(shares @ change**2 / max(shares.sum(), np.finfo(float).tiny)))


def _error_along(step: Floats, information: Floats, mismatch: float, length: float, draws: int) -> Floats:
    """The gradient's likeliest error, given the `mismatch` of its trapezoid rule along a step.

    That error has the covariance information/draws, and the rule's own grows with the step's `length`.
    """
    bend = step @ information @ step
    if not (length < _SHORT and mismatch**2 < 9 * bend / draws):
        return np.zeros_like(step)
    return mismatch * (information @ step) / (bend + draws * (bend * length / 4) ** 2)

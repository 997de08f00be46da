"""The one optimiser: Newton's steps in a trust region. It is collective, and every rank takes the same steps.

The Hessian is the criterion's information, corrected by the last steps. Without an information it is learnt from all
the steps, as in BFGS. Without values, the gradients say what a step gains.

A gradient that comes from draws has an error, which is a smooth function of θ. Exact values tell it: along each short
step for free, and in a small problem in every direction, by differences near the end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import ConvergenceError
from pdereg.stats.problem import State
from pdereg.stats.search.gradients import Evaluation
from pdereg.stats.search.space import Space

MOST_NEWTON_STEPS = 100
SAMPLED_GAIN = 0.05  # in the log-likelihood: what a gradient from draws can still find
_FIRST_RADIUS = 2.0  # for each entry of a change
_MOST_RADIUS = 4.0
_RIDGE = 1e-9
_MEMORY = 3  # steps
_SHORT = 1.2  # over a longer step the Hessian changes too much to be learnt from it
_HOPE = 3.0  # by how much a trial may still exceed the gain that its next step promises
_NEAR = 0.5  # within this gain, the gradient's error is as good as constant
_WEAK = 30.0  # the information under which an entry's effect is more linear than logarithmic
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Objective:
    """A criterion that is scaled as minus a log-likelihood, and when to stop.

    Attributes:
        least_gain, least_slope: Too small to go on for.
        draws: Those that the gradient comes from, or 0 if it is exact.
        exact_value: The value alone, if its differences are worth their cost.
        to_beat: The value above which the end is of no use.
    """

    evaluate: Callable[[State], Evaluation]
    least_gain: float
    least_slope: float = 0.0
    draws: int = 0
    exact_value: Callable[[State], float] | None = None
    to_beat: float = np.inf
    most_steps: int = MOST_NEWTON_STEPS


class Minimum(NamedTuple):
    """The best fit, what it `gained` on the start, what is `left` to gain nearby, and the tunables that it `felt`."""

    state: State
    value: float
    edf: float
    gained: float
    left: float
    felt: list[str]


def minimise(objective: Objective, start: State, space: Space) -> Minimum:
    """A checkpoint spares it the steps that an earlier run took."""
    record = start.problem.journal.step(f"minimum in {', '.join(dict.fromkeys(space.names))}", [start.lam])
    reached = record.reached or {"gained": 0.0}
    if record.reached:
        start = space.at(start, reached["place"])
    if "end" in reached:
        return Minimum(start, *reached["end"])
    walk = _Walk(objective, space, start, reached["gained"])
    for count in range(objective.most_steps):
        step, gain = walk.best_step(walk.radii)
        if gain < SAMPLED_GAIN and objective.exact_value and not walk.knows_its_error:
            walk.take_differences(objective.exact_value)
            continue
        is_small = gain < objective.least_gain
        is_hopeless = count > 0 and walk.here.value - _HOPE * gain > objective.to_beat
        if (is_small and walk.is_informed) or is_hopeless or walk.steepness <= objective.least_slope:
            break
        if (gained := walk.attempt(step, gain)) > 0:
            record.keep({"place": space.place_of(walk.here.state), "gained": walk.gained})
        # A learnt Hessian may promise too little, so its last step is tried. One that fails has met the noise.
        if (is_small and gained < objective.least_gain) or (
            gained <= 0
            and gain < min(2 * objective.least_gain, SAMPLED_GAIN) + SAMPLED_GAIN / 5 * walk.is_informed
        ):
            break
    end = walk.here
    sizes = np.diag(end.information)
    felt = [name for name, size in zip(space.names, sizes, strict=False) if name and size > 1e-8]
    found = Minimum(end.state, end.value, end.edf, walk.gained, walk.best_step(0.5)[1], felt)
    record.keep({"place": space.place_of(end.state), "end": found[1:]})
    return found


@dataclass(frozen=True, eq=False)
class _Point:
    """The criterion at a fit, and the coordinates δ in which it is nearly quadratic there.

    A change x has δ = (exp(px) − 1)/p, for each entry's `powers` p. So a weak term is switched off in one step, and can
    come back in one.
    """

    state: State
    value: float
    gradient: Floats
    information: Floats
    powers: Floats
    edf: float
    room: tuple[Floats, Floats]

    def step_of(self, change: Floats) -> Floats:
        return np.expm1(self.powers * np.clip(change, -50, 50)) / self.powers

    def change_of(self, step: Floats) -> Floats:
        return np.log1p(self.powers * step) / self.powers


class _Walk:
    """The best point so far, and what the steps have taught about the criterion in its coordinates."""

    def __init__(self, objective: Objective, space: Space, start: State, gained: float) -> None:
        self._objective = objective
        self._space = space
        self.here = self._at(start)
        self.is_informed = bool(self.here.information.any())
        self.gained = gained
        self.radii = np.full(space.size, _FIRST_RADIUS)
        self._error = np.zeros(space.size)
        self._gained_at_differences = -np.inf
        self._secants: list[tuple[Floats, Floats]] = []
        # So the first step is a factor of e at most. At a fixed λ, the slope in it is about the curvature in θ.
        self._ridge = _RIDGE + (0.0 if self.is_informed else float(np.abs(self.here.gradient).max()))

    @property
    def knows_its_error(self) -> bool:
        return not self._objective.draws or self.gained < self._gained_at_differences + _NEAR

    @property
    def steepness(self) -> float:
        return float(np.abs(np.clip(self._error - self.here.gradient, *self.here.room)).max())

    def take_differences(self, exact_value: Callable[[State], float]) -> None:
        """One factorisation for each entry."""
        here = self.here
        lower, upper = here.room
        for entry in np.flatnonzero(lower < upper):
            size = _DIFFERENCE if upper[entry] > -lower[entry] else -_DIFFERENCE
            rise = exact_value(self._space.after(here.state, size * np.eye(len(lower))[entry])) - here.value
            self._error[entry] = here.gradient[entry] - (
                rise / size - size / 2 * here.information[entry, entry]
            )
        self._gained_at_differences = self.gained
        self.radii = np.maximum(self.radii, 0.5)

    def best_step(self, radius: Floats | float) -> tuple[Floats, float]:
        """The lowest point of the quadratic model within the radius, and what it gains."""
        here, space = self.here, self._space
        gradient = here.gradient - self._error
        hessian = _corrected(here.information, self._ridge, self._secants)
        lower, upper = (here.step_of(np.clip(end, -radius, radius)) for end in here.room)
        step = _lowest(gradient, hessian, lower, upper, space.in_fields)
        step /= (space.sizes(step) / radius)[space.in_fields].max(initial=1.0)
        return step, float(-gradient @ step - step @ hessian @ step / 2)

    def attempt(self, step: Floats, gain: float) -> float:
        """Go there if that is lower, and say by how much it is. Learn from it either way."""
        here, space = self.here, self._space
        change = here.change_of(step)
        sizes = space.sizes(change)
        try:
            there = self._at(space.after(here.state, change))
        except ConvergenceError:  # a trial too wild to solve
            self.radii = np.minimum(self.radii, sizes.max() / 4)
            return 0.0
        stretch = 1 + here.powers * step  # dδ/dx there
        gradient = there.gradient / stretch
        information = (here.information + there.information / np.outer(stretch, stretch)) / 2
        length = _length(step, sizes, information)
        rise = float(((here.gradient + gradient) / 2 - self._error) @ step)
        if np.isfinite(here.value):
            if not self.knows_its_error:
                mismatch = rise - (there.value - here.value)
                self._error += _error_along(step, information, mismatch, length, self._objective.draws)
            rise = there.value - here.value
        self._remember(step, gradient - here.gradient - information @ step, length)
        # An entry whose slope has turned has overshot, whatever the others gained.
        has_overshot = (space.pooled((gradient - self._error) * step) > 0) & (sizes > _SHORT)
        if not rise < 0 or (rise > -gain / 4 and gain > _NEAR):
            self.radii = np.minimum(self.radii, sizes.max() / 2)
        elif rise < -gain / 2:
            self.radii = np.minimum(np.maximum(self.radii, 2 * sizes), _MOST_RADIUS)
        self.radii[has_overshot] = 0.6 * sizes[has_overshot]
        if rise < 0:
            self.here = there
            self.gained -= rise
            self._error *= stretch
            self._secants = [(old / stretch, excess * stretch) for old, excess in self._secants]
        return -rise

    def _remember(self, step: Floats, excess: Floats, length: float) -> None:
        if self.is_informed:
            self._secants = [*self._secants, (step, excess)][-_MEMORY:] if length < _SHORT else []
            return
        excess = np.where(step != 0, excess, 0.0)  # what is held must not lend its curvature to the rest
        self._secants.append((step, excess))
        self._ridge = float(excess @ excess / (step @ excess)) if step @ excess > 0 else self._ridge / 4

    def _at(self, state: State) -> _Point:
        space = self._space
        found = self._objective.evaluate(state)
        gradient = space.gradient(state, found.gradient)
        information, powers = np.zeros((space.size, space.size)), np.zeros(space.size)
        if found.information is not None:
            information = space.information(found.information)
            powers = space.powers / (1 + np.abs(np.diag(information)) / _WEAK)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            raise ConvergenceError(f"The criterion has no finite slope at λ = {state.lam:.3g}.")
        powers[powers == 0] = 1e-12
        return _Point(state, found.value, gradient, information, powers, found.edf, space.room(state))


def _lowest(gradient: Floats, hessian: Floats, lower: Floats, upper: Floats, unbounded: Booleans) -> Floats:
    """Of a quadratic within bounds. The `unbounded` entries may be thousands, so they are eliminated first."""
    few = (lower < upper) & ~unbounded
    coupling = hessian[np.ix_(unbounded, few)]
    factors = scipy.linalg.cho_factor(hessian[np.ix_(unbounded, unbounded)])
    solved = scipy.linalg.cho_solve(factors, np.column_stack([gradient[unbounded], coupling]))
    step = np.zeros_like(gradient)
    if few.any():
        values, vectors = np.linalg.eigh(hessian[np.ix_(few, few)] - coupling.T @ solved[:, 1:])
        roots = np.sqrt(np.maximum(values, _RIDGE))
        target = -(vectors.T @ (gradient[few] - coupling.T @ solved[:, 0])) / roots
        bounds = (lower[few], upper[few])
        step[few] = scipy.optimize.lsq_linear(
            roots[:, None] * vectors.T, target, bounds, method="bvls", tol=1e-14
        ).x
    step[unbounded] = -solved @ np.append(1.0, step[few])
    return step


def _corrected(information: Floats, ridge: float, secants: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS's updates, for steps along which the gradient changed by an `excess` over what the information said."""
    hessian = information + ridge * np.eye(len(information))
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


def _length(step: Floats, sizes: Floats, information: Floats) -> float:
    """The typical size of a change, among the entries that matter."""
    shares = np.abs(np.diag(information)) * step**2
    return float(np.sqrt(shares @ sizes**2 / max(shares.sum(), np.finfo(float).tiny)))


def _error_along(step: Floats, information: Floats, mismatch: float, length: float, draws: int) -> Floats:
    """The gradient's likeliest error, given the `mismatch` of its trapezoid rule along a step.

    That error has the covariance information/draws, and the rule's own grows with the step's `length`.
    """
    bend = step @ information @ step
    if not (length < _SHORT and mismatch**2 < 9 * bend / draws):
        return np.zeros_like(step)
    return mismatch * (information @ step) / (bend + draws * (bend * length / 4) ** 2)

"""Learning unknowns that vary in space, by REML with a roughness prior. All of it is collective.

A step needs one gradient, whose cost does not depend on the number of coefficients. The steps are those of L-BFGS,
preconditioned by the posterior that `FieldPrior` approximates. The gradients come from draws. Where there are
no factors to give the values, a step is judged by the trapezoid rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdereg.base import noise, progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.descent import moved, room
from pdereg.stats.search.field_prior import FieldPrior
from pdereg.stats.search.lam import roughly_best_lam
from pdereg.stats.search.likelihood import average_information, likelihood_gap, reml_by_draws, reml_by_traces
from pdereg.stats.search.request import Choice, Spread
from pdereg.stats.search.reversal import reversed_state
from pdereg.stats.traces.spectrum import Window

_MOST_ROUNDS = 12
_STEPS = 5  # in a round, between which the prior's variances move
_LEAST_EVIDENCE = 2.5  # in the log-likelihood, under which a term stays constant
_SETTLED = 0.3  # the gain that a step still promises, and so much again for every 30 degrees of freedom
_FIRST_VARIANCE = 0.3
_RADIUS = 0.8  # the root mean square of a step in the coordinates
_DRAWS = ((10_000, 32), (40_000, 16))  # up to so many coefficients
_FEWEST_DRAWS = 8
_PROBES = 4
_POWER_STEPS = 8
_SPREAD_DRAWS = 24
_CALM = 0.5  # a transport's coordinate, under which it is as good as 0


@dataclass(frozen=True, eq=False)
class _Point:
    """`position` has log λ and the entries of the tunables, and `value` and `gradient` are those of REML alone."""

    state: State
    position: Floats
    value: float
    gradient: Floats


def learn_fields(constant: Choice, tunables: Sequence[Tunable], limits: Window) -> Choice:
    """From the fit whose fields are 0, which is kept unless the data speak against it."""
    progress.stage("Learning how the PDE varies")
    starts = [constant.state]
    for field in tunables:
        # A constant transport sets the sense everywhere, and one that turns round has to grow out of none.
        if (
            field.is_vector
            and field.role != "field"
            and np.linalg.norm(constant.state.theta[field.name]) > _CALM
        ):
            state = fit_at(
                constant.state.problem, constant.state.lam, constant.state.theta | {field.name: field.start}
            )
            starts.append(state if limits[0] == limits[1] else roughly_best_lam(state))
    evidence, best = max(
        (_learnt_from(start, constant, tunables, limits) for start in starts), key=lambda pair: pair[0]
    )
    return best if evidence > _LEAST_EVIDENCE else constant


def _learnt_from(
    start: State, constant: Choice, tunables: Sequence[Tunable], limits: Window
) -> tuple[float, Choice]:
    """The fit, after its evidence against the `constant` one."""
    search = _Search(start, tunables, limits)
    first = search.at(start)
    search.measure(first)
    here = search.off_the_saddle(first)
    search.open_priors(here)
    if not any(prior.variance for prior in search.priors):
        return 0.0, constant
    for _ in range(_MOST_ROUNDS):
        here, is_level = search.descend(here)
        search.measure(here)
        if is_converged := search.adapt(here) and is_level:
            break
    evidence = search.evidence(here) - (
        0.0 if start is constant.state else likelihood_gap(constant.state, start)
    )
    here = search.in_its_better_sense(here)
    return evidence, Choice(
        here.state, converged=is_converged, moving=constant.moving, spread=search.spread()
    )


class _Search:
    def __init__(self, start: State, tunables: Sequence[Tunable], limits: Window) -> None:
        problem = start.problem
        smoother = problem.smoother
        self._tunables = tunables
        self._limits = limits
        self._draws = next(
            (draws for size, draws in _DRAWS if smoother.coefficients.count <= size), _FEWEST_DRAWS
        )
        self._plain = [one for one in tunables if one.role != "field"]
        self._fields = [one for one in tunables if one.role == "field"]
        ends = np.cumsum([1, *(len(one.start) for one in tunables)])
        self._entries = {one.name: np.arange(*ends[k : k + 2]) for k, one in enumerate(tunables)}
        self._few = np.concatenate([[0], *(self._entries[one.name] for one in self._plain)]).astype(int)
        self._owners: dict[FieldPrior, Tunable] = {}
        for field in self._fields:
            assert field.spectrum is not None
            gram = smoother.field_gram(start.last.setting.weights, field)
            entries = self._entries[field.name].reshape(len(field.groups), -1)
            for group in dict.fromkeys(field.groups):
                own = entries[np.array(field.groups) == group]
                self._owners[FieldPrior.of(problem.rows, own, field.spectrum, gram)] = field
        self.priors = list(self._owners)
        self._size = int(ends[-1])
        self._gained = 0.0

    def at(self, state: State) -> _Point:
        if state.problem.smoother.has_prior:
            value, gradient, _ = reml_by_draws(state, self._tunables, self._draws)
        else:
            value, gradient, _ = reml_by_traces(state, self._tunables)
        if not np.isfinite(gradient).all():
            raise ConvergenceError(f"The likelihood has no finite slope at λ = {state.lam:.3g}.")
        position = np.concatenate([np.log([state.lam]), *(state.theta[one.name] for one in self._tunables)])
        return _Point(state, position, value, gradient)

    def measure(self, here: _Point) -> None:
        """The information on λ and the constants, and that on each field along a few directions."""
        state = here.state
        probes = {prior: self._directions(prior, _PROBES, of_posterior=False) for prior in self.priors}
        if state.problem.smoother.has_prior:
            along = [self._along(prior, directions) for prior, directions in probes.items()]
            information = average_information(state, [*self._plain, *along])
        else:  # for a field that is much the same everywhere, each coordinate gets a quarter of a unit from each edf
            sizes = [prior.mean_square(one[prior.entries]) for prior, ones in probes.items() for one in ones]
            information = max(state.edf, 4.0) / 4 * np.diag([*np.ones(len(self._few)), *sizes])
        few = len(self._few)
        self._information = information[:few, :few] + 0.1 * np.eye(few)
        for (prior, directions), found in zip(
            probes.items(), np.diag(information)[few:].reshape(-1, _PROBES), strict=True
        ):
            size = sum(prior.mean_square(one[prior.entries]) for one in directions)
            prior.information = max(float(found.sum() / size), 1e-3)

    def off_the_saddle(self, here: _Point) -> _Point:
        """A transport and its reverse fit almost alike, so at 0 there is no slope. The curvature shows the way."""
        for prior, field in self._owners.items():
            evidence = prior.best_variance(here.position, here.gradient)[1]
            is_calm = np.linalg.norm(here.state.theta[field.name.removeprefix("field of ")]) <= _CALM
            has_slope = evidence > 4 * _LEAST_EVIDENCE and (
                here.state.problem.smoother.has_time or not is_calm
            )
            if has_slope or not field.is_vector:
                continue
            step = self._directions(prior, 1, of_posterior=False)[0]
            for _ in range(_POWER_STEPS):
                step /= np.sqrt(prior.mean_square(step[prior.entries]))
                there = self._after(here, step)
                push = (here.gradient - there.gradient)[prior.entries] * np.sqrt(prior.spectrum)
                step[prior.entries] += push / np.sqrt(prior.mean_square(push))
            there = self._after(here, step / np.sqrt(prior.mean_square(step[prior.entries])))
            self._gained -= self._rise(here, there)
            here = there
            prior.variance = 1.0
            self.measure(here)
        return here

    def open_priors(self, here: _Point) -> None:
        """A score test, at half the evidence that will be asked in the end."""
        for prior in self.priors:
            variance, evidence = prior.best_variance(here.position, here.gradient)
            if not prior.variance and evidence > _LEAST_EVIDENCE / 2:
                prior.variance = min(variance, _FIRST_VARIANCE)

    def adapt(self, here: _Point) -> bool:
        """Move the variances, and say whether they had settled."""
        before = [(prior.variance, prior.edf) for prior in self.priors]
        for prior in self.priors:
            variance, evidence = prior.best_variance(here.position, here.gradient)
            if prior.variance:
                prior.move_towards(variance)
            elif evidence > _LEAST_EVIDENCE:
                prior.variance = min(variance, _FIRST_VARIANCE)
        changes = [
            abs(prior.edf - edf) / (edf + 5) for prior, (_, edf) in zip(self.priors, before, strict=True)
        ]
        return max(changes) < 0.12

    def descend(self, here: _Point) -> tuple[_Point, bool]:
        """A few steps at the present variances, and whether they reached level ground."""
        secants: list[tuple[Floats, Floats]] = []
        settled = _SETTLED * (1 + sum(prior.edf for prior in self.priors) / 30)
        radius = _RADIUS
        for _ in range(_STEPS):
            slope = self._slope(here)
            step = self._within(here, -self._direction(slope, secants), radius)
            if -slope @ step / 2 < settled:
                return here, True
            try:
                there = self._after(here, step)
            except ConvergenceError:  # a trial too wild to solve
                radius = self._length(step) / 4
                continue
            step = there.position - here.position
            change = self._slope(there) - slope
            if change @ step > 0:
                secants.append((step, change))
            if self._rise(here, there) + self._prior_cost(there) - self._prior_cost(here) < 0:
                self._gained -= self._rise(here, there)
                here = there
            elif -slope @ step / 2 < 2 * settled:  # what is left is the error of the draws
                return here, True
            else:
                radius = self._length(step) / 2
        return here, False

    def evidence(self, here: _Point) -> float:
        """The log marginal likelihood over that of constant terms, by Laplace's approximation."""
        volumes = [
            len(one.entries) * np.log1p(one.information * one.seen * one.variance).sum()
            for one in self.priors
        ]
        return self._gained - self._prior_cost(here) - float(np.sum(volumes)) / 2

    def in_its_better_sense(self, here: _Point) -> _Point:
        for field in self._fields:
            if field.is_vector:
                turned = reversed_state(here.state, field)
                if likelihood_gap(here.state, turned) < 0:
                    here = self.descend(self.at(turned))[0]
        return here

    def spread(self) -> Spread:
        """Draws from the posterior of the fields' coefficients."""
        open_ones = [prior for prior in self.priors if prior.variance]
        count = max(_SPREAD_DRAWS // len(open_ones), 1)
        along = [self._along(prior, self._directions(prior, count) / np.sqrt(count)) for prior in open_ones]
        edf = {
            field.name: sum(one.edf for one in self.priors if self._owners[one] is field)
            for field in self._fields
        }
        return Spread(along, edf)

    def _prior_cost(self, here: _Point) -> float:
        return float(
            sum(np.sum(one.pull(here.position) * here.position[one.entries]) for one in self.priors) / 2
        )

    def _along(self, prior: FieldPrior, directions: Floats) -> Tunable:
        field = self._owners[prior]
        return field.along(directions[:, self._entries[field.name]])

    def _directions(self, prior: FieldPrior, count: int, of_posterior: bool = True) -> Floats:
        """(count, size) random steps in one prior's entries."""
        normals = noise.normal(0, "directions", prior.entries.ravel(), np.arange(count))
        steps = np.zeros((count, self._size))
        for step, column in zip(steps, normals.T, strict=True):
            step[prior.entries] = prior.draw(column.reshape(prior.entries.shape), of_posterior)
        return steps

    def _slope(self, here: _Point) -> Floats:
        """With the priors, and without what may not move."""
        slope = here.gradient.copy()
        for prior in self.priors:
            slope[prior.entries] = slope[prior.entries] + prior.pull(here.position) if prior.variance else 0.0
        lower, upper = room(here.state, self._tunables, self._limits)
        slope[((lower > -1e-9) & (slope > 0)) | ((upper < 1e-9) & (slope < 0))] = 0.0
        return slope

    def _direction(self, slope: Floats, secants: list[tuple[Floats, Floats]]) -> Floats:
        """The two loops of L-BFGS."""
        rest = slope.copy()
        shares = []
        for step, change in reversed(secants):
            shares.append(step @ rest / (step @ change))
            rest -= shares[-1] * change
        direction = np.zeros_like(rest)
        free = slope[self._few] != 0
        direction[self._few[free]] = np.linalg.solve(
            self._information[np.ix_(free, free)], rest[self._few[free]]
        )
        for prior in self.priors:
            direction[prior.entries] = prior.solve(rest)
        for (step, change), share in zip(secants, reversed(shares), strict=True):
            direction += (share - change @ direction / (step @ change)) * step
        return direction

    def _length(self, step: Floats) -> float:
        of_fields = sum(prior.mean_square(step[prior.entries]) for prior in self.priors)
        return float(max(np.sqrt(of_fields), np.abs(step[self._few]).max() / 2))

    def _within(self, here: _Point, step: Floats, radius: float) -> Floats:
        shortened = step * min(1.0, radius / max(self._length(step), 1e-12))
        return np.clip(shortened, *room(here.state, self._tunables, self._limits))

    def _after(self, here: _Point, step: Floats) -> _Point:
        state = here.state
        theta = moved(state.theta, self._tunables, step[1:])
        return self.at(fit_at(state.problem, state.lam * float(np.exp(step[0])), theta, state))

    def _rise(self, here: _Point, there: _Point) -> float:
        """That of REML."""
        if np.isfinite(there.value - here.value):
            return there.value - here.value
        return float((here.gradient + there.gradient) @ (there.position - here.position) / 2)

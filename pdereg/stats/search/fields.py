"""Learning unknowns that vary in space, by REML with a roughness prior. All of it is collective.

A step needs one gradient, whose cost does not depend on the number of coefficients. The information that the optimiser
gets is that which `FieldPrior` approximates. It runs in rounds, between which the priors' variances move.
"""

from weakref import WeakKeyDictionary

import numpy as np

from pdereg.base import noise, progress
from pdereg.base.arrays import Floats
from pdereg.smoother import Tunable
from pdereg.stats.fits import finished_fit, fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.field_prior import FieldPrior
from pdereg.stats.search.gradients import Evaluation
from pdereg.stats.search.lam import roughly_best_lam
from pdereg.stats.search.limits import joint_limits
from pdereg.stats.search.optimiser import Objective, minimise
from pdereg.stats.search.reml import Reml, average_information
from pdereg.stats.search.request import Choice, Request, Spread
from pdereg.stats.search.space import Space, reversed_in

_MOST_ROUNDS = 12
_STEPS = 5  # in a round
_LEAST_EVIDENCE = 2.5  # in the log-likelihood, under which a term stays constant
_SETTLED = 0.3  # the gain that a step still promises, and so much again for every 30 degrees of freedom
_FIRST_VARIANCE = 0.3
_DRAWS = ((10_000, 32), (40_000, 16))  # up to so many coefficients
_FEWEST_DRAWS = 8
_PROBES = 4
_POWER_STEPS = 8
_SPREAD_DRAWS = 24
_CALM = 0.5  # a transport's coordinate, under which it is as good as 0


def learn_fields(constant: Choice, request: Request) -> Choice:
    """From the fit whose fields are 0, which is kept unless the data speak against it."""
    progress.stage("Learning how the PDE varies")
    first = constant.state
    starts = [first]
    for one in request.left_open(first.problem.smoother.tunables):
        # A constant transport sets the sense everywhere, and one that turns round has to grow out of none.
        if one.is_vector and one.role != "field" and np.linalg.norm(first.theta[one.name]) > _CALM:
            state = fit_at(first.problem, first.lam, first.theta | {one.name: one.start})
            starts.append(state if request.lams is not None else roughly_best_lam(state))
    tunables = first.problem.smoother.tunables
    theta = request.first_theta(tunables)
    if request.start and any(
        theta[one.name].any() for one in request.left_open(tunables) if one.role == "field"
    ):
        starts = [fit_at(first.problem, request.start.lam, theta)]
    evidence, best = max(
        (_learnt_from(start, constant, request) for start in starts), key=lambda pair: pair[0]
    )
    return best if evidence > _LEAST_EVIDENCE else constant


def _learnt_from(start: State, constant: Choice, request: Request) -> tuple[float, Choice]:
    """The fit, after its evidence against the `constant` one."""
    search = _Search(start, request)
    search.measure(start)
    here = search.off_the_saddle(start)
    search.open_priors(here)
    if not any(prior.variance for prior in search.priors):
        return 0.0, constant
    for _ in range(_MOST_ROUNDS):
        here, is_level = search.descend(here)
        search.measure(here)
        if is_converged := search.adapt(here) and is_level:
            break
    evidence = search.evidence(here) - (
        0.0 if start is constant.state else search.reml.gap(constant.state, start)
    )
    here = finished_fit(search.in_its_better_sense(here))
    return evidence, Choice(here, converged=is_converged, moving=constant.moving, spread=search.spread())


class _Search:
    """Its vectors are those of a `Space`."""

    def __init__(self, start: State, request: Request) -> None:
        problem = start.problem
        smoother = problem.smoother
        self._tunables = tunables = request.left_open(smoother.tunables)
        limits = joint_limits(problem, start.theta) if request.lams is None else (start.lam, start.lam)
        self._space = Space(start, tunables, limits, moves_family=True)
        draws = next((draws for size, draws in _DRAWS if smoother.coefficients.count <= size), _FEWEST_DRAWS)
        draws = _FEWEST_DRAWS if request.is_pilot else draws
        self.reml = Reml(tunables, request.has_priors, draws)
        self._known: WeakKeyDictionary[State, Evaluation] = WeakKeyDictionary()
        self._plain = [one for one in tunables if one.role != "field"]
        self._fields = [one for one in tunables if one.role == "field"]
        ends = np.cumsum([1, *(len(one.start) for one in tunables)])
        self._entries = {one.name: np.arange(*ends[k : k + 2]) for k, one in enumerate(tunables)}
        self._owners: dict[FieldPrior, Tunable] = {}
        for field in self._fields:
            assert field.spectrum is not None
            gram = smoother.scales.field_gram(start.last.setting.weights, field)
            entries = self._entries[field.name].reshape(len(field.groups), -1)
            for group in dict.fromkeys(field.groups):
                own = entries[np.array(field.groups) == group]
                self._owners[FieldPrior.of(problem.rows, own, field.spectrum, gram)] = field
        self.priors = list(self._owners)
        self._gained = 0.0

    def measure(self, state: State) -> None:
        """The information on λ and the constants, and that on each field along a few directions."""
        few = np.flatnonzero(~self._space.in_fields)
        probes = {prior: self._directions(prior, _PROBES, of_posterior=False) for prior in self.priors}
        # The family's entries come last, after those of the directions.
        along = np.arange(len(probes) * _PROBES) + 1 + sum(len(one.start) for one in self._plain)
        others = np.delete(np.arange(len(few) + len(along)), along)
        wanted = [*self._plain, *(self._along(prior, directions) for prior, directions in probes.items())]
        information = average_information(state, wanted)
        self._of_few = information[np.ix_(others, others)] + 0.1 * np.eye(len(few))
        of_fields = np.diag(information)[along].reshape(-1, _PROBES)
        for (prior, directions), found in zip(probes.items(), of_fields, strict=True):
            size = sum(prior.mean_square(one[prior.entries]) for one in directions)
            prior.information = max(float(found.sum() / size), 1e-3)

    def off_the_saddle(self, here: State) -> State:
        """A transport and its reverse fit almost alike, so at 0 there is no slope. The curvature shows the way."""
        for prior, field in self._owners.items():
            evidence = self._best_variance(prior, here)[1]
            is_calm = np.linalg.norm(here.theta[field.name.removeprefix("field of ")]) <= _CALM
            has_slope = evidence > 4 * _LEAST_EVIDENCE and (
                here.problem.smoother.prior.has_time or not is_calm
            )
            if has_slope or not field.is_vector:
                continue
            step = self._directions(prior, 1, of_posterior=False)[0]
            at_start = self._likelihood(here)
            for _ in range(_POWER_STEPS):
                step /= np.sqrt(prior.mean_square(step[prior.entries]))
                there = self._likelihood(self._space.after(here, step))
                push = (at_start.gradient - there.gradient)[prior.entries] * np.sqrt(prior.spectrum)
                step[prior.entries] += push / np.sqrt(prior.mean_square(push))
            step /= np.sqrt(prior.mean_square(step[prior.entries]))
            here = self._space.after(here, step)
            there = self._likelihood(here)
            by_slopes = (at_start.gradient + there.gradient) @ step / 2
            self._gained -= there.value - at_start.value if np.isfinite(there.value) else by_slopes
            prior.variance = 1.0
            self.measure(here)
        return here

    def open_priors(self, here: State) -> None:
        """A score test, at half the evidence that will be asked in the end."""
        for prior in self.priors:
            variance, evidence = self._best_variance(prior, here)
            if not prior.variance and evidence > _LEAST_EVIDENCE / 2:
                prior.variance = min(variance, _FIRST_VARIANCE)

    def adapt(self, here: State) -> bool:
        """Move the variances, and say whether they had settled."""
        before = [prior.edf for prior in self.priors]
        for prior in self.priors:
            variance, evidence = self._best_variance(prior, here)
            if prior.variance:
                prior.move_towards(variance)
            elif evidence > _LEAST_EVIDENCE:
                prior.variance = min(variance, _FIRST_VARIANCE)
        return all(
            abs(prior.edf - edf) < 0.12 * (edf + 5) for prior, edf in zip(self.priors, before, strict=True)
        )

    def descend(self, here: State) -> tuple[State, bool]:
        """A few steps at the present variances, and whether they reached level ground."""
        information = np.zeros((self._space.size,) * 2)
        information[np.ix_(~self._space.in_fields, ~self._space.in_fields)] = self._of_few
        for prior in self.priors:
            for entries in prior.entries:
                information[np.ix_(entries, entries)] = prior.precision

        def with_priors(state: State) -> Evaluation:
            found = self._likelihood(state)
            gradient = found.gradient.copy()
            for prior in self.priors:
                gradient[prior.entries] += prior.pull(self._position(state))
            return Evaluation(found.value + self._prior_cost(state), gradient, information=information)

        settled = _SETTLED * (1 + sum(prior.edf for prior in self.priors) / 30)
        end = minimise(
            Objective(with_priors, settled, draws=self.reml.draws, most_steps=_STEPS), here, self._space
        )
        self._gained += end.gained + self._prior_cost(end.state) - self._prior_cost(here)
        return end.state, end.left < 2 * settled

    def evidence(self, here: State) -> float:
        """The log marginal likelihood over that of constant terms, by Laplace's approximation."""
        volumes = [
            len(one.entries) * np.log1p(one.information * one.seen * one.variance).sum()
            for one in self.priors
        ]
        return self._gained - self._prior_cost(here) - float(np.sum(volumes)) / 2

    def in_its_better_sense(self, here: State) -> State:
        for vector in (field for field in self._fields if field.is_vector):
            turned = fit_at(here.problem, here.lam, reversed_in(here.theta, vector), here)
            if self.reml.gap(here, turned) < 0:
                here = self.descend(turned)[0]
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

    def _likelihood(self, state: State) -> Evaluation:
        if state not in self._known:
            self._known[state] = self.reml.sloped(state)
        return self._known[state]

    def _position(self, state: State) -> Floats:
        return np.concatenate([np.log([state.lam]), *(state.theta[one.name] for one in self._tunables)])

    def _best_variance(self, prior: FieldPrior, state: State) -> tuple[float, float]:
        return prior.best_variance(self._position(state), self._likelihood(state).gradient)

    def _prior_cost(self, state: State) -> float:
        position = self._position(state)
        return float(sum(np.sum(one.pull(position) * position[one.entries]) for one in self.priors) / 2)

    def _along(self, prior: FieldPrior, directions: Floats) -> Tunable:
        field = self._owners[prior]
        return field.along(directions[:, self._entries[field.name]])

    def _directions(self, prior: FieldPrior, count: int, of_posterior: bool = True) -> Floats:
        """(count, size) random steps in one prior's entries."""
        normals = noise.normal(0, "directions", prior.entries.ravel(), np.arange(count))
        steps = np.zeros((count, self._space.size))
        for step, column in zip(steps, normals.T, strict=True):
            step[prior.entries] = prior.draw(column.reshape(prior.entries.shape), of_posterior)
        return steps

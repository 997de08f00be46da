"""The one judge of default fits: the likelihood, checked by rows that are left out in blocks. Collective.

The likelihood takes the errors to be independent. Those that neighbours share look to it like detail of the field,
until whole blocks are left out. So that check runs where the fit has detail that only close rows vouch for.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.base.spelling import option
from pdereg.smoother import has_scales
from pdereg.stats.checks.of_range import swing_of
from pdereg.stats.checks.of_search import outnumbers_its_events
from pdereg.stats.families.family import Family
from pdereg.stats.fits import fit_at
from pdereg.stats.folds import Folds, distinct_labels
from pdereg.stats.search.choose import choose
from pdereg.stats.search.held_out import FOLDS, HeldOut, best_lam, folds_for, smoother_theta
from pdereg.stats.search.limits import is_explained_exactly, lam_limits, typical_weights
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request, Start
from pdereg.stats.survey import Survey

_STEP_COST = 0.5  # of log-likelihood, besides a unit for each parameter, as in Akaike's criterion
_RESOLVED = 0.8  # edf over the number of evenly spread rows that would leave the same gaps
_SWING = 0.5  # of what `check_range` allows
_SURE = 1.5  # standard errors, by which left-out rows must speak for another model
_FEW_UNITS = 10  # are left out one by one, or the verdict would hang on how they were dealt
_MISCALIBRATED = 1.25  # the left-out rows' squared error over its forecast; 95% intervals then cover 92%


@dataclass(frozen=True, eq=False)
class Contender[T]:
    """A fit, and what it is `about`, whose text names it in a reason."""

    choice: Choice
    about: T


@dataclass(frozen=True, eq=False)
class Verdict[T]:
    """The best contender, and what the left-out rows made of it.

    Attributes:
        raised: The λ and θ that they put in place of REML's.
        reason: Why they overruled the likelihood.
        errors: If they are Gaussian and in no groups, their mean squared error and the mean of their variances.
    """

    best: Contender[T]
    raised: Start | None = None
    reason: str = ""
    errors: tuple[float, float] | None = None

    def applied_to(self, choice: Choice) -> Choice:
        """`choice` is the fit that came of it, on any mesh. Its variances get the size that those rows showed."""
        choice = replace(choice, criterion="cv" if self.raised else choice.criterion, reason=self.reason)
        if self.errors is None:
            return choice
        squared_error, variance = self.errors
        scale = (choice if self.raised else self.best.choice).scale
        if not self.raised and squared_error < _MISCALIBRATED * scale * (1 + variance):
            return choice
        return replace(choice, inflation=max((squared_error / scale - 1) / variance, 1.0))

    def carried_out(self, request: Request, survey: Survey) -> Choice:
        """On the best contender's own mesh."""
        choice = self.best.choice
        if self.raised:
            settled = choose(
                choice.state.problem, replace(request, start=self.raised, is_settled=True), survey
            )
            choice = replace(settled, spread=choice.spread)
        return self.applied_to(choice)


class Judge[T]:
    """Keeps the `best` fit so far, and every one that is better than the fit it grew from."""

    def __init__(self, first: Contender[T], survey: Survey) -> None:
        self.best = first
        self._survey = _with_usable_groups(survey)
        self._costs = {first: 0.0}
        self._scores: dict[Contender[T], float] = {}
        self._held_out: dict[Contender[T], HeldOut] = {}

    def to_beat(self, parent: Contender[T], parameters: int) -> float:
        """The score under which a fit with so many more parameters than the `parent` would be the best."""
        return self._total(self.best) - self._costs[parent] - parameters - _STEP_COST

    def consider(self, trial: Contender[T], parent: Contender[T], parameters: int) -> None:
        self._costs[trial] = self._costs[parent] + parameters + _STEP_COST
        if self._is_better(trial, self.best):
            self.best = trial
        elif parent is self.best or not self._is_better(trial, parent):
            for known in (self._costs, self._scores, self._held_out):
                known.pop(trial, None)

    def verdict(self) -> Verdict[T]:
        """The best, unless another fit or a larger λ predicts left-out blocks clearly better."""
        best = self.best
        if not _needs_checking(best.choice, self._survey):
            return Verdict(best)
        progress.stage("Checking the fit by cross-validation")
        reasons = []
        rival = min(self._costs, key=lambda one: self._survey.rows.sum(self._losses(one)))
        gain, score = self._gain(self._losses(best), self._losses(rival))
        if rival is not best and score > _SURE:
            reasons.append(f"it {self._merit(gain)} than a fit with {best.about}")
            best = rival
        try:
            raised, reason = self._with_larger_lam(best)
        except ConvergenceError:  # some fold cannot be fitted at any λ, so the folds say nothing
            return Verdict(self.best)
        reason = "; then ".join(filter(None, [*reasons, reason]))
        return Verdict(best, raised, reason, self._mean_errors(best, raised))

    def _with_larger_lam(self, best: Contender[T]) -> tuple[Start | None, str]:
        state = best.choice.state
        problem = state.problem
        held_out = self._held_out[best]
        lam = best_lam(held_out, problem, state.theta, above=state.lam)
        if lam <= state.lam:
            return None, ""

        def at(lam: float) -> Start:
            return Start(lam, smoother_theta(problem, state.theta, lam / state.lam))

        name, survey, losses = best.choice.criterion.upper(), self._survey, self._losses(best)
        has_gaps = _resolves_less_than_the_gaps(best.choice, survey)
        # A field with a range returns to its mean in the gaps, so only chance makes it lose to that.
        is_rangeless = (problem.smoother.free_terms < problem.smoother.prior.field_count).any()
        is_doubtful = (has_gaps and is_rangeless) or outnumbers_its_events(best.choice)
        of_flat = held_out.loss(*at(lam_limits(problem, state.theta)[1]))
        layout = f"the rows lie in clusters, along lines or around gaps ({survey}), and " if has_gaps else ""
        if is_doubtful and problem.rows.sum(losses) > of_flat:
            reason = f"{name}'s fit predicts left-out {self._folds.noun}s no better than a flat field"
            return at(lam), layout + reason
        swing = swing_of(state, _SWING)
        if swing.excess > 1 >= swing_of(fit_at(problem, *at(lam)), 1.0).excess:
            return at(lam), f"with {name}'s λ {swing}"
        gain, score = self._gain(losses, held_out.losses(*at(lam)))
        if not score > 1:
            return None, ""
        # James and Stein's share of the way: none for a saving that is chance, and all for a certain one.
        share = 1 - score**-2
        reason = f"a larger λ than {name}'s {self._merit(gain)}"
        return at(state.lam * (lam / state.lam) ** share), layout + reason

    def _mean_errors(self, best: Contender[T], raised: Start | None) -> tuple[float, float] | None:
        state = best.choice.state
        if not state.problem.is_linear or self._survey.labels is not None:  # groups have their design effect
            return None
        held_out, rows, emphasis = self._held_out[best], state.problem.rows, self._folds.emphasis
        lam, theta = raised or (state.lam, state.theta)
        variance = rows.sum(emphasis * state.problem.weights * held_out.variances(lam, theta))
        return held_out.loss(lam, theta) / rows.sum(emphasis), variance / rows.sum(emphasis)

    def _gain(self, losses: Floats, better: Floats) -> tuple[float, float]:
        return self._folds.gain(self._survey.rows, losses, better)

    def _merit(self, gain: float) -> str:
        return f"predicts left-out {self._folds.noun}s with {gain:.{int(gain < 0.1)}%} less deviance"

    def _is_better(self, trial: Contender[T], other: Contender[T]) -> bool:
        if np.isfinite(self._total(trial) + self._total(other)):
            return self._total(trial) < self._total(other)
        return self._gain(self._losses(other), self._losses(trial))[1] > _SURE

    def _total(self, one: Contender[T]) -> float:
        if one not in self._scores:
            self._scores[one] = comparable_score(one.choice)
        return self._scores[one] + self._costs[one]

    def _losses(self, one: Contender[T]) -> Floats:
        state = one.choice.state
        if one not in self._held_out:
            self._held_out[one] = HeldOut(state.problem, self._folds, judge=self._family, whole=state)
        return self._held_out[one].losses(state.lam, state.theta)

    @cached_property
    def _folds(self) -> Folds:
        folds = folds_for(self._survey, self.best.choice.state.problem.seed, prefer_chains=True)
        return replace(folds, count=folds.units, fold=folds.unit) if folds.units <= _FEW_UNITS else folds

    @cached_property
    def _family(self) -> Family:
        """One dispersion judges all."""
        return self.best.choice.state.problem.family


def comparable_score(choice: Choice) -> float:
    """That of the default's criterion; infinite without a determinant, or where wild rows would decide it."""
    problem = choice.state.problem
    if not problem.smoother.solver.has_determinant or problem.family.is_robust:
        return np.inf
    return (
        choice.score
        if np.isfinite(choice.score)
        else Reml(problem.smoother.tunables, True).value(choice.state)
    )


def checked(choice: Choice, request: Request, survey: Survey) -> Choice:
    """A lone fit after the check. If its criterion was asked for by name, it only gets a doubt."""
    smoother = choice.state.problem.smoother
    lone = Contender(choice, "")
    if request.has_priors:
        return Judge(lone, survey).verdict().carried_out(request, survey)
    # A wild field has a warning of its own, and a tension or a second scale is itself a remedy.
    if (
        request.lams is not None
        or has_scales(smoother.prior)
        or not _resolves_less_than_the_gaps(choice, survey)
    ):
        return choice
    if not (reason := Judge(lone, survey).verdict().reason):
        return choice
    remedy = f"Use the default {option('lam', 'auto')}, or {option('lam', 'cv')}"
    return replace(
        choice, doubt=f"{choice.criterion.upper()} misleads here: {reason}. {remedy}. {choice.doubt}".strip()
    )


def _with_usable_groups(survey: Survey) -> Survey:
    """The errors of a handful of groups cannot be told from the field, which leaving one out would only flatten."""
    if survey.labels is None or len(distinct_labels(survey.rows, survey.labels)) >= FOLDS:
        return survey
    return replace(survey, labels=None)


def _needs_checking(choice: Choice, survey: Survey) -> bool:
    problem = choice.state.problem
    if choice.criterion == "cv" or not problem.family.has_residuals or is_explained_exactly(problem):
        return False
    if survey.labels is not None or outnumbers_its_events(choice):
        return True
    return _resolves_less_than_the_gaps(choice, survey) or swing_of(choice.state, _SWING).excess > _SWING


def _resolves_less_than_the_gaps(choice: Choice, survey: Survey) -> bool:
    """Whether the fit has detail that close rows vouch for, but that says nothing across the gaps."""
    if not survey.is_clustered:
        return False
    state = choice.state
    problem = state.problem
    modes = _RESOLVED * survey.even_count
    # edf also counts the changes in time and the other terms. Only λ itself says what is resolved in space.
    is_fine_in_space = state.lam < problem.smoother.scales.lam_for(
        typical_weights(problem), state.theta, modes
    )
    counts_more = problem.smoother.prior.has_time or len(problem.smoother.prior.names) > 1
    return choice.edf - problem.unpenalised > modes and (is_fine_in_space or not counts_more)

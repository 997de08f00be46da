"""Which recipe the data support: by the likelihood, checked by spatial cross-validation. Collective."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdereg.automatic.candidates import Recipe
from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.estimation.estimate import Estimation
from pdereg.geometry.meshed import term_dim
from pdereg.stats.dispersion import variance_change
from pdereg.stats.families import Family
from pdereg.stats.folds import Folds
from pdereg.stats.likelihood import log_likelihood
from pdereg.stats.problem import Problem
from pdereg.stats.robust_families import Robust
from pdereg.stats.search.auto import is_clear, is_clustered
from pdereg.stats.search.held_out import HeldOut, folds_for, vertex_of
from pdereg.stats.search.limits import is_explained_exactly

_SURE = 1.5  # standard errors, by which held-out rows must speak for a richer model that has no likelihood
_CERTAIN = 2.5  # and for a fit that the likelihood likes less, however little it gains
_STEP = 10.0  # between the λ that are scanned
_MOST_STEPS = 6
_NEAR_CEILING = np.log(2.0)  # a length of under one and a half cells

type Attempt = Callable[[Recipe, Estimation | None, float], Estimation]
"""Fits a recipe by REML, from an earlier fit if there is one. It may give up on a score that it cannot beat."""


@dataclass(frozen=True, eq=False)
class Selected:
    """A trial fit, and what cross-validation made of it.

    Attributes:
        lam: The λ that it put in place of REML's.
        reason: Why it overruled the likelihood.
        held_out: The mean squared error of Gaussian rows that were left out, and the mean of their variances.
    """

    recipe: Recipe
    estimation: Estimation
    lam: float | None = None
    reason: str = ""
    held_out: tuple[float, float] | None = None


def select(attempt: Attempt, first: Selected) -> Selected:
    """Add to the `first` fit, of a plain Matérn field, step by step what gains more than its parameters cost."""
    plain = first.recipe
    domain = first.estimation.plan.penalty.basis.domain
    problem = first.estimation.state.problem
    if is_explained_exactly(problem):
        return first
    judge = _Judge(attempt, first)
    if _may_be_overdispersed(problem):
        judge.consider(first, 1, is_overdispersed=True)
    # On a surface other than the globe, no constant tensor means the same everywhere.
    dim = term_dim(domain)
    entries = dim * (dim + 1) // 2 - 1 if dim == domain.cell_dim else 0
    if entries and not plain.is_anisotropic:
        judge.consider(judge.best, entries, is_anisotropic=True)
    simple = judge.best
    judge.consider(simple, 2 + entries * simple.recipe.is_anisotropic, has_second_scale=True)
    judge.consider(simple, 1, has_tension=True)
    # The finest scale decided the shape of a lone field, and the longer one may have another.
    if entries and judge.best.recipe.has_second_scale and not simple.recipe.is_anisotropic:
        judge.consider(judge.best, 2 * entries, is_anisotropic=True)
    return judge.checked() if is_clustered(first.estimation.survey) else judge.best


class _Judge:
    """Keeps the `best` fit so far, and every one that is better than the fit it grew from."""

    def __init__(self, attempt: Attempt, first: Selected) -> None:
        self._attempt = attempt
        self.best = first
        self._costs = {first: 0.0}
        self._held_out: dict[Selected, HeldOut] = {}

    def consider(self, parent: Selected, parameters: int, **addition: bool) -> None:
        """As in Akaike's criterion, each parameter must gain a unit of log-likelihood, and the step half a unit."""
        recipe = replace(parent.recipe, **addition)
        cost = self._costs[parent] + parameters + 0.5
        # A Poisson fit that has followed the noise is no place to start looking for that noise.
        earlier = None if "is_overdispersed" in addition else parent.estimation
        with suppress(ConvergenceError):
            to_beat = self._total(self.best) - cost + (_left_out(earlier) if earlier else 0.0)
            trial = Selected(recipe, self._attempt(recipe, earlier, to_beat))
            if _mimics_noise(trial):
                return
            self._costs[trial] = cost
            if self._is_better(trial, self.best):
                self.best = trial
            elif parent is self.best or not self._is_better(trial, parent):
                del self._costs[trial]
                self._held_out.pop(trial, None)

    def checked(self) -> Selected:
        """The best, unless another fit or a larger λ predicts left-out blocks clearly better."""
        progress.stage("Checking the choice by cross-validation")
        best = self.best
        rows = best.estimation.survey.rows
        # Overdispersion is in the noise, which predictions of the mean cannot judge.
        rivals = [one for one in self._costs if one.recipe.is_overdispersed == best.recipe.is_overdispersed]
        rival = min(rivals, key=lambda one: rows.sum(self._losses(one)))
        gain, score = self._held_out[best].gain(self._losses(best), self._losses(rival))
        if rival is not best and (_is_convincing(gain, score) or score > _CERTAIN):
            best = replace(rival, reason=f"it {self._merit(gain)} than a fit with {best.recipe}")
            self._held_out[best] = self._held_out[rival]
        held_out = self._held_out[best]
        best = self._with_larger_lam(best) or best
        return replace(best, held_out=self._mean_errors(best, held_out))

    def _mean_errors(self, best: Selected, held_out: HeldOut) -> tuple[float, float] | None:
        state = best.estimation.state
        if not state.problem.is_linear:
            return None
        lam = best.lam or state.lam
        rows = state.problem.rows
        emphasis = self._folds.emphasis
        variance = rows.sum(emphasis * state.problem.weights * held_out.variances(lam, state.theta))
        return held_out.loss(lam, state.theta) / rows.sum(emphasis), variance / rows.sum(emphasis)

    def _with_larger_lam(self, best: Selected) -> Selected | None:
        """Errors that neighbours share look like detail of the field, until whole blocks are left out."""
        state = best.estimation.state
        held_out = self._held_out[best]
        losses: dict[float, float] = {}
        for lam in (state.lam * _STEP ** np.arange(_MOST_STEPS + 1)).tolist():
            losses[lam] = held_out.loss(lam, state.theta)
            if losses[lam] > min(losses.values()):
                break
        lam = min(losses, key=losses.__getitem__)
        if lam == state.lam:
            return None
        lam = vertex_of(losses, lam)
        gain, score = held_out.gain(self._losses(best), held_out.losses(lam, state.theta))
        if not _is_convincing(gain, score):
            return None
        reason = f"a larger λ than REML's {self._merit(gain)}"
        return replace(best, lam=lam, reason=f"{best.reason}; then {reason}" if best.reason else reason)

    def _merit(self, gain: float) -> str:
        return f"predicts left-out {self._folds.noun}s with {gain:.0%} less deviance"

    def _is_better(self, trial: Selected, other: Selected) -> bool:
        is_new_family = trial.recipe.is_overdispersed != other.recipe.is_overdispersed
        if is_new_family and not _is_overdispersed(trial.estimation):
            return False
        if np.isfinite(self._total(trial) + self._total(other)):
            return self._total(trial) < self._total(other)
        if is_new_family:
            return True
        losses = (self._losses(other), self._losses(trial))
        return self._held_out[trial].gain(*losses)[1] > _SURE

    def _total(self, one: Selected) -> float:
        """Infinite without a determinant, or without a likelihood that can be compared."""
        if not one.estimation.smoother.has_determinant or isinstance(one.estimation.plan.family, Robust):
            return np.inf
        return one.estimation.choice.score - _left_out(one.estimation) + self._costs[one]

    def _losses(self, one: Selected) -> Floats:
        state = one.estimation.state
        if one not in self._held_out:
            self._held_out[one] = HeldOut(state.problem, self._folds, judge=self._family, whole=state)
        return self._held_out[one].losses(state.lam, state.theta)

    @cached_property
    def _folds(self) -> Folds:
        estimation = self.best.estimation
        return folds_for(estimation.survey, estimation.plan.seed, prefer_chains=True)

    @cached_property
    def _family(self) -> Family:
        """One α judges all."""
        return self.best.estimation.state.problem.family


def _is_convincing(gain: float, score: float) -> bool:
    """A field with a range does not run wild, so a large gain that one or two blocks make is chance."""
    return is_clear(gain, score) and score > 1


def _mimics_noise(trial: Selected) -> bool:
    """Under a log link, noise in the field leaves the predicted means too low. The family's dispersion does not."""
    estimation = trial.estimation
    if not estimation.smoother.has_scales or estimation.state.problem.family.link != "log":
        return False
    ceilings = estimation.plan.request.ceilings
    return any(estimation.state.theta[name] > ceiling - _NEAR_CEILING for name, ceiling in ceilings.items())


def _left_out(estimation: Estimation) -> float:
    """What REML's score leaves out of the log-likelihood for one family, and would not for its rival."""
    state = estimation.state
    problem = state.problem
    if problem.family.name == "poisson":  # the saturated log-likelihood
        return log_likelihood(problem, state.eta, None) + state.deviance / 2
    if problem.family.name == "quasibinomial":  # what is left of its scale's maximum
        count = problem.rows.count - problem.unpenalised
        return count / 2 * (np.log(count) - 1)
    return 0.0


def _may_be_overdispersed(problem: Problem) -> bool:
    """Whole counts may be, and proportions of several trials."""
    if problem.family.name == "poisson":
        return not problem.rows.sum(problem.y % 1)
    return problem.family.name == "binomial" and problem.rows.sum(problem.y % 1 > 0) > 0


def _is_overdispersed(estimation: Estimation) -> bool:
    """Whether the family's α or scale raises the typical variance by a tenth."""
    if estimation.state.problem.family.has_alpha:
        return variance_change(estimation.state, 0.0) > 0.1
    return estimation.sigma2 > 1.1

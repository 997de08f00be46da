"""Which structure the data support: by the likelihood, checked by spatial cross-validation. Collective."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdereg.automatic.structure import Structure
from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.estimation.estimate import Estimation
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.meshed import MeshedDomain
from pdereg.stats.families import Family
from pdereg.stats.folds import Folds
from pdereg.stats.search.auto import is_clear, is_clustered
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import is_explained_exactly

_SURE = 1.5  # standard errors, by which held-out rows must speak for a richer model that has no likelihood
_PROBED = 10.0  # the factor on λ that shows whether a scan is worth its cost

type Attempt = Callable[[Structure, Estimation | None, float], Estimation]
"""Fits a structure by REML, from an earlier fit if there is one. It may give up on a score it cannot beat."""


@dataclass(frozen=True, eq=False)
class Selected:
    """`lam` is the one that cross-validation put in place of REML's, and `reason` why it overruled that."""

    structure: Structure
    estimation: Estimation
    lam: float | None = None
    reason: str = ""


def select(attempt: Attempt, domain: MeshedDomain) -> Selected:
    """Add anisotropy, and then a second scale or a tension, while each gains more than its parameters cost."""
    plain = Structure(is_anisotropic=aspect_tensor(domain) is not None)
    best = Selected(plain, attempt(plain, None, np.inf))
    if is_explained_exactly(best.estimation.state.problem):
        return best
    judge = _Judge(attempt, best)
    # On a surface no constant tensor means the same everywhere.
    entries = domain.dim * (domain.dim + 1) // 2 - 1 if domain.dim == domain.cell_dim else 0
    if entries and not plain.is_anisotropic:
        judge.consider(replace(plain, is_anisotropic=True), judge.best, entries)
    simple = judge.best
    shapes = entries * simple.structure.is_anisotropic
    judge.consider(replace(simple.structure, has_second_scale=True), simple, 2 + shapes)
    judge.consider(replace(simple.structure, has_tension=True), simple, 1)
    if entries and judge.best is not simple and not simple.structure.is_anisotropic:
        rich = judge.best
        judge.consider(replace(rich.structure, is_anisotropic=True), rich, entries * len(rich.structure.pdes))
    return judge.checked() if is_clustered(best.estimation.survey) else judge.best


class _Judge:
    """Keeps the `best` fit so far, and every one that was better than the fit it grew from."""

    def __init__(self, attempt: Attempt, first: Selected) -> None:
        self._attempt = attempt
        self.best = first
        self._costs = {first: 0.0}
        self._held_out: dict[Selected, HeldOut] = {}

    def consider(self, structure: Structure, parent: Selected, parameters: int) -> None:
        """As in Akaike's criterion, each parameter must gain a unit of log-likelihood, and the step half a unit."""
        cost = self._costs[parent] + parameters + 0.5
        with suppress(ConvergenceError):
            estimation = self._attempt(structure, parent.estimation, self._total(self.best) - cost)
            trial = Selected(structure, estimation)
            self._costs[trial] = cost
            if self._is_better(trial):
                self.best = trial
            else:
                del self._costs[trial]

    def checked(self) -> Selected:
        """The best, unless a simpler fit or a larger λ predicts left-out blocks clearly better."""
        progress.stage("Checking the choice by cross-validation")
        best = self.best
        noun = self._folds.noun
        rival = min(self._costs, key=lambda one: self._folds_total(self._losses(one)))
        gain, score = self._held_out[best].gain(self._losses(best), self._losses(rival))
        reason = ""
        if rival is not best and is_clear(gain, score):
            reason = f"{rival.structure} predicts left-out {noun}s with {gain:.0%} less deviance than {best.structure}"
            best = rival
        state = best.estimation.state
        held_out = self._held_out[best]
        if held_out.loss(_PROBED * state.lam, state.theta) < held_out.loss(state.lam, state.theta):
            lam = best_lam(held_out, state.problem, state.theta, least=state.lam)
            gain, score = held_out.gain(self._losses(best), held_out.losses(lam, state.theta))
            if lam > state.lam and is_clear(gain, score):
                larger = f"a larger λ than REML's predicts left-out {noun}s with {gain:.0%} less deviance"
                return replace(best, lam=lam, reason=f"{reason}; then {larger}" if reason else larger)
        return replace(best, reason=reason)

    def _is_better(self, trial: Selected) -> bool:
        if trial.estimation.smoother.has_determinant and self.best.estimation.smoother.has_determinant:
            return self._total(trial) < self._total(self.best)
        losses = (self._losses(self.best), self._losses(trial))
        return self._held_out[trial].gain(*losses)[1] > _SURE

    def _total(self, one: Selected) -> float:
        return (
            one.estimation.choice.score + self._costs[one]
            if one.estimation.smoother.has_determinant
            else np.inf
        )

    def _losses(self, one: Selected) -> Floats:
        state = one.estimation.state
        if one not in self._held_out:
            self._held_out[one] = HeldOut(state.problem, self._folds, judge=self._family)
        return self._held_out[one].losses(state.lam, state.theta)

    def _folds_total(self, losses: Floats) -> float:
        return float(self.best.estimation.survey.rows.sum(losses))

    @cached_property
    def _folds(self) -> Folds:
        estimation = self.best.estimation
        return folds_for(estimation.survey, estimation.plan.seed, prefer_chains=True)

    @cached_property
    def _family(self) -> Family:
        """One α judges all."""
        return next(iter(self._costs)).estimation.state.problem.family

"""Predicting rows from the others: one at a time, or by fitting again without each fold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from pdereg.base import html
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError, warn
from pdereg.base.rows import Rows
from pdereg.estimation.estimate import estimate
from pdereg.estimation.estimation import Estimation, warn_of
from pdereg.inputs.groups import read_labels
from pdereg.stats.checks.examine import convergence_findings
from pdereg.stats.folds import Folds, grouped_folds, random_folds, spatial_folds
from pdereg.stats.problem import Problem
from pdereg.stats.search.request import Request


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each row's prediction from the fit without its fold. The arrays are aligned with the input rows.

    Attributes:
        predicted, residuals: On the response scale; NaN for a row that was not fitted or cannot be predicted.
        folds: Each row's fold, or −1.
        rmse, mean_deviance: Over the predicted rows, with the fit's weights.
    """

    predicted: Floats
    residuals: Floats
    folds: Integers
    rmse: float
    mean_deviance: float

    def __repr__(self) -> str:
        return f"<CrossValidation: RMSE {self.rmse:.4g}, mean deviance {self.mean_deviance:.4g}>"

    def _repr_html_(self) -> str:
        rows = [("RMSE", f"{self.rmse:.5g}"), ("Mean deviance", f"{self.mean_deviance:.5g}")]
        return html.block("Cross-validation", html.facts(rows))


def leave_one_out(estimation: Estimation) -> Floats:
    """See `Fit.loo`. Collective."""
    state = estimation.state
    problem = state.problem
    observations = estimation.observations
    if problem.family.has_kink:
        raise InputError("A quantile's fit has no formula for leaving a row out. Use cross_validate().")
    leverage = problem.traces.leverages(state.regression)
    alone = leverage > 1 - 1e-11
    if listed := problem.rows.describe(alone, observations.inputs.rows.indices[observations.kept]):
        warn(f"The other rows say nothing about {listed} (an island or a level of its own). They are NaN.")
    odds = leverage / np.where(alone, np.nan, 1 - leverage)
    change = odds * state.score / state.regression.setting.weights
    return observations.aligned(estimation.as_observed.y - problem.family.mean(state.eta - change))


def cross_validate(full: Estimation, folds: int, groups: Any, seed: int, reselect: bool) -> CrossValidation:
    """See `Fit.cross_validate`. Collective."""
    observations = full.observations
    state = full.state
    rows = observations.inputs.rows
    sharing = observations.inputs.sharing
    family = state.problem.family
    fold = np.full(rows.size, -1)
    fold[observations.kept] = _folds(full, folds, groups, seed).fold
    plan = full.plan
    request = (full.pilot or full).plan.request
    if reselect and request.is_final:
        raise InputError(
            "A loaded fit has its λ and its PDE, but not how to choose them. Leave reselect= out."
        )
    if reselect:
        plan = replace(plan, request=replace(request, is_settled=False, most_modes=np.inf))
    else:
        plan = replace(
            plan,
            family=family,
            request=Request(lams=np.array([state.lam]), held=state.theta),
        )
    eta = np.full(rows.size, np.nan)
    for index in range(folds):
        held_out = fold == index
        is_new, anchors = np.zeros((2, rows.size), dtype=bool)
        is_new[observations.kept], anchors[observations.kept] = _of_new_levels(
            state.problem, held_out[observations.kept]
        )
        training = estimate(plan, observations.without(held_out & ~anchors))
        warn_of(convergence_findings(training.choice, plan.request))
        eta[held_out & ~is_new] = training.linear_predictor()[held_out & ~is_new]
    predicted = family.mean(eta)
    residuals = observations.y - predicted
    known = np.isfinite(eta)
    losses = np.column_stack([residuals[known] ** 2, family.deviance(observations.y[known], eta[known])])
    squares, deviance = rows.dot(observations.weights[known], losses) / rows.sum(observations.weights[known])
    give = sharing.give
    return CrossValidation(
        give(predicted), give(residuals), give(fold), float(np.sqrt(squares)), float(deviance)
    )


def _of_new_levels(problem: Problem, held_out: Booleans) -> tuple[Booleans, Booleans]:
    """The held-out rows whose covariates the others say nothing of, and the fewest of them that determine β.

    Each of those has a coefficient to itself, so it can stay in the fit and tell nothing of any other row.
    """
    rows = problem.rows
    constant = np.full((rows.size, min(problem.smoother.free.shape[1], 1)), rows.count**-0.5)
    columns = np.hstack([problem.design.centred, constant])
    sizes, axes = rows.eigh(rows.dot(columns[~held_out], columns[~held_out]))
    unseen = columns @ axes[:, sizes < 1e-12]
    is_new = held_out & (np.abs(unseen) > 1e-6).any(axis=1)
    if not unseen.shape[1]:
        return is_new, is_new
    new = Rows(rows.comm, is_new.sum())
    pivots = scipy.linalg.qr(new.gather(unseen[is_new]).T, mode="r", pivoting=True)[1][: unseen.shape[1]]
    return is_new, np.isin(rows.indices, new.gather(rows.indices[is_new])[pivots])


def _folds(full: Estimation, count: int, groups: Any, seed: int) -> Folds:
    survey = full.survey
    observations = full.observations
    if survey.rows.comm.bcast(isinstance(groups, str) and groups == "blocks"):
        return spatial_folds(survey, count, seed)
    labels = read_labels(observations.inputs, groups)
    labels = survey.labels if labels is None else labels[observations.kept]
    if labels is None:
        return random_folds(survey.rows, count, seed)
    return grouped_folds(survey.rows, labels, count, seed)

"""Predicting rows from the others: one at a time, or by fitting again without each fold."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError, warn
from pdereg.base.parallel import together
from pdereg.base.rows import Rows
from pdereg.estimation.estimate import Estimation
from pdereg.inputs.observations import Observations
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


def leave_one_out(estimation: Estimation) -> Floats:
    """See `Fit.loo`. Collective."""
    state = estimation.state
    problem = state.problem
    observations = estimation.observations
    leverage = problem.traces.leverages(state.regression)
    alone = leverage > 1 - 1e-11
    if listed := problem.rows.describe(alone, observations.inputs.rows.indices[observations.kept]):
        warn(f"The other rows say nothing about {listed} (an island or a level of its own). They are NaN.")
    odds = leverage / np.where(alone, np.nan, 1 - leverage)
    change = odds * state.score / state.regression.setting.weights
    return observations.aligned(problem.y - problem.family.mean(state.eta - change))


def cross_validate(full: Estimation, folds: int, groups: Any, seed: int, reselect: bool) -> CrossValidation:
    """See `Fit.cross_validate`. Collective."""
    observations = full.observations
    state = full.state
    rows = observations.inputs.rows
    sharing = observations.inputs.sharing
    family = state.problem.family
    fold = np.full(rows.size, -1)
    fold[observations.kept] = _assign(observations, state.problem.rows, folds, groups, seed)
    plan = full.plan
    if not reselect:
        plan = replace(plan, request=Request(lams=np.array([state.lam]), held=state.theta))
    eta = np.full(rows.size, np.nan)
    for index in range(folds):
        held_out = fold == index
        eta[held_out] = Estimation(plan, observations.without(held_out)).linear_predictor()[held_out]
    predicted = family.mean(eta)
    residuals = observations.y - predicted
    known = np.isfinite(eta)
    losses = np.column_stack([residuals[known] ** 2, family.deviance(observations.y[known], eta[known])])
    squares, deviance = rows.dot(observations.weights[known], losses) / rows.sum(observations.weights[known])
    give = sharing.give
    return CrossValidation(
        give(predicted), give(residuals), give(fold), float(np.sqrt(squares)), float(deviance)
    )


def _assign(observations: Observations, kept: Rows, folds: int, groups: Any, seed: int) -> Integers:
    """A fold for each kept row. Folds get equally many rows, or groups, whatever the number of ranks."""
    rows = observations.inputs.rows
    sharing = observations.inputs.sharing
    with together(rows.comm):
        labels = None if groups is None else np.asarray(groups).astype(str)
        expected = rows.size if sharing.distributed else rows.count
        if labels is not None and labels.shape != (expected,):
            raise InputError(
                f"groups must have one label for each of the {expected} rows, but has shape {labels.shape}."
            )
    labels = sharing.take(labels)
    units = kept.indices
    count = kept.count
    if labels is not None:
        names = np.unique(np.concatenate(rows.comm.allgather(np.unique(labels[observations.kept]))))
        shuffled = np.random.default_rng(noise.checked_seed(seed)).permutation(len(names))
        units = shuffled[np.searchsorted(names, labels[observations.kept])]
        count = len(names)
    if not isinstance(folds, Integral) or not 2 <= folds <= count:
        raise InputError(f"folds must be from 2 to the number of rows or groups, {count}, but is {folds!r}.")
    if labels is not None:
        return units % folds
    # Each run of `folds` consecutive rows is dealt out in a random order.
    runs, inverse = np.unique(units // folds, return_inverse=True)
    return np.argsort(noise.uniform(seed, "folds", runs, np.arange(folds)), axis=1)[inverse, units % folds]

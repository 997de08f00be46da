"""k-fold cross-validation, by fitting again without each fold."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import together
from pdereg.base.rows import Rows
from pdereg.estimation.estimate import Estimation, estimate
from pdereg.inputs.observations import Observations
from pdereg.stats.search.joint import Request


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


def cross_validate(full: Estimation, folds: int, groups: Any, seed: int, reselect: bool) -> CrossValidation:
    """See `Fit.cross_validate`. Collective."""
    observations, state = full.observations, full.state
    rows, sharing, family = observations.inputs.rows, observations.inputs.sharing, state.problem.family
    fold = np.full(rows.size, -1)
    fold[observations.kept] = _assign(observations, state.problem.rows, folds, groups, seed)
    plan = (
        full.plan
        if reselect
        else replace(full.plan, request=Request(lams=np.array([state.lam])), theta=state.theta)
    )
    eta = np.full(rows.size, np.nan)
    for index in range(folds):
        eta[fold == index] = estimate(plan, observations.without(fold == index)).linear_predictor()[
            fold == index
        ]
    predicted = family.mean(eta)
    residuals, known = observations.y - predicted, np.isfinite(eta)
    losses = np.column_stack([residuals[known] ** 2, family.deviance(observations.y[known], eta[known])])
    squares, deviance = rows.dot(observations.weights[known], losses) / rows.sum(observations.weights[known])
    give = sharing.give
    return CrossValidation(
        give(predicted), give(residuals), give(fold), float(np.sqrt(squares)), float(deviance)
    )


def _assign(observations: Observations, kept: Rows, folds: int, groups: Any, seed: int) -> Integers:
    """A fold for each kept row. Folds get equally many rows, or groups, whatever the number of ranks."""
    rows, sharing = observations.inputs.rows, observations.inputs.sharing
    with together(rows.comm):
        labels = None if groups is None else np.asarray(groups).astype(str)
        expected = rows.size if sharing.distributed else rows.count
        if labels is not None and labels.shape != (expected,):
            raise InputError(
                f"groups must have one label for each of the {expected} rows, but has shape {labels.shape}."
            )
    labels, units, count = sharing.take(labels), kept.indices, kept.count
    if labels is not None:
        names = np.unique(np.concatenate(rows.comm.allgather(np.unique(labels[observations.kept]))))
        shuffled = np.random.default_rng(noise.checked_seed(seed)).permutation(len(names))
        units, count = shuffled[np.searchsorted(names, labels[observations.kept])], len(names)
    if not isinstance(folds, Integral) or not 2 <= folds <= count:
        raise InputError(f"folds must be from 2 to the number of rows or groups, {count}, but is {folds!r}.")
    if labels is not None:
        return units % folds
    # Each run of `folds` consecutive rows is dealt out in a random order.
    runs, inverse = np.unique(units // folds, return_inverse=True)
    return np.argsort(noise.uniform(seed, "folds", runs, np.arange(folds)), axis=1)[inverse, units % folds]

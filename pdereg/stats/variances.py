"""Variances of a regression from the smoother's selected inverse, in units of the scale. Collective.

With the covariates, a target (x, o) has the Bayesian variance oB⁻¹oᵀ + dI⁻¹dᵀ, where d = x − o·(the fields that
fit X) and I = XᵀW(I − S)X. Its estimate is aᵀWz with a = ΨB⁻¹oᵀ + (I − S)X·I⁻¹dᵀ, whose variance is aᵀWa.
"""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Observer, SparseObserver
from pdereg.stats.regression import Regression


def selected_variances(
    regression: Regression,
    observer: SparseObserver | None,
    covariates: Floats,
    *,
    sampling: bool,
    solves: int,
) -> Floats | None:
    """As `Smoother.variances`, for targets that also have the `covariates` (p, q)."""
    smoother = regression.smoother
    setting = regression.setting
    found = smoother.solver.variances(setting, observer, sampling=sampling, solves=solves)
    if found is None or not regression.design.names:
        return found
    at_targets = observer or smoother.observation
    found[:, 0] += of_covariates(regression, at_targets, covariates)
    if sampling:
        mix = (covariates - at_targets @ regression.smoothed.f) @ regression.inverse_information
        rough = regression.rough
        across = at_targets @ smoother.smooth(setting, rough).f
        gram = regression.rows.dot(setting.weights[:, None] * rough, rough)
        found[:, 1] += np.sum(mix * (2 * across + mix @ gram), axis=1)
    return found


def of_covariates(regression: Regression, observer: Observer, covariates: Floats) -> Floats:
    """dI⁻¹dᵀ, (p,)."""
    gap = covariates - observer @ regression.smoothed.f
    return np.sum(gap @ regression.inverse_information * gap, axis=1)


def hat_diagonals(regression: Regression, *, squared: bool, solves: int) -> Floats | None:
    """(n, 2): the diagonal of the whole hat matrix and, if `squared`, that of its symmetric form's square."""
    found = selected_variances(regression, None, regression.design.columns, sampling=squared, solves=solves)
    return None if found is None else regression.setting.weights[:, None] * found

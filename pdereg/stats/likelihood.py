"""The log-likelihood at a fit's means, and the deviance of one constant. All of it is collective."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pdereg.base.arrays import Floats
from pdereg.stats.families import Binomial, Gamma, Gaussian, NegativeBinomial
from pdereg.stats.order_statistics import weighted_quantile
from pdereg.stats.problem import Problem
from pdereg.stats.robust_families import Quantile, Student

_MOST_STEPS = 200
_HALVINGS = 60


class Likelihood(NamedTuple):
    loglik: float
    null_deviance: float


def log_likelihood(problem: Problem, eta: Floats, trials: Floats | None) -> float:
    """With all constants, and with a free scale φ at its maximum for these means.

    A weight w divides the variance of a continuous response, and multiplies the term of a count. Without
    `trials` (n,), a binomial's weights are its trials.
    """
    family = problem.family
    rows = problem.rows
    deviance = problem.deviance(eta)
    if (family.discrete and family.free_scale) or isinstance(family, Quantile):  # they have none
        return np.nan
    if family.discrete:
        return float(rows.sum(_saturated_counts(problem, trials)) - deviance / 2)
    if family.free_scale and deviance == 0:
        return np.inf
    if isinstance(family, Student):
        return float(rows.dot(problem.weights, family.log_density(problem.y - eta)))
    if isinstance(family, Gaussian):
        variances = deviance / rows.count / problem.weights
        return float(-rows.sum(np.log(2 * np.pi * variances) + 1) / 2)
    assert isinstance(family, Gamma)

    def loss(log_scale: float) -> float:
        shapes = problem.weights / np.exp(log_scale)
        saturated = shapes * (np.log(shapes) - 1) - special.gammaln(shapes) - np.log(problem.y)
        return deviance / (2 * np.exp(log_scale)) - rows.sum(saturated)

    if not family.free_scale:
        return float(-loss(0.0))
    # log ν − ψ(ν) lies between 1/(2ν) and 1/ν, which brackets the maximum.
    bounds = np.log(deviance / rows.count * np.array([0.5, 1.0]))
    return float(-scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).fun)


def deviance_of_constant(problem: Problem) -> float:
    """The least deviance of a constant field, with the problem's offset and weights."""
    rows = problem.rows
    extents = problem.extents
    if isinstance(problem.family, Quantile):
        levels = (problem.y - problem.offset) / extents
        level = weighted_quantile(rows, levels, problem.weights * extents, problem.family.quantile)
        return problem.deviance(problem.offset + level * extents)
    typical = problem.family.predictor(problem.mean_response(problem.weights))
    # From here no row's η is below the typical one, so the inverse link has a mean in all.
    eta = problem.offset + extents * rows.max((typical - problem.offset) / extents)
    deviance = problem.deviance(eta)
    for _ in range(_MOST_STEPS):
        score, curvature = problem.family.slopes(problem.y, eta)
        slope = rows.sum(problem.weights * score * extents)
        step = slope / max(rows.sum(problem.weights * curvature * extents**2), 1e-300)
        if slope * step <= 1e-14 * deviance:
            break
        for _ in range(_HALVINGS):
            if (lower := problem.deviance(eta + step * extents)) < deviance:
                break
            step /= 2
        else:
            break
        eta = eta + step * extents
        deviance = lower
    return float(deviance)


def _saturated_counts(problem: Problem, trials: Floats | None) -> Floats:
    """Each row's log-likelihood at the mean y."""
    family = problem.family
    y = problem.y
    weights = problem.weights
    if isinstance(family, Binomial):
        trials = weights if trials is None else trials
        ways = -special.betaln(trials * y + 1, trials * (1 - y) + 1) - np.log1p(trials)
        return weights * (ways / trials - special.entr(y) - special.entr(1 - y))
    if isinstance(family, NegativeBinomial):
        return weights * family.log_likelihood(y, np.log(np.maximum(y, 1e-300)))
    return weights * (special.xlogy(y, y) - y - special.gammaln(y + 1))

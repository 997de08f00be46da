"""The log-likelihood at a fit's means, and the deviance of one constant. All of it is collective."""

from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.stats.families.robust import Quantile
from pdereg.stats.order_statistics import weighted_quantile
from pdereg.stats.problem import Problem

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
    deviance = problem.deviance(eta)
    # Where the fit is exact, the likelihood has no bound.
    scale = family.likeliest_scale(problem.sample, deviance or 1.0)
    saturated = float(problem.rows.sum(family.saturated(problem.sample, scale, trials)))
    return saturated + np.inf if family.free_scale and not deviance else saturated - deviance / (2 * scale)


def deviance_of_constant(problem: Problem) -> float:
    """The least deviance of a constant field, with the problem's offset and weights."""
    rows = problem.rows
    extents = problem.extents
    if isinstance(problem.family, Quantile):
        levels = (problem.y + problem.family.shift - problem.offset) / extents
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

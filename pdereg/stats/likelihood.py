"""The log-likelihood at a fit's means, and the deviance of one constant. All of it is collective."""

from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.stats.problem import Problem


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
    return problem.deviance(problem.family.best_constant(problem.sample, problem.offset, problem.extents))

"""The negative binomial's α as an entry of θ, so that a descent moves it with λ and the unknowns.

The coordinate is c·log(1 + αȳ), with ȳ the mean count. Unlike log α it keeps a slope at α = 0, so a descent can
leave the Poisson model again. With c = n^⅓ the likelihood bends about as much in it as in log λ. All of it is
collective.
"""

from dataclasses import replace

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta, Tunable
from pdereg.stats.problem import Problem

ALPHA = "α of the family"
ALPHA_LIMITS = (1e-8, 1e4)


def alpha_tunable(problem: Problem) -> Tunable:
    """It starts at the problem's own α."""
    mean, stretch = _scales(problem)

    def coordinate(alpha: float) -> Floats:
        return stretch * np.log1p([alpha * mean])

    return Tunable(
        name=ALPHA,
        role="size",
        start=coordinate(problem.family.alpha),
        lower=coordinate(ALPHA_LIMITS[0]),
        upper=coordinate(ALPHA_LIMITS[1]),
    )


def at_alpha_of(problem: Problem, theta: Theta) -> Problem:
    """The problem with the α that θ holds, if it holds one."""
    if ALPHA not in theta:
        return problem
    mean, stretch = _scales(problem)
    alpha = np.expm1(theta[ALPHA][0] / stretch) / mean
    return with_alpha(problem, float(np.clip(alpha, *ALPHA_LIMITS)))


def with_alpha(problem: Problem, alpha: float) -> Problem:
    return replace(problem, family=replace(problem.family, alpha=alpha))


def alpha_slope(problem: Problem) -> float:
    """The derivative of α in its coordinate."""
    mean, stretch = _scales(problem)
    return (problem.family.alpha + 1 / mean) / stretch


def _scales(problem: Problem) -> tuple[float, float]:
    rows = problem.rows
    return rows.sum(problem.weights * problem.y) / rows.sum(problem.weights), rows.count ** (1 / 3)

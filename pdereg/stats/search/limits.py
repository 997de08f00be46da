"""The range of λ that is searched, and where a search starts."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta
from pdereg.stats.problem import Problem
from pdereg.stats.span import Span
from pdereg.stats.traces.spectrum import Window


def typical_weights(problem: Problem) -> Floats:
    """The working weights of a flat fit. Collective."""
    if problem.is_linear:
        return problem.weights
    family = problem.family
    mean = problem.mean_response(problem.weights)
    return problem.weights * family.information(np.array([family.predictor(mean)]))


def most_modes(problem: Problem) -> int:
    """The most degrees of freedom that the field can have in space."""
    return min(problem.rows.count, problem.smoother.scales.size)


def lam_limits(problem: Problem, theta: Theta) -> Window:
    """From a λ that all but interpolates to one that leaves only the unpenalised directions. Collective."""
    finest, coarsest = problem.smoother.scales.lam_span(typical_weights(problem), theta, most_modes(problem))
    return 1e-5 * finest, 1e4 * coarsest


def first_lam(problem: Problem, theta: Theta) -> float:
    """A λ with the degrees of freedom that suit a smooth field. Collective."""
    return problem.smoother.scales.starting_lam(typical_weights(problem), theta)


def joint_limits(problem: Problem, theta: Theta) -> Window:
    """For a search that moves θ too, and the operator's size with it. Collective."""
    lower, upper = lam_limits(problem, theta)
    return lower / 1e6, upper * 1e6


def is_explained_exactly(problem: Problem) -> bool:
    """Whether the unpenalised directions alone reproduce the data (constant z): then no λ is better."""
    rows = problem.rows
    with np.errstate(all="ignore"):
        target = (problem.family.predictor(problem.y) - problem.offset)[:, None]
    if problem.smoother.prior.forced or rows.sum(~np.isfinite(target[:, 0])):
        return False
    unpenalised = Span(rows, problem.smoother.free, problem.design.centred)
    rest = unpenalised.without(unpenalised.without(target))
    return bool(rows.norms(rest)[0] <= 1e-14 * rows.norms(target)[0])

"""The range of λ that is searched, and where a search starts."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta
from pdereg.stats.problem import Problem
from pdereg.stats.traces.spectrum import Window


def typical_weights(problem: Problem) -> Floats:
    """The working weights of a flat fit. Collective."""
    if problem.is_linear:
        return problem.weights
    family = problem.family
    rows = problem.rows
    mean = rows.sum(problem.weights * family.start(problem.y, problem.weights)) / rows.sum(problem.weights)
    return problem.weights * family.information(np.array([family.predictor(mean)]))


def most_modes(problem: Problem) -> int:
    """The most degrees of freedom that the field can have in space."""
    return min(problem.rows.count, problem.smoother.spatial_size())


def lam_limits(problem: Problem, theta: Theta) -> Window:
    """From a λ that all but interpolates to one that leaves only the unpenalised directions. Collective."""
    lam_for = problem.smoother.lam_for
    weights = typical_weights(problem)
    return 1e-5 * lam_for(weights, theta, most_modes(problem)), 1e4 * lam_for(weights, theta, 1.0)


def first_lam(problem: Problem, theta: Theta) -> float:
    """A λ with the n^(d/(d+4)) degrees of freedom that suit a smooth field. Collective."""
    dimension = problem.smoother.dimension
    modes = min(4 * problem.rows.count ** (dimension / (dimension + 4)), most_modes(problem) / 3)
    return problem.smoother.lam_for(typical_weights(problem), theta, modes)

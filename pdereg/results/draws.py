"""Random fields around a fit's estimate. All of it is collective."""

from dataclasses import replace

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import one_of, positive_count
from pdereg.estimation.field_values import FieldValues
from pdereg.results.result import Result
from pdereg.stats.deviations import deviations


def is_bayesian(variance: str) -> bool:
    return one_of("variance", variance, ("bayesian", "sampling")) == "bayesian"


def monte_carlo_error(count: int) -> float:
    """The relative standard deviation of a standard error from `count` draws."""
    return float(1 / np.sqrt(2 * count))


def draw(result: Result, count: int, seed: int, variance: str) -> tuple[Floats, Floats]:
    """The deviations (N, count) of the field's coefficients, and the β (count, q) drawn with them."""
    state = result.estimation("draw fields").state
    scale = np.sqrt(result.sigma2)
    fields = np.empty((state.problem.smoother.coefficients.size, positive_count("count", count)))
    gammas = np.empty((len(result.names), count))
    first = 0
    with progress.showing(result.domain.comm, "Drawing fields"):
        for _, drawn in deviations(state.regression, count, seed, is_bayesian(variance)):
            end = first + drawn.gamma.shape[1]
            fields[:, first:end] = scale * drawn.fields.f
            gammas[:, first:end] = scale * drawn.gamma
            first = end
    return fields, result.beta + (state.problem.design.to_beta @ gammas).T


def error_map(centre: FieldValues, drawn: Floats) -> FieldValues:
    """The root mean square of the deviations `drawn` at every node and knot, and linear between the knots."""
    count = drawn.shape[1]
    at_knots = drawn.reshape(len(centre.coefficients), centre.time.size, count)
    if not centre.time.is_steady:  # the product would only copy them
        at_knots = centre.time.at_knots @ at_knots
    errors = np.sqrt(np.einsum("ijk,ijk->ij", at_knots, at_knots) / count)
    return replace(centre, time=centre.time.between_knots(), coefficients=errors)

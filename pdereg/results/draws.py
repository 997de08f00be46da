"""Random fields around a fit's estimate. All of it is collective."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pdereg.base import noise, progress
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import one_of, positive_count
from pdereg.estimation.field_values import FieldValues
from pdereg.results.result import Result
from pdereg.solvers.terms.field import FieldTerm
from pdereg.stats.deviations import deviations
from pdereg.stats.regression import batches


def is_bayesian(variance: str) -> bool:
    return one_of("variance", variance, ("bayesian", "sampling")) == "bayesian"


def monte_carlo_error(count: int) -> float:
    """The relative standard deviation of a standard error from `count` draws."""
    return float(1 / np.sqrt(2 * count))


def island_deviations(result: Result) -> Iterator[tuple[Integers, Floats]]:
    """For each island that takes its level from other land, one standard deviation of their difference.

    That is the spread of f among the rows, and on top of it 1 on a scale without units, or else one row's noise.
    They come a few at a time: the islands' numbers (k,), and a field (N, k) for each.
    """
    estimation = result.estimation("give the uncertainty of an island")
    tied = [
        term
        for term in estimation.smoother.stack.terms
        if isinstance(term, FieldTerm) and term.is_summed and term.ties.count
    ]
    if not tied:
        return
    state = estimation.state
    rows = state.problem.rows
    values = state.field_at_rows
    variance = rows.sum((values - rows.sum(values) / rows.count) ** 2) / rows.count
    if result.family.link in ("identity", "inverse"):
        information = rows.sum(state.regression.setting.weights * estimation.smoother.system.row_mass)
        variance += result.sigma2 * rows.count / information
    else:
        variance += 1.0
    for batch in batches(estimation.smoother, tied[0].ties.count):
        yield batch, np.sqrt(variance) * tied[0].published(tied[0].ties.levels[:, batch].toarray())


def draw(
    result: Result, count: int, seed: int, variance: str, unconditional: bool | None = None
) -> tuple[Floats, Floats, Floats | None]:
    """The deviations (N, count) of the field's coefficients, and the β (count, q) drawn with them.

    Last come the variances (N,) of the detail that the mesh cannot hold and so no draw has, if they count.
    """
    estimation = result.estimation("draw fields")
    state = estimation.state
    scale = np.sqrt(result.inflation * result.sigma2)
    fields = np.empty((result.field.coefficients.size, positive_count("count", count)))
    gammas = np.empty((len(result.names), count))
    first = 0
    with progress.showing(result.domain.comm, "Drawing fields"):
        for _, drawn in deviations(state.regression, count, seed, is_bayesian(variance)):
            end = first + drawn.gamma.shape[1]
            fields[:, first:end] = scale * estimation.smoother.summed(drawn.fields.f)
            gammas[:, first:end] = scale * drawn.gamma
            first = end
    estimation.smoother.forget()
    for numbers, islands in island_deviations(result) if is_bayesian(variance) else ():
        fields += islands @ noise.normal(seed, "islands", numbers, np.arange(count))
    if result.counts_estimation(unconditional) and (width := estimation.shifts.f.shape[1]):
        normals = noise.normal(seed, "unknowns", np.arange(width), np.arange(count))
        fields += estimation.smoother.summed(estimation.shifts.f) @ normals
        gammas += estimation.shifts.gamma @ normals
    unresolved = None
    if is_bayesian(variance) and result.unresolved is not None:
        unresolved = result.sigma2 * result.unresolved
    return fields, result.beta + (state.problem.design.to_beta @ gammas).T, unresolved


def error_map(centre: FieldValues, drawn: Floats, unresolved: Floats | None) -> FieldValues:
    """The root mean square of the deviations `drawn` at every node and knot, and linear between the knots.

    The `unresolved` variances are added to the mean square.
    """
    count = drawn.shape[1]
    at_knots = drawn.reshape(len(centre.coefficients), centre.time.size, count)
    if not centre.time.is_steady:  # the product would only copy them
        at_knots = centre.time.at_knots @ at_knots
    variances = np.einsum("ijk,ijk->ij", at_knots, at_knots) / count
    if unresolved is not None:
        variances += np.maximum(unresolved, 0.0)[:, None]
    return replace(centre, time=centre.time.between_knots(), coefficients=np.sqrt(variances))

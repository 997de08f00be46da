"""Random fields around a fit's estimate. All of it is collective."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base import noise, progress
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import one_of, positive_count
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.inputs.reading import Inputs
from pdereg.results.prediction import (
    design_rows,
    effects_at,
    linear_predictor,
    new_level_variances,
    response_sampler,
    unresolved_variances_at,
)
from pdereg.results.result import Result
from pdereg.solvers.terms.field import FieldTerm
from pdereg.stats.deviations import deviations
from pdereg.stats.regression import batches

_ENTRIES_AT_ONCE = 4_000_000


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


@dataclass(frozen=True, eq=False)
class Drawn:
    """Deviations from a fit's estimate, `count` of them.

    Attributes:
        fields, effects: (N, count) of the sum of the fields, and of each effect.
        beta: (count, q).
        is_bayesian: Whether they count what the data cannot see. No draw has the detail below the mesh, or new levels.
    """

    result: Result
    fields: Floats
    effects: list[Floats]
    beta: Floats
    is_bayesian: bool
    seed: int

    @property
    def count(self) -> int:
        return len(self.beta)

    def one(self, index: int) -> Result:
        """The fit with one of the deviations added. Not collective."""

        def moved(estimate: Any, deviations: Floats) -> Any:
            if not isinstance(estimate, FieldValues):
                return estimate + deviations[:, index].reshape(estimate.shape)
            return replace(estimate, coefficients=moved(estimate.coefficients, deviations))

        result = self.result
        pairs = zip(result.effects, self.effects, strict=True)
        effects = [replace(term, estimate=moved(term.estimate, deviations)) for term, deviations in pairs]
        terms = result.terms[: len(result.terms) - len(effects)] + effects
        return replace(
            result, field=moved(result.field, self.fields), terms=terms, beta=result.beta + self.beta[index]
        )

    def changes(self, inputs: Inputs, sampler: Sampler, whole: bool) -> Iterator[tuple[Integers, Floats]]:
        """Those of f at the rows, or of the `whole` predictor, a few (n, k) at a time, with their numbers (k,)."""
        design = design_rows(self.result, inputs) if whole else None
        bases = [basis for _, basis, _ in effects_at(self.result, inputs, sampler)] if whole else []
        width = max(1, _ENTRIES_AT_ONCE // max(inputs.rows.count, 1))
        for first in range(0, self.count, width):
            part = slice(first, first + width)
            change = sampler.observer @ self.fields[:, part]
            change += 0.0 if design is None else design @ self.beta[part].T
            for basis, effect in zip(bases, self.effects, strict=False):
                change += basis.observer @ effect[:, part]
            yield np.arange(self.count)[part], change

    def undrawn(self, inputs: Inputs, sampler: Sampler, whole: bool) -> Floats:
        """(n,) the variances that no draw has."""
        result = self.result
        variances = new_level_variances(result, inputs, sampler) if whole else np.zeros(inputs.rows.size)
        return result.sigma2 * (
            variances + self.is_bayesian * unresolved_variances_at(result, inputs, sampler)
        )

    def errors(self, inputs: Inputs, sampler: Sampler, whole: bool) -> Floats:
        """(n,) the standard errors on the link scale."""
        squares = sum(np.sum(change**2, axis=1) for _, change in self.changes(inputs, sampler, whole))
        return sampler.masked(np.sqrt(squares / self.count + self.undrawn(inputs, sampler, whole)))

    def exceedance(self, threshold: Any, inputs: Inputs) -> Floats:
        """(n,) the share of the draws in which the mean response exceeds the `threshold`."""
        result = self.result
        sampler = response_sampler(result, inputs)
        eta = linear_predictor(result, inputs, sampler)[:, None]
        spread = np.sqrt(self.undrawn(inputs, sampler, whole=True))[:, None]
        trials = 1.0 if inputs.trials is None else inputs.trials[:, None]
        above = np.zeros(len(eta))
        for numbers, change in self.changes(inputs, sampler, whole=True):
            if spread.any():
                change += spread * noise.normal(self.seed, "undrawn", inputs.rows.indices, numbers)
            above += np.sum(trials * result.family.mean(eta + change) > threshold, axis=1)
        return np.where(np.isnan(eta[:, 0]), np.nan, above / self.count)

    def error_map(self) -> FieldValues:
        """The standard error of f at every node and knot, and linear between the knots."""
        centre = self.result.field
        at_knots = self.fields.reshape(len(centre.coefficients), centre.time.size, self.count)
        if not centre.time.is_steady:  # the product would only copy them
            at_knots = centre.time.at_knots @ at_knots
        variances = np.einsum("ijk,ijk->ij", at_knots, at_knots) / self.count
        if self.is_bayesian and self.result.unresolved is not None:
            variances += self.result.sigma2 * np.maximum(self.result.unresolved, 0.0)[:, None]
        return replace(centre, time=centre.time.between_knots(), coefficients=np.sqrt(variances))


def draw(result: Result, count: int, seed: int, variance: str, unconditional: bool | None = None) -> Drawn:
    estimation = result.estimation("draw fields")
    smoother = estimation.smoother
    state = estimation.state
    scale = np.sqrt(result.inflation * result.sigma2)
    terms = list(smoother.stack)[len(result.terms) - len(result.effects) :]

    def parts_of(f: Floats, gamma: Floats) -> list[Floats]:
        effects = [term.published(f[own]) for term, own, _ in terms]
        return [smoother.summed(f), *effects, state.problem.design.to_beta @ gamma]

    sizes = [
        result.field.coefficients.size,
        *(len(term.coefficients) for term in result.effects),
        len(result.names),
    ]
    parts = [np.empty((size, positive_count("count", count))) for size in sizes]
    first = 0
    with progress.showing(result.domain.comm, "Drawing fields"):
        for _, drawn in deviations(state.regression, count, seed, is_bayesian(variance)):
            end = first + drawn.gamma.shape[1]
            for part, values in zip(parts, parts_of(drawn.fields.f, drawn.gamma), strict=True):
                part[:, first:end] = scale * values
            first = end
    smoother.forget()
    for numbers, islands in island_deviations(result) if is_bayesian(variance) else ():
        parts[0] += islands @ noise.normal(seed, "islands", numbers, np.arange(count))
    if result.counts_estimation(unconditional) and (width := estimation.shifts.f.shape[1]):
        normals = noise.normal(seed, "unknowns", np.arange(width), np.arange(count))
        for part, shifts in zip(parts, parts_of(estimation.shifts.f, estimation.shifts.gamma), strict=True):
            part += shifts @ normals
    return Drawn(result, parts[0], parts[1:-1], parts[-1].T, is_bayesian(variance), seed)

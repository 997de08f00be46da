"""Random fields around a fit's estimate. All of it is collective."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import positive_count
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.inputs.reading import Inputs
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import (
    design_rows,
    effects_at,
    linear_predictor,
    response_sampler,
)
from pdereg.results.result import Result

_ENTRIES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Drawn:
    """Deviations from a fit's estimate, `count` of them.

    Attributes:
        fields, effects: (N, count) of the sum of the fields, and of each effect.
        beta: (count, q).
    """

    posterior: Posterior
    fields: Floats
    effects: list[Floats]
    beta: Floats
    seed: int

    @property
    def result(self) -> Result:
        return self.posterior.result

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

    def errors(self, inputs: Inputs, sampler: Sampler, whole: bool) -> Floats:
        """(n,) the standard errors on the link scale, of the `whole` predictor or of f."""
        squares = sum(np.sum(change**2, axis=1) for _, change in self.changes(inputs, sampler, whole))
        return sampler.masked(np.sqrt(squares / self.count + self.posterior.apart(inputs, sampler, whole)))

    def exceedance(self, threshold: Any, inputs: Inputs) -> Floats:
        """(n,) the share of the draws in which the mean response exceeds the `threshold`."""
        result = self.result
        sampler = response_sampler(result, inputs)
        eta = linear_predictor(result, inputs, sampler)[:, None]
        spread = np.sqrt(self.posterior.apart(inputs, sampler, whole=True))[:, None]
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
        if self.posterior.unresolved is not None:
            variances += self.result.sigma2 * np.maximum(self.posterior.unresolved, 0.0)[:, None]
        return replace(centre, time=centre.time.between_knots(), coefficients=np.sqrt(variances))


def draw(posterior: Posterior, count: int, seed: int) -> Drawn:
    result, estimation = posterior.result, posterior.estimation
    stack = estimation.stack
    terms = list(stack)[len(result.terms) - len(result.effects) :]
    sizes = [
        result.field.coefficients.size,
        *(len(one.coefficients) for one in result.effects),
        len(result.names),
    ]
    parts = [np.empty((size, positive_count("count", count))) for size in sizes]
    for numbers, f, gamma in posterior.sample(count, seed):
        effects = [term.published(f[own]) for term, own, _ in terms]
        beta = estimation.state.problem.design.to_beta @ gamma
        for part, values in zip(parts, [stack.summed(f), *effects, beta], strict=True):
            part[:, numbers] = values
    if result.has_intercept:
        parts[0] += parts[-1][0]
        parts[-1][0] = 0.0
    return Drawn(posterior, parts[0], parts[1:-1], parts[-1].T, seed)

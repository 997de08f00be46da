"""Several quantiles of one response, kept from crossing."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import each_warning_once
from pdereg.estimation.field_values import FieldValues
from pdereg.results.map_rows import MapRows
from pdereg.results.result import Result
from pdereg.stats.robust_families import Quantile


def levels_of(results: list[Result]) -> list[float]:
    return [result.family.quantile for result in results if isinstance(result.family, Quantile)]


def uncrossed(results: list[Result], values: list[Floats]) -> Floats:
    """The `values` of each fit along a last axis, sorted at each place into the order of their levels."""
    ranks = np.argsort(np.argsort(levels_of(results)))
    return np.sort(np.stack(values, axis=-1), axis=-1)[..., ranks]


def has_only_fields(results: list[Result]) -> bool:
    """Whether each field and its intercept are the whole quantile."""
    return not (results[0].encoder.names or results[0].effects)


def fields_of_quantiles(results: list[Result]) -> list[FieldValues]:
    """The quantiles themselves if they `has_only_fields`, and otherwise f alone."""
    if not has_only_fields(results):
        return [result.field for result in results]
    values = uncrossed(results, [result.field.coefficients + result.intercept for result in results])
    return [replace(result.field, coefficients=values[..., index]) for index, result in enumerate(results)]


class QuantileRows:
    """`MapRows` for all the quantiles together. Collective."""

    def __init__(self, results: list[Result], covariates: Any) -> None:
        self._results = results
        self._rows = [MapRows(result, covariates) for result in results]
        self.first = self._rows[0]

    def predictions(self, points: Any, moment: float) -> Floats:
        """(n, k), whole on every rank."""
        values = each_warning_once(lambda rows: rows.prediction(points, moment), self._rows)
        return uncrossed(self._results, values)


def names_of(results: list[Result]) -> list[str]:
    """In files, such as q0_9."""
    return [f"q{level:g}".replace(".", "_") for level in levels_of(results)]


def named_fields(results: list[Result]) -> dict[str, FieldValues]:
    """The quantiles, if they are fields. Otherwise each one's f, under names such as f_q0_9."""
    if has_only_fields(results):
        return dict(zip(names_of(results), fields_of_quantiles(results), strict=True))
    return {f"f_{name}": result.field for name, result in zip(names_of(results), results, strict=True)}

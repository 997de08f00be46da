"""Several quantiles of one response, kept from crossing."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import Sampler
from pdereg.inputs.reading import Inputs
from pdereg.results.map_rows import MapRows
from pdereg.results.maps import Map, RowsMap
from pdereg.results.prediction import linear_predictor
from pdereg.results.result import Result
from pdereg.stats.families.robust import Quantile


def levels_of(results: list[Result]) -> list[float]:
    return [result.family.quantile for result in results if isinstance(result.family, Quantile)]


def uncrossed(results: list[Result], values: list[Floats]) -> Floats:
    """The `values` of each fit along a last axis, sorted at each place into the order of their levels."""
    ranks = np.argsort(np.argsort(levels_of(results)))
    return np.sort(np.stack(values, axis=-1), axis=-1)[..., ranks]


def has_only_fields(results: list[Result]) -> bool:
    """Whether each field and its intercept are the whole quantile."""
    return not (results[0].encoder.names or results[0].effects)


def map_of_quantiles(results: list[Result], covariates: Any) -> Map:
    """Under names such as q0_9. Collective."""
    titles = {f"q{level:g}".replace(".", "_"): f"{level:g} quantile" for level in levels_of(results)}

    def quantiles(inputs: Inputs, sampler: Sampler) -> Floats:
        return uncrossed(results, [linear_predictor(one, inputs, sampler, announce=False) for one in results])

    return RowsMap(MapRows(results[0], covariates), titles, quantiles)

"""Rows for the places of a map, where no table gives the covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.base.spelling import spelled
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.inputs.covariates import Columns, Encoder
from pdereg.inputs.rasters import split_rasters
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.inputs.sites import find_sites
from pdereg.results.prediction import linear_predictor
from pdereg.results.result import Result
from pdereg.tables.rasters import Raster

_NEW_LEVEL = "(a new level)"


class MapRows:
    """Rank 0's arguments count, and all of it is collective.

    A covariate is a constant or a raster that is given, a raster that the fit remembers, a coordinate, or the time.
    A random effect that is left out is at its mean of 0, with the variance of a new level. The offset is 0.

    Attributes:
        missing: The covariates that are none of those.
    """

    def __init__(self, result: Result, covariates: Any = None) -> None:
        self._result = result
        self._constants: dict[str, Any] = {}
        self._rasters: dict[str, Raster] = {}
        self._has_given = result.domain.comm.bcast(covariates is not None)
        self.missing: list[str] = result.domain.comm.bcast(
            on_root(result.domain.comm, lambda: self._take(covariates))
        )

    @property
    def remedy(self) -> str:
        """How to supply those that are `missing`."""
        name = self.missing[0]
        example = spelled(f"covariates={{{name!r}: ...}}", f"--covariate {name}=FILE")
        return f"A map of the prediction needs {self.missing} everywhere: give a raster or a constant, as in {example}."

    def is_complete(self) -> bool:
        """Whether none is `missing`. To give some and not all is an error."""
        if self.missing and self._has_given:
            raise InputError(self.remedy)
        return not self.missing

    def at(self, points: Any, moment: float) -> tuple[Inputs, Sampler]:
        """For points (n, d) of the mesh. If any covariate is `missing`, they have none."""
        result = self._result
        if self.missing or not result.encoder.columns:
            return located_rows(result.field, points, moment)
        covariates = None
        if result.domain.comm.rank == 0:
            covariates = self._own_columns(points, moment) | self._constants
        encoder = (
            replace(result.encoder, named=True) if isinstance(result.encoder, Columns) else result.encoder
        )
        return located_rows(result.field, points, moment, encoder, covariates, self._rasters)

    def predictor(self, points: Any, moment: float) -> Floats:
        """The linear predictor (n,), whole on every rank."""
        inputs, sampler = self.at(points, moment)
        return inputs.sharing.give(linear_predictor(self._result, inputs, sampler, announce=False))

    def prediction(self, points: Any, moment: float) -> Floats:
        return self._result.family.mean(self.predictor(points, moment))

    def _take(self, covariates: Any) -> list[str]:
        result = self._result
        needed = result.encoder.columns
        constants, rasters = split_rasters(covariates, result.field.basis.geography)
        if constants is not None and not (
            isinstance(constants, Mapping) and all(map(np.isscalar, constants.values()))
        ):
            raise InputError(
                "For a map, covariates must be a dict of rasters and of constants, by their names."
            )
        constants = dict(constants or {})
        if len(rasters) == len(needed) == 1 and not isinstance(covariates, dict):
            rasters = dict(zip(needed, rasters.values(), strict=True))
        if isinstance(covariates, dict) and (stray := [name for name in covariates if name not in needed]):
            raise InputError(f"covariates has {stray[0]!r}, but the fit's covariates are {needed}.")
        groups = [] if isinstance(result.encoder, Columns) else result.encoder.only_groups  # type: ignore[attr-defined]
        rasters = {name: one for name, one in {**result.rasters, **rasters}.items() if name not in constants}
        self._rasters = {name: one for name, one in rasters.items() if name in needed}
        self._constants = dict.fromkeys(set(groups) - set(rasters), _NEW_LEVEL) | constants
        known = {*self._constants, *self._rasters, *self._own_columns(np.ones((0, result.domain.dim)), 0.0)}
        return [name for name in needed if name not in known]

    def _own_columns(self, points: Floats, moment: float) -> dict[str, Any]:
        """The coordinates and the time, where they are covariates too."""
        result = self._result
        geography = result.field.basis.geography
        columns = {}
        if set(geography.names or ()) & set(result.encoder.columns):
            columns = dict(zip(geography.names or (), geography.shown(points).T, strict=False))
        if result.roles is not None and result.time_name in result.roles.times:
            columns[result.time_name] = result.field.time.clock.as_given(np.full(len(points), moment))
        return {name: values for name, values in columns.items() if name in result.encoder.columns}


def located_rows(
    field: FieldValues,
    points: Any,
    moment: float,
    encoder: Encoder | None = None,
    covariates: Any = None,
    rasters: Mapping[str, Raster] | None = None,
) -> tuple[Inputs, Sampler]:
    """Rank 0's points (n, d) of the mesh at one time. Nothing warns of those without an estimate. Collective."""
    time = field.time
    has_times = not time.is_steady and field.domain.comm.rank == 0
    inputs = read_inputs(
        field.basis,
        points,
        distributed=False,
        clock=time.clock,
        encoder=encoder,
        covariates=covariates,
        times=time.clock.as_given(np.full(len(points), moment)) if has_times else None,
        rasters=rasters,
    )
    return inputs, field.sampler_at(
        find_sites(field.basis, inputs.rows, inputs.where).during(time, inputs.times)
    )

"""Values at new rows. They need no solver. All of it is collective."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_pandas, selected
from pdereg.base.errors import InputError, warn
from pdereg.base.labels import paired
from pdereg.base.parallel import from_root, together
from pdereg.base.spelling import option, spelled
from pdereg.effects.effect import split_columns
from pdereg.estimation.field_values import Sampler
from pdereg.estimation.fitted_terms import FittedTerm
from pdereg.inputs.covariates import with_intercept
from pdereg.inputs.rasters import split_rasters
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.results.result import Result
from pdereg.tables.rasters.raster import Raster


def read_rows(result: Result, points: Any, covariates: Any, *, whole: bool, **arguments: Any) -> Inputs:
    """New rows; if they are for the `whole` predictor, they must bring all that the fit had.

    `arguments` are `distributed`, `times` and any vectors, as for `read_inputs`.
    """
    comm = result.domain.comm
    basis = result.field.basis
    found: dict[str, Any] = arguments | {"where": None, "covariates": None}
    rasters: dict[str, Raster] = {}
    with together(comm):
        if comm.rank == 0 or arguments["distributed"]:
            wants_covariates = whole or covariates is not None
            covariates, rasters = split_rasters(as_pandas(covariates), basis.geography.names)
            if isinstance(points, str | os.PathLike):
                points = rows_in_file(result, points, arguments)
            given = paired({"points": as_pandas(points), "covariates": covariates, **arguments})
            found = _unpacked(
                result, given.pop("points"), given.pop("covariates"), whole, wants_covariates, given
            )
            if wants_covariates:
                rasters = _not_among(result.rasters, found["covariates"]) | rasters
    inputs = read_inputs(
        basis, clock=result.field.time.clock, encoder=result.encoder, rasters=rasters, **found
    )
    if whole and inputs.rows.count:
        needed = [*result.encoder.names, *(effect.name for effect in result.encoder.effects)]
        if needed and inputs.covariates is None:
            raise InputError(
                f"The fit has the covariates {needed}, so pass them. "
                f"For f alone, use {spelled('field()', '--field')}."
            )
        if result.has_offset and inputs.offset is None:
            raise InputError(
                f"The fit has an offset, so pass {option('offset')}. "
                f"Use {option('offset', 0)} for the rate without it."
            )
    if inputs.trials is not None and not result.family.has_trials:
        raise InputError(
            f"{option('trials')} is for the binomial family, but the family is {result.family.name}."
        )
    return inputs


def rows_in_file(result: Result, path: Any, arguments: dict[str, Any]) -> Any:
    """Those of its columns that the fit or the `arguments` name."""
    from pdereg.formulas.expression import Expression
    from pdereg.formulas.files import places_in_file, read_to_predict
    from pdereg.tables.opening import TableFile

    if result.roles is None:
        return places_in_file(path)
    file = TableFile(path)
    names = [*result.roles.columns, *result.encoder.columns, "geometry"]
    for name in ("offset", "trials", "weights"):
        if isinstance(text := arguments.get(name), str):
            names += Expression.of(text, file.header()).columns
    file.parts(result.roles.coords)  # they tell the header
    return read_to_predict(file, [name for name in names if file.has([name])], result.encoder)


def _unpacked(
    result: Result,
    points: Any,
    covariates: Any,
    whole: bool,
    wants_covariates: bool,
    arguments: dict[str, Any],
) -> dict[str, Any]:
    """The arguments of `read_inputs`, where `points` may be a table that gives the others too."""
    if result.roles is not None:
        return result.roles.unpack(points, covariates, whole, arguments, wants_covariates)
    points = selected(points, result.coordinates)
    return arguments | {"where": points, "covariates": covariates}


def _not_among(rasters: Mapping[str, Raster], covariates: Any) -> dict[str, Raster]:
    """A column comes before the raster that the fit remembers, and a plain array holds all the covariates."""
    if covariates is not None and not hasattr(covariates, "keys"):
        return {}
    return {name: raster for name, raster in rasters.items() if covariates is None or name not in covariates}


def field_at(result: Result, inputs: Inputs) -> Floats:
    return inputs.sharing.give(result.field.values(result.field.sampler(inputs)))


def response_sampler(result: Result, inputs: Inputs) -> Sampler:
    """The field's part of the link of the mean at new rows."""
    return result.field.sampler(inputs, log_link=result.integrates_exp)


def mean_at(result: Result, inputs: Inputs) -> Floats:
    mean = result.family.mean(linear_predictor(result, inputs, response_sampler(result, inputs)))
    if listed := inputs.rows.describe(np.isinf(mean)):
        warn(f"The linear predictor is not positive in {listed}, so the inverse link gives no finite mean.")
    return inputs.sharing.give(mean if inputs.trials is None else mean * inputs.trials)


def history_at(result: Result, point: Any, times: Any) -> Floats:
    """f at one place, at each of `times`."""
    domain = result.domain
    place, count = from_root(
        domain.comm,
        lambda: (result.field.basis.geography.located(point, domain.dim, "point"), np.size(times)),
    )
    if len(place) != 1:
        raise InputError(f"point must be one place, but there are {len(place)}. For several, use field().")
    return result.field(np.repeat(place, count, axis=0), times)


def design_rows(result: Result, inputs: Inputs) -> Floats:
    """X (n, q) for this rank's rows, with the intercept."""
    return with_intercept(_columns(result, inputs)[0], result.has_intercept)


def effects_at(result: Result, inputs: Inputs, sampler: Sampler) -> list[tuple[FittedTerm, Sampler, Floats]]:
    """Each effect, with its basis and its values (n, arity) at the rows that the field's `sampler` has located."""
    pairs = zip(result.effects, _columns(result, inputs)[1], strict=True)
    return [(term, term.sampler(result.domain, sampler.sites, values), values) for term, values in pairs]


def _columns(result: Result, inputs: Inputs) -> tuple[Floats, list[Floats]]:
    encoder = result.encoder
    covariates = inputs.covariates
    if covariates is None:
        covariates = np.zeros(
            (inputs.rows.size, len(encoder.names) + sum(one.arity for one in encoder.effects))
        )
    return split_columns(covariates, encoder.effects)


def linear_predictor(result: Result, inputs: Inputs, sampler: Sampler, announce: bool = True) -> Floats:
    """offset + Xβ + Ψf, with the effects in Ψf. With `announce`, it warns of the rows that have none."""
    rest = design_rows(result, inputs) @ result.beta + (0.0 if inputs.offset is None else inputs.offset)
    missing = np.isnan(rest)
    for term, basis, values in effects_at(result, inputs, sampler):
        missing |= np.isnan(values).any(axis=1)
        rest += term.values(basis)
        if announce and (listed := inputs.rows.describe(sampler.valid & ~missing & ~basis.valid)):
            warn(f"No fitted row says what {term.name} is on the island of {listed}. Their values are NaN.")
    if announce and (listed := inputs.rows.describe(missing)):
        warn(f"A covariate or the offset is missing (NaN) in {listed}. Their values are NaN.")
    return result.field.values(sampler) + rest

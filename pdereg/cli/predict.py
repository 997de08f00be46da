"""`pdereg predict`."""

import shutil
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, checked_level
from pdereg.base.parallel import on_root, together
from pdereg.cli import settings
from pdereg.cli.sources import ROW_SUFFIXES, check_outputs, open_rows, rows_beside, split_names
from pdereg.density import Density
from pdereg.fit import Fit
from pdereg.formulas.expression import Expression
from pdereg.formulas.files import read_to_predict
from pdereg.formulas.roles import Roles
from pdereg.geometry.meshed import term_dim
from pdereg.io.saved.kinds import Saved, read_saved
from pdereg.io.table_writing import write_frame
from pdereg.models.components import ComponentsEstimate
from pdereg.models.density import DensityEstimate
from pdereg.principal_components import PrincipalComponents
from pdereg.quantiles import Quantiles
from pdereg.results.estimates import Estimates
from pdereg.results.prediction import read_rows, response_sampler
from pdereg.results.result import Result
from pdereg.tables.opening import TableFile

_NO_ROLES = Roles([], "mean", [], {})


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    rasters = settings.rasters(options)
    if options.level is not None and options.interval is None:
        raise InputError("--level is that of an interval. Add --interval.")
    outputs = {"--output": (options.output, ROW_SUFFIXES)}
    on_root(comm, lambda: check_outputs(outputs, [options.fit, options.data, *rasters.values()]))
    saved = read_saved(options.fit, comm)
    result = _first_fit(saved)
    if not isinstance(saved, Result):
        _refuse_unsuited(saved, options)
    options.field |= not isinstance(saved, Result | list)  # they have all their covariates
    source, table, roles = on_root(comm, lambda: _read(result, options)) or (None, None, None)
    # Only the roles on rank 0 are used, but every rank must have some.
    roles = roles or _NO_ROLES
    covariates = None
    if table is not None and not options.field:
        columns = result.encoder.columns
        covariates = (
            {name: rasters.get(name, table.get(name)) for name in columns} if rasters else table[columns]
        )
    if isinstance(saved, Result):
        results = _results(replace(saved, roles=roles), table, covariates, options)
    elif isinstance(saved, list):
        results = _of_quantiles(
            Quantiles([replace(one, roles=roles) for one in saved]), table, covariates, options
        )
    elif isinstance(saved, DensityEstimate):
        results = _of_density(Density(replace(saved, result=replace(result, roles=roles))), table, options)
    else:
        results = _of_components(
            PrincipalComponents(replace(saved, mean=replace(result, roles=roles))), table
        )
    with together(comm):
        if source is not None:
            table = rows_beside(source, table, results, options.output, roles.coords)
            if options.output:
                write_frame(table, options.output, results=results)
    if source is not None and not options.output:
        _print(table)


def _first_fit(saved: Saved) -> Result:
    if isinstance(saved, DensityEstimate):
        return saved.result
    if isinstance(saved, ComponentsEstimate):
        return saved.mean
    return saved[0] if isinstance(saved, list) else saved


def _refuse_unsuited(saved: Saved, options: Namespace) -> None:
    unsuited = ["trials"]
    if not isinstance(saved, list):
        unsuited += ["field", "offset", "covariate"]
    if not isinstance(saved, DensityEstimate) or options.interval == "prediction":
        unsuited.append("interval")
    for name in unsuited:
        if getattr(options, name):
            raise InputError(f"--{name} does not go with what {options.fit} holds. Leave it out.")


def _of_quantiles(fits: Quantiles, table: Any, covariates: Any, options: Namespace) -> dict[str, Floats]:
    name, values = (
        ("field", fits.field(table)) if options.field else ("predicted", fits.predict(table, covariates))
    )
    return {f"{name}_{level:g}": column for level, column in zip(fits.quantiles, values.T, strict=True)}


def _of_density(density: Density, table: Any, options: Namespace) -> dict[str, Floats]:
    values = density.density(table)
    results = {"density": values, "intensity": density.total * values}
    if options.interval is not None:
        bounds = density.interval(
            table, kind="intensity", level=0.95 if options.level is None else options.level
        )
        results |= {"intensity_lower": bounds[:, 0], "intensity_upper": bounds[:, 1]}
    return results


def _of_components(components: PrincipalComponents, table: Any) -> dict[str, Floats]:
    return {
        f"loading_{number}": column for number, column in enumerate(components.loadings(table).T, start=1)
    }


def _results(result: Result, table: Any, covariates: Any, options: Namespace) -> dict[str, Floats]:
    name = "field" if options.field else "predicted"
    if options.interval is None:
        fit = Fit(result)
        return {name: fit.field(table) if options.field else fit.predict(table, covariates)}
    level = checked_level(0.95 if options.level is None else options.level)
    estimates = Estimates(result, "field" if options.field else options.interval, level)
    vectors = ("times", "offset", "trials", *["weights"] * (estimates.kind == "prediction"))
    inputs = read_rows(
        result, table, covariates, whole=not options.field, distributed=False, **dict.fromkeys(vectors)
    )
    sampler = result.field.sampler(inputs) if options.field else response_sampler(result, inputs)
    figures = inputs.sharing.give(estimates.at(inputs, sampler, announce=True))
    return dict(zip([name, *estimates.names[1:]], figures.T, strict=True))


def _read(result: Result, options: Namespace) -> tuple[TableFile, pd.DataFrame, Roles]:
    """The source, the columns that the prediction uses, and the fit's roles as the options change it."""
    source = open_rows(options.data, options)
    saved = result.roles or _NO_ROLES
    coords = split_names(options.coords, "--coords", (2, 3))
    geography = result.field.basis.geography
    usual = saved.coords if len(saved.coords) > 1 else geography.column_names(result.domain.dim)
    if len(saved.coords) < 2 and not source.has(usual):
        usual = ["x", "y", "z"][: term_dim(result.domain)]
    coords = coords or (["geometry"] if source.has_shapes(usual) else usual)
    vectors = {}
    wanted = () if options.field else ("offset", "trials")
    for name in wanted:
        if (text := getattr(options, name)) is not None:
            vectors[name] = Expression.of(text, [text] if source.has([text]) else [])
        elif name in saved.vectors:
            vectors[name] = saved.vectors[name]
    weights = saved.vectors.get("weights")
    if options.interval == "prediction" and weights is not None and source.has(weights.columns):
        vectors["weights"] = weights
    roles = Roles(coords, saved.kind, split_names(options.time, "--time", (1, 2)) or saved.times, vectors)
    covariates = (
        [] if options.field else [x for x in result.encoder.columns if x not in settings.rasters(options)]
    )
    return source, read_to_predict(source, [*roles.columns, *covariates], result.encoder), roles


def _print(table: pd.DataFrame) -> None:
    with TemporaryDirectory() as folder:
        write_frame(table, path := Path(folder, "table.csv"))
        with path.open(encoding="utf-8") as stream:
            shutil.copyfileobj(stream, sys.stdout)
    sys.stdout.flush()

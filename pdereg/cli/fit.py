"""`pdereg fit`."""

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.automatic.autofit import autofit
from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root, together
from pdereg.cli import domains, settings
from pdereg.cli.sources import ROW_SUFFIXES, Source, check_outputs, split_names
from pdereg.domain import Domain
from pdereg.fit import Fit, result_of
from pdereg.formulas.table_arguments import Reading
from pdereg.geometry.meshed import term_dim
from pdereg.geometry.regions import Regions
from pdereg.io.export.writing import FIT_SUFFIXES
from pdereg.io.tables import write_table
from pdereg.model import Model
from pdereg.physics.clock import dates_in_digits
from pdereg.physics.learnt import LearntTerm
from pdereg.results.map_rows import MapRows
from pdereg.stats.families import make_family
from pdereg.tables.delimited.decoding import name_key
from pdereg.tables.rasters import is_raster

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MODEL_DEFAULTS = {"degree": 1, "solver": "auto"}


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    if options.auto:
        settings.refuse_chosen(options)
    coords = split_names(options.coords, "--coords", (2, 3))
    named = {name: getattr(options, name) for name in ("weights", "offset", "trials", "groups")}
    times = split_names(options.time, "--time", (1, 2))
    named["times"] = times[0] if len(times) == 1 else times or None
    smoothing = settings.smoothing(options)
    time = settings.time_model(options)
    make_family(options.family, options.link)
    on_root(comm, lambda: _check_outputs(options))

    source = Source(options.data, options)
    coords = coords or from_root(comm, lambda: [] if source.has_shapes() else ["x", "y"])
    table, where = on_root(comm, lambda: _read(source, options, coords, named)) or (None, None)
    dim = comm.bcast(2 if where is None or isinstance(where, Regions) else where.coordinates.shape[1])
    places = coords or ["x", "y", "z"][:dim]
    pde = from_root(comm, lambda: settings.pde(options, places))
    domain = _domain(comm, where, places, options)
    if domain is not None and term_dim(domain) > dim and coords:
        raise InputError(
            f"The domain is in 3D, but --coords names only {','.join(coords)}. Name three columns."
        )
    of_model = {"degree": options.degree, "family": options.family, "link": options.link}
    of_model |= {"time": time, "solver": options.solver}
    general = {"regions": options.regions, "outside": options.outside, "seed": options.seed}
    general["covariates"] = settings.rasters(options) or None
    if domain is None or options.auto:
        # The summary writes out every argument of the model, so the defaults are left out.
        given = {name: value for name, value in of_model.items() if value != _MODEL_DEFAULTS.get(name)}
        given |= {"crs": options.crs} if domain is None else {}
        fit = autofit(table, options.formula, coords or None, domain=domain, **given, **general, **named)
    else:
        model = Model(domain, pde, **of_model)
        fit = model.fit_table(table, options.formula, coords or None, **general, **named, **smoothing)

    # A picture that fails must not cost a long fit, so these two come first.
    if options.save:
        fit.save(options.save)
    print(json.dumps(_report(fit, options), allow_nan=False) if options.json else fit.summary(), flush=True)
    with together(comm):
        if options.fitted and table is not None:
            results = {"fitted": fit.fitted, "residual": fit.residuals}
            write_table(source.beside(table, results, options.fitted, coords), options.fitted)
    if options.write:
        fit.write(options.write, resolution=options.resolution, like=options.like)
    if options.plot:
        is_known = options.covariate and not MapRows(result_of(fit)).missing
        fit.plot(options.plot, kind="prediction" if is_known else "field")


def _domain(comm: MPI.Comm, where: Any, places: list[str], options: Namespace) -> Domain | None:
    """None if it is for `autofit` to make. Collective."""
    if options.domain is not None:
        return domains.from_file(comm, options.domain, places, options)
    if (
        options.auto
        and options.h is None
        and options.margin is None
        and not (options.surface or options.globe or options.invert)
    ):
        return None
    return domains.around(comm, where, options)


def _check_outputs(options: Namespace) -> None:
    outputs = {
        "--save": (options.save, ()),
        "--plot": (options.plot, _PICTURES),
        "--write": (options.write, FIT_SUFFIXES),
        "--fitted": (options.fitted, ROW_SUFFIXES),
    }
    if (options.resolution is not None or options.like is not None) and not is_raster(options.write):
        raise InputError("--resolution and --like are for --write with a .tif or a .nc file.")
    rasters = [options.like, *settings.rasters(options).values()]
    check_outputs(outputs, [options.data, options.domain, *settings.term_files(options), *rasters])


def _read(
    source: Source, options: Namespace, coords: list[str], named: dict[str, Any]
) -> tuple[pd.DataFrame, Any]:
    """The columns that the fit uses, and where their rows are."""

    def read(header: list[str]) -> Reading:
        return Reading.of(options.formula, header, coords=coords or None, kind=options.regions, options=named)

    # An option such as `--weights 'cell area'` is a column if the file has it, and otherwise an expression.
    vectors = [named[name] for name in ("weights", "offset", "trials")]
    texts = [text for text in vectors if text and not text.isidentifier()]
    known = [text for text in texts if source.has([text])] + split_names(options.time, "--time", (1, 2))
    rasters = list(settings.rasters(options))
    reading = read(known)
    if re.search(r"(?<![\w`])\.(?![\w`])", options.formula):
        spelled = {name_key(name): name for name in reading.columns}
        reading = read([spelled.get(name_key(name), name) for name in source.header()] + rasters)
    if not reading.formula.penalised:
        settings.refuse_further_weights(options)
    expressions = [*reading.expressions.values(), *reading.formula.expressions]
    for expression in expressions if options.save else ():
        expression.describe()

    numeric = {name for one in expressions for name in one.columns if name not in one.factors}
    numeric |= {*coords, *reading.roles.times}
    factors = [name for one in expressions for name in one.factors if name not in (*numeric, *rasters)]
    if reading.groups is not None and reading.groups not in numeric:
        factors.append(reading.groups)
    try:
        table = source.read(
            [*(name for name in reading.columns if name not in rasters), *([] if coords else ["geometry"])],
            factors,
        )
    except InputError as error:
        if options.coords is None and not source.has(coords):
            raise InputError(f"{error} Name the coordinates with --coords.") from None
        raise
    for name in factors:
        table[name] = _numbered(table[name])
    for name in reading.roles.times:
        is_covariate = any(name in one.columns for one in expressions)
        if not is_covariate and (dates := dates_in_digits(table[name], (8,))) is not None:
            table[name] = dates
    where = reading.roles.where(table)
    for name in coords:
        if len(rows := np.flatnonzero(~np.isfinite(table[name].astype(float)))):
            raise InputError(
                f"{options.data}: the coordinate {name!r} is missing or infinite in rows {listing(rows)}, "
                "counted from 0. Fill them in, or remove them."
            )
    return table, where


def _numbered(levels: pd.Series) -> pd.Series:
    """Levels that are all whole numbers, as numbers: 2 then sorts before 10, and `Treatment(2)` finds it."""
    whole = re.compile(r"-?(0|[1-9]\d{0,14})(\.0+)?", re.ASCII)
    return levels.astype(float) if all(whole.fullmatch(str(x)) for x in levels.dropna().unique()) else levels


def _report(fit: Fit, options: Namespace) -> Any:
    result = result_of(fit)
    test = fit.test(result.usual_test) if fit.names else None
    figures = (
        "lam",
        "rho",
        "criterion",
        "reason",
        "edf",
        "gcv",
        "sigma2",
        "dispersion",
        "deviance",
        "loglik",
        "aic",
        "deviance_explained",
        "n",
        "names",
        "beta",
    )
    report = {name: getattr(fit, name) for name in figures}
    report |= {name: getattr(test, name, []) for name in ("standard_errors", "pvalues", "intervals")}
    report |= {name: getattr(fit, name) for name in ("parameters", "family", "link", "solver", "probes")}
    report["test"] = result.usual_test
    report["uncertainty"] = {name: one._asdict() for name, one in fit.uncertainty().items()}
    report["terms"] = [
        {"name": term.name, "lam": lam, **of_term._asdict()}
        for term, lam, of_term in zip(result.terms, result.weights, result.source.term_figures, strict=True)
    ]
    report["model"] = result.chosen or None
    mesh = {"nodes": fit.domain.num_nodes, "cells": fit.domain.num_cells, "measure": fit.domain.measure}
    if (crs := result.field.basis.geography.crs) is not None:
        report["crs"] = crs.to_string()
    return _plain(report | {"formula": options.formula, "domain": mesh, "warnings": options.warnings})


def _plain(value: Any) -> Any:
    """JSON has no arrays of numpy's, and no NaN."""
    if isinstance(value, LearntTerm):
        value = {"varies": value.varies, "typical": value.typical}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value

"""`pdereg fit`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.automatic.autofit import autofit
from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root, together
from pdereg.cli import domains, outputs, settings
from pdereg.cli.sources import ROW_SUFFIXES, open_rows, rows_beside, split_names
from pdereg.domain import Domain
from pdereg.fit import Fit, result_of
from pdereg.formulas.files import read_to_fit
from pdereg.geometry.meshed import term_dim
from pdereg.geometry.regions import Regions
from pdereg.io.table_writing import write_frame
from pdereg.loading import load
from pdereg.model import Model
from pdereg.quantiles import Quantiles
from pdereg.stats.families.names import make_families
from pdereg.tables.opening import TableFile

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
    quantile = settings.quantile(options)
    family = options.family or ("gaussian" if quantile is None else "quantile")
    make_families(family, options.link, quantile)
    files = {"--fitted": (options.fitted, ROW_SUFFIXES), "--checkpoint": (options.checkpoint, ())}
    on_root(comm, lambda: outputs.check_files(options, files))

    source = open_rows(options.data, options)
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
    of_model = {"degree": options.degree, "family": family, "link": options.link, "quantile": quantile}
    of_model |= {"time": time, "solver": options.solver}
    general = {"regions": options.regions, "outside": options.outside, "seed": options.seed}
    general |= {"checkpoint": options.checkpoint, "start": options.start and load(options.start, comm=comm)}
    general["covariates"] = settings.rasters(options) or None
    if domain is None or options.auto:
        # The summary writes out every argument of the model, so the defaults are left out.
        given = {name: value for name, value in of_model.items() if value != _MODEL_DEFAULTS.get(name)}
        given |= {"crs": options.crs} if domain is None else {}
        fit = autofit(table, options.formula, coords or None, domain=domain, **given, **general, **named)
    else:
        model = Model(domain, pde, **of_model)
        fit = model.fit_table(table, options.formula, coords or None, **general, **named, **smoothing)

    outputs.save_and_print(fit, options, lambda: {"formula": options.formula} | _report(fit))
    with together(comm):
        if options.fitted and table is not None:
            results = _by_row(fit)
            write_frame(
                rows_beside(source, table, results, options.fitted, coords), options.fitted, results=results
            )
    outputs.write_and_plot(fit, options)


def _by_row(fit: Fit | Quantiles) -> dict[str, Any]:
    if isinstance(fit, Fit):
        return {"fitted": fit.fitted, "residual": fit.residuals}
    return {f"fitted_{level:g}": column for level, column in zip(fit.quantiles, fit.fitted.T, strict=True)}


def _domain(comm: MPI.Comm, where: Any, places: list[str], options: Namespace) -> Domain | None:
    """None if it is for `autofit` to make. Collective."""
    if options.domain is not None:
        return domains.from_file(comm, options.domain, places, options)
    if (
        options.auto
        and options.h is None
        and options.margin is None
        and not (options.surface or options.globe or options.invert or domains.network_options(options))
    ):
        return None
    return domains.around(comm, where, options)


def _read(
    source: TableFile, options: Namespace, coords: list[str], named: dict[str, Any]
) -> tuple[pd.DataFrame, Any]:
    """The columns that the fit uses, and where their rows are."""
    reading, table = read_to_fit(
        source, options.formula, coords or None, named, None, list(settings.rasters(options))
    )
    if not reading.formula.penalised:
        settings.refuse_further_weights(options)
    for expression in [*reading.expressions.values(), *reading.formula.expressions] if options.save else ():
        expression.describe()
    where = replace(reading.roles, kind=options.regions).where(table)
    for name in coords:
        if len(rows := np.flatnonzero(~np.isfinite(table[name].astype(float)))):
            raise InputError(
                f"{options.data}: the coordinate {name!r} is missing or infinite in rows {listing(rows)}, "
                "counted from 0. Fill them in, or remove them."
            )
    return table, where


def _report(fit: Fit | Quantiles) -> dict[str, Any]:
    if isinstance(fit, Quantiles):
        return {"quantiles": [_report(one) for one in fit]}
    result = result_of(fit)
    test = fit.test() if fit.names else None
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
    report |= {name: value for name in ("df", "quantile") if (value := getattr(fit, name)) is not None}
    if (crs := result.field.basis.geography.crs) is not None:
        report["crs"] = crs.to_string()
    return report

"""`pdereg predict`."""

import shutil
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from mpi4py import MPI

from pdereg.base.parallel import on_root, together
from pdereg.cli.sources import TABLE_SUFFIXES, Source, check_outputs, is_geojson, split_names
from pdereg.fit import Fit
from pdereg.formulas.expression import Expression
from pdereg.formulas.formula import Formula
from pdereg.formulas.roles import Roles
from pdereg.io.saved.loading import read_result
from pdereg.io.tables import write_table
from pdereg.results.result import Result

_NO_ROLES = Roles([], "mean", [], {})


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    outputs = {"--output": (options.output, TABLE_SUFFIXES)}
    on_root(comm, lambda: check_outputs(outputs, [options.fit, options.data]))
    result = read_result(options.fit, comm)
    source, table, roles = on_root(comm, lambda: _read(result, options)) or (None, None, None)
    # Only the roles on rank 0 are used, but every rank must have some.
    fit = Fit(replace(result, roles=roles or _NO_ROLES))
    if options.field:
        results = {"field": fit.field(table)}
    else:
        results = {"predicted": fit.predict(table, None if table is None else table[_covariates(result)])}
    with together(comm):
        if source is not None and options.output:
            write_table(source.beside(table, results), options.output)
    if source is not None and not options.output:
        _print(source.beside(table, results))


def _covariates(result: Result) -> list[str]:
    return result.encoder.columns if isinstance(result.encoder, Formula) else result.encoder.names


def _read(result: Result, options: Namespace) -> tuple[Source, pd.DataFrame, Roles]:
    """The source, the columns that the prediction uses, and the fit's roles as the options change it."""
    source = Source(options.data, options)
    saved = result.roles or _NO_ROLES
    coords = split_names(options.coords, "--coords", (2, 3))
    if not coords and is_geojson(options.data):
        coords = ["geometry"]
    elif not coords:
        coords = saved.coords if len(saved.coords) > 1 else ["x", "y", "z"][: result.domain.dim]
    vectors = {}
    wanted = () if options.field else ("offset", "trials")
    for name in wanted:
        if (text := getattr(options, name)) is not None:
            vectors[name] = Expression.of(text, [text] if source.has([text]) else [])
        elif name in saved.vectors:
            vectors[name] = saved.vectors[name]
    roles = Roles(coords, saved.kind, split_names(options.time, "--time", (1, 2)) or saved.times, vectors)
    text = []
    if isinstance(formula := result.encoder, Formula):
        for factor, levels in formula.categorical:
            if not any(isinstance(level, str) for level in levels):
                continue
            if factor.factors:
                text += factor.factors
            elif factor.columns == [factor.label]:
                text.append(factor.label)
    covariates = [] if options.field else _covariates(result)
    return source, source.read([*roles.columns, *covariates], text), roles


def _print(table: pd.DataFrame) -> None:
    with TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, "table.csv"))
        with path.open(encoding="utf-8") as stream:
            shutil.copyfileobj(stream, sys.stdout)
    sys.stdout.flush()

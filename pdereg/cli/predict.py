"""`pdereg predict`."""

import shutil
import sys
from argparse import Namespace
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
from pdereg.io.saved.loading import load
from pdereg.io.tables import write_table


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    outputs = {"--output": (options.output, TABLE_SUFFIXES)}
    on_root(comm, lambda: check_outputs(outputs, [options.fit, options.data]))
    fit = load(options.fit, comm)
    source, table, layout = on_root(comm, lambda: _read(fit, options)) or (None, None, None)
    # Every rank needs a layout, though only that of rank 0 is used.
    fit._layout = layout or Roles([], "mean", [], {})
    if options.field:
        results = {"field": fit.field(table)}
    else:
        results = {"predicted": fit.predict(table, None if table is None else table[_covariates(fit)])}
    with together(comm):
        if source is not None and options.output:
            write_table(source.beside(table, results), options.output)
    if source is not None and not options.output:
        _print(source.beside(table, results))


def _covariates(fit: Fit) -> list[str]:
    return fit._encoder.columns if isinstance(fit._encoder, Formula) else fit._encoder.names


def _read(fit: Fit, options: Namespace) -> tuple[Source, pd.DataFrame, Roles]:
    """The source, the columns that the prediction uses, and the fit's layout as the options change it."""
    source, saved = Source(options.data, options), fit._layout or Roles([], "mean", [], {})
    coords = split_names(options.coords, "--coords", (2, 3))
    if not coords and is_geojson(options.data):
        coords = ["geometry"]
    elif not coords:
        coords = saved.coords if len(saved.coords) > 1 else ["x", "y", "z"][: fit.domain.dim]
    vectors = {}
    for name in () if options.field else ("offset", "trials"):
        if (text := getattr(options, name)) is not None:
            vectors[name] = Expression.of(text, [text] * source.has([text]))
        elif name in saved.vectors:
            vectors[name] = saved.vectors[name]
    layout = Roles(coords, saved.kind, split_names(options.time, "--time", (1, 2)) or saved.times, vectors)
    text = []
    if isinstance(formula := fit._encoder, Formula):
        for label, levels in formula.levels.items():
            factor = formula.factors[label]
            if any(isinstance(level, str) for level in levels):
                text += factor.factors or factor.columns * (factor.columns == [label])
    return source, source.read([*layout.columns, *([] if options.field else _covariates(fit))], text), layout


def _print(table: pd.DataFrame) -> None:
    with TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, "table.csv"))
        with path.open(encoding="utf-8") as stream:
            shutil.copyfileobj(stream, sys.stdout)
    sys.stdout.flush()

"""`pdereg pca`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import as_floats, listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.cli import outputs, places, settings
from pdereg.cli.sources import open_rows
from pdereg.io.table_writing import TABLE_SUFFIXES
from pdereg.io.tables import write_table
from pdereg.tables.opening import TableFile
from pdereg.tables.text.cells import name_key

_FIGURES = ("lam", "variance_shares", "variances", "scores", "solver")


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    smoothing = settings.smoothing(options)
    if (options.subject is None) != (options.value is None) or (options.subject and options.subjects):
        raise InputError(
            "Give --subject and --value for a row for each value, or else --subjects for a row for each site."
        )
    on_root(comm, lambda: outputs.check_files(options, {"--scores": (options.scores, TABLE_SUFFIXES)}))
    rows, subjects = on_root(comm, lambda: _read(options)) or ({"points": None, "z": None}, [])
    found = places.model_for(comm, rows["points"], options).pca(
        **rows, components=options.components, outside=options.outside, seed=options.seed, **smoothing
    )
    outputs.save_and_print(
        found, options, lambda: {"subjects": subjects} | {name: getattr(found, name) for name in _FIGURES}
    )
    if options.scores:
        scores = {f"score_{number}": column for number, column in enumerate(found.scores.T, start=1)}
        on_root(comm, lambda: write_table(pd.DataFrame({"subject": subjects, **scores}), options.scores))
    outputs.write_and_plot(found, options)


def _read(options: Namespace) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `Model.pca`, and the subjects' names."""
    source = open_rows(options.data, options)
    roles = places.roles_in(source, options)
    if options.subject is None:
        subjects = _subject_columns(source, options.subjects, roles.columns)
        table = places.read_rows_of(source, roles, subjects)
        z = np.array([as_floats(table[name], f"The column {name!r}") for name in subjects])
    else:
        table = places.read_rows_of(source, roles, [options.subject, options.value], [options.subject])
        if len(nameless := np.flatnonzero(table[options.subject].isna())):
            raise InputError(f"{options.subject!r} is missing in rows {listing(nameless)}, counted from 0.")
        site = table.groupby(roles.columns, sort=False, dropna=False).ngroup().to_numpy()
        subject, names = pd.factorize(table[options.subject])
        if len(repeats := np.flatnonzero(pd.Index(site * len(names) + subject).duplicated())):
            raise InputError(
                f"Rows {listing(repeats)}, counted from 0, give a subject a second value at one site."
            )
        z = np.full((len(names), site.max(initial=0) + 1), np.nan)
        z[subject, site] = as_floats(table[options.value], f"The column {options.value!r}")
        subjects = [str(name) for name in names]
        table = table.iloc[np.unique(site, return_index=True)[1]]
    return {
        "points": roles.where(table),
        "z": z,
        "times": table[roles.times[0]] if roles.times else None,
    }, subjects


def _subject_columns(source: TableFile, given: str | None, taken: list[str]) -> list[str]:
    """`given` is a list of columns, or FIRST..LAST."""
    header = source.header()
    keys = [name_key(name) for name in header]
    if given is None:
        return [
            name
            for name, key in zip(header, keys, strict=True)
            if key not in (*map(name_key, taken), "geometry")
        ]
    ends = [name_key(name) for name in given.split("..")]
    if len(ends) == 2 and set(ends) <= set(keys):
        return header[keys.index(ends[0]) : keys.index(ends[1]) + 1]
    return [name.strip() for name in given.split(",")]

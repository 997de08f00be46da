"""Rows that were entered twice. All of it is collective."""

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import warn
from pdereg.base.parallel import Exchange
from pdereg.geometry.regions import Regions
from pdereg.inputs.observations import Observations

_SUSPECT = 0.9  # the share of the repeated measurements that agree to the last digit


def without_copies(observations: Observations) -> Observations:
    """Measurements of a continuous response that always agree would tell the likelihood that there is no noise."""
    inputs = observations.inputs
    if isinstance(inputs.where, Regions):
        return observations
    rows = inputs.rows
    kept = observations.kept
    times = [] if inputs.times is None else [inputs.times]
    design = np.column_stack([inputs.where, *times, observations.covariates, observations.offset])
    repeats = rows.sum(_are_repeats(rows.comm, design[kept]))
    copies = np.zeros_like(kept)
    if repeats:
        copies[kept] = _are_repeats(rows.comm, np.column_stack([design, observations.y])[kept])
    if rows.sum(copies) <= _SUSPECT * repeats:
        return observations
    warn(
        f"Left out of the fit as exact copies of earlier rows, which would hide the noise: {rows.describe(copies)}."
    )
    return observations.without(copies)


def _are_repeats(comm: MPI.Comm, table: Floats) -> Booleans:
    """Whether an earlier row (n, k), on this rank or a lower one, is the same."""
    import pandas as pd

    keys = pd.util.hash_pandas_object(pd.DataFrame(table), index=False).to_numpy()
    judges = (keys % np.uint64(comm.size)).astype(int)
    order = np.argsort(judges, kind="stable")
    exchange = Exchange(comm, np.bincount(judges, minlength=comm.size))
    is_repeat = np.empty(len(keys), dtype=bool)
    is_repeat[order] = exchange.back(pd.Index(exchange.forward(keys[order])).duplicated())
    return is_repeat

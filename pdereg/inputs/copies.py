"""Rows that repeat each other exactly. All of it is collective."""

from dataclasses import replace

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import Exchange
from pdereg.base.rows import Rows
from pdereg.geometry.regions import Regions
from pdereg.inputs.observations import Observations


def with_copies_joined(observations: Observations) -> Observations:
    """If no repeated measurement differs from the first, they count once, and each has that one's fitted value.

    Otherwise they would prove that there is no noise. No place's mean changes, and one that differs keeps them all.
    """
    inputs = observations.inputs
    if isinstance(inputs.where, Regions):
        return observations
    rows = inputs.rows
    kept = observations.kept
    times = [] if inputs.times is None else [inputs.times]
    design = np.column_stack([inputs.where, *times, observations.covariates, observations.offset])
    originals = rows.indices
    originals[kept] = _first_alike(rows, design[kept], originals[kept])
    is_repeat = originals != rows.indices
    if not rows.sum(is_repeat):
        return observations
    measured = np.column_stack([observations.y, observations.weights])
    if rows.sum((rows.fetch(measured.__getitem__, originals) != measured)[is_repeat].any(axis=1)):
        return observations
    return replace(observations.without(is_repeat), originals=originals)


def _first_alike(rows: Rows, table: Floats, numbers: Integers) -> Integers:
    """For each row of a `table` (n, k), the first of the `numbers` on any rank whose row is the same."""
    import pandas as pd

    comm = rows.comm
    keys = pd.util.hash_pandas_object(pd.DataFrame(table), index=False).to_numpy()
    judges = (keys % np.uint64(comm.size)).astype(int)
    order = np.argsort(judges, kind="stable")
    exchange = Exchange(comm, np.bincount(judges, minlength=comm.size))
    received = pd.Series(exchange.forward(numbers[order]))
    firsts = np.empty_like(numbers)
    firsts[order] = exchange.back(
        received.groupby(exchange.forward(keys[order])).transform("first").to_numpy()
    )
    return firsts

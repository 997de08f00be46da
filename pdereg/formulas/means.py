"""The means of a formula's columns over the fitted rows."""

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.formulas.formula import Formula
from pdereg.formulas.levels import as_level
from pdereg.inputs.typical import Typical


def typical_values(comm: MPI.Comm, formula: Formula, rows: pd.DataFrame) -> Typical:
    """From each rank's fitted `rows`. Collective."""
    groups = formula.only_groups
    names = [name for name in formula.columns if name not in groups]
    labels = {name for one, _ in formula.categorical for name in one.columns} | formula.labels
    labels |= {name for name in names if len(rows) and rows[name].infer_objects().dtype.kind not in "iufMm"}
    labels = set().union(*comm.allgather(labels))
    factors = [name for name in names if name in labels]
    share = None
    if len(rows):
        means = {name: rows[name].infer_objects().mean() for name in names if name not in labels}
        counts = (
            rows.groupby(factors, observed=True, sort=False).size() if factors else pd.Series([len(rows)])
        )
        share = len(rows), means | {name: rows[name].iloc[0] for name in groups}, counts
    sizes, means_by_rank, all_counts = zip(*filter(None, comm.allgather(share)), strict=True)
    weights = np.array(sizes) / sum(sizes)
    first = means_by_rank[0]
    # As steps from the first rank's, since dates cannot be added. Any level of a group will do: it is not used.
    means = {
        name: as_level(mean)
        if name in groups
        else sum(
            (weight * (own[name] - mean) for weight, own in zip(weights, means_by_rank, strict=True)), mean
        )
        for name, mean in first.items()
    }
    counts = pd.concat(all_counts)
    levels = {
        name: [as_level(one) for one in counts.index.get_level_values(name).tolist()] for name in factors
    }
    return Typical(means, levels, counts.to_numpy(dtype=float) / sum(sizes))

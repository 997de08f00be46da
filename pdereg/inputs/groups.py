"""The labels of rows that belong together, such as the samples of one drill hole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdereg.base.arrays import as_pandas, listing, warn_of_rounded_ids
from pdereg.base.errors import InputError, warn
from pdereg.base.labels import paired
from pdereg.base.parallel import together
from pdereg.inputs.reading import Inputs


def read_labels(inputs: Inputs, groups: Any) -> NDArray[np.str_] | None:
    """This rank's share of `groups`, as text; None if no rank passed any. Collective."""
    sharing = inputs.sharing
    rows = sharing.rows
    with together(rows.comm):
        labels = (
            None if groups is None else _as_text(paired({"the rows": inputs, "groups": groups})["groups"])
        )
        expected = rows.size if sharing.distributed else rows.count
        if labels is not None and labels.shape != (expected,):
            raise InputError(
                f"groups must have one label for each of the {expected} rows, but has shape {labels.shape}."
            )
    labels = sharing.take(labels)
    with together(rows.comm):
        if labels is not None and len(labels) != rows.size:
            raise InputError("With distributed=True, all ranks that have rows must pass their groups.")
    return labels


def _as_text(groups: Any) -> NDArray[np.str_]:
    import pandas as pd

    groups = as_pandas(groups)
    # As objects, long whole numbers stay exact beside a missing one.
    labels = np.asarray(groups.astype(object) if hasattr(groups, "iloc") else groups)
    if len(missing := np.flatnonzero(pd.isna(labels))):
        warn(f"groups is missing in rows {listing(missing)}. They were taken as one group.")
    warn_of_rounded_ids(labels, "groups")
    return labels.astype(str)

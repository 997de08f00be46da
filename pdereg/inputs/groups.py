"""The labels of rows that belong together, such as the samples of one drill hole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdereg.base.errors import InputError
from pdereg.base.parallel import together
from pdereg.base.rows import Sharing


def read_labels(sharing: Sharing, groups: Any) -> NDArray[np.str_] | None:
    """This rank's share of `groups`, as text; None if no rank passed any. Collective."""
    rows = sharing.rows
    with together(rows.comm):
        labels = None if groups is None else np.asarray(groups).astype(str)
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

"""A spreadsheet's row of totals, which is no measurement. Collective."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.parallel import anywhere
from pdereg.base.rows import Rows
from pdereg.geometry.regions import Regions, shapes_of


def refuse_totals(rows: Rows, where: Any, z: Floats | None) -> None:
    """Its z is the sum of the others', and its coordinates are their sum or their mean, or its area is their sum."""
    is_areal = anywhere(rows.comm, isinstance(where, Regions))
    places = np.zeros((rows.size, 3))
    if isinstance(where, Regions):
        places[:, 0] = [getattr(shape, "area", 0.0) for shape in shapes_of(where)]
    else:
        given = np.asarray(where)
        places[:, : given.shape[1]] = given[:, :3]
    values = np.column_stack([places, *([] if z is None else [z])])
    values = np.nan_to_num(values, posinf=0, neginf=0)
    filled = rows.sum(values != 0)
    used = np.r_[filled[:3] > 0, np.ones(values.shape[1] - 3, dtype=bool)]
    if not used[:3].any() or (filled[used] <= 4).any():  # The corners of a square add up by chance.
        return
    is_total = np.isclose(values, rows.sum(values) - values, rtol=1e-3, atol=0) & (values != 0)
    if z is not None and not is_areal:
        from_mean = np.abs(values - rows.sum(values) / rows.count)
        is_total[:, :3] |= (from_mean < 1e-2 * rows.sum(from_mean) / rows.count)[:, :3]
    rows.refuse(is_total[:, used].all(axis=1), "The totals of all the other rows stand in {rows}. Delete it.")

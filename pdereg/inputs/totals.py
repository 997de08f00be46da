"""A spreadsheet's row of totals, which is no measurement. Collective."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import anywhere
from pdereg.base.rows import Rows
from pdereg.geometry.regions import Regions, shapes_of


def refuse_totals(rows: Rows, where: Any, z: Floats | None) -> None:
    """Its z is the sum of the others', and its coordinates are their sum or their mean, or its area is their sum."""
    is_total = np.ones(rows.size, dtype=bool) if z is None else _is_sum(rows, z)
    if not rows.sum(is_total):
        return
    places = np.zeros((rows.size, 3))
    if isinstance(where, Regions):
        places[:, 0] = [getattr(shape, "area", 0.0) for shape in shapes_of(where)]
    else:
        given = np.nan_to_num(np.asarray(where)[:, :3], posinf=0, neginf=0)
        places[:, : given.shape[1]] = given
    may_be_mean = not anywhere(rows.comm, z is None or isinstance(where, Regions))
    used = places[:, rows.sum(places != 0) > 0]
    for column in used.T:
        from_mean = np.abs(column - rows.sum(column) / rows.count)
        is_mean = from_mean < 1e-2 * rows.sum(from_mean) / rows.count
        is_total &= _is_sum(rows, column) | (is_mean & may_be_mean)
    if used.shape[1]:
        rows.refuse(is_total, "The totals of all the other rows stand in {rows}. Delete it.")


def _is_sum(rows: Rows, values: Floats) -> Booleans:
    """Of at least four others, since the corners of a square add up by chance."""
    values = np.where(np.isfinite(values), values, 0.0)
    has_enough = rows.sum(values != 0) > 4
    return (np.abs(2 * values - rows.sum(values)) < 1e-3 * np.abs(values)) & has_enough

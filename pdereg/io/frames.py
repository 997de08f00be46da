"""A field's values at the moments that are drawn or written."""

from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.estimation.field_values import Field
from pdereg.physics.time import TimeBasis


def read_moments(time: TimeBasis, times: Any) -> Floats | None:
    """The user's `times` as increasing numbers, or None if there are none. Not collective."""
    if times is None:
        return None
    if time.kind == "none":
        raise InputError(f"times={times!r} was given, but the field has no time. Leave it out.")
    moments = np.atleast_1d(time.clock.read(times, "times"))
    if moments.ndim != 1 or not len(moments) or not (np.isfinite(moments) & time.covers(moments)).all():
        first, last = (time.clock.show(knot) for knot in time.knots[[0, -1]])
        raise InputError(f"times must be one or more times from {first} to {last}, but is {times!r}.")
    return np.unique(moments)


def own_values(field: Field, moment: float) -> Floats:
    """The values at this rank's own dofs, NaN on parts that had no data. Not collective."""
    steady = field.time.kind == "none"
    weights = np.ones(1) if steady else field.time.rows(np.array([moment])).toarray()[0]
    return np.where(field.unseen, np.nan, field.coefficients @ weights)


def as_times(time: TimeBasis, moments: Floats) -> Any:
    """`moments` as the user gave them: numbers, or dates."""
    if not time.clock.dated:
        return moments
    return np.round(moments * 86_400_000).astype(np.int64).astype("datetime64[ms]")

"""Times as numbers, whether they were given as numbers or as dates."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01", "us")


def _are_dates(times: Any) -> bool:
    array = np.asarray(times)
    if array.dtype.kind == "O":
        return any(isinstance(item, datetime.date | np.datetime64 | str) for item in array.flat[:1000])
    return array.dtype.kind in "MU"


@dataclass(frozen=True)
class Clock:
    """Reads times of one kind. Dates count in days since 1970, in UTC if they have a zone."""

    dated: bool = False

    @classmethod
    def of(cls, times: Any) -> "Clock":
        return cls(_are_dates(times))

    def read(self, times: Any, name: str) -> Floats:
        """`times` as numbers of the same shape, with NaN where missing."""
        if np.size(times) == 0:
            return np.zeros(np.shape(times))
        if _are_dates(times) != self.dated:
            kind = "dates" if self.dated else "numbers"
            raise InputError(f"{name} must be {kind}, like the times of the data.")
        if not self.dated:
            return as_floats(times, name)
        array = np.asarray(times)
        if array.dtype.kind != "M":
            import pandas as pd

            try:
                dates = pd.to_datetime(array.ravel(), format="ISO8601", utc=True)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be dates, or text such as '2024-01-31'.") from None
            array = dates.tz_localize(None).to_numpy().reshape(array.shape)
        return np.asarray((array.astype("datetime64[us]") - _EPOCH) / _DAY)

    def show(self, time: float) -> str:
        """One time as the user would write it."""
        if not self.dated:
            return f"{time:.9g}"
        return str(np.datetime_as_string(_EPOCH + np.timedelta64(round(time * 86400), "s"), unit="auto"))

"""Times as numbers, whether they were given as numbers, dates, periods or durations. Nothing here is collective."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_floats, as_pandas
from pdereg.base.errors import InputError
from pdereg.base.packing import is_xarray
from pdereg.base.spelling import spelled

SEVERAL_ZONES = "several zones"

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01", "us")
_OFFSET = re.compile(r"[T ]\d.*?(Z|[-+]\d\d(?::?\d\d)?)\s*$")
_DURATION = re.compile(r"\s*-?\d+ days?\b.*|\s*-?P[\dT].*")
_DIGIT_DATES = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


@dataclass(frozen=True)
class Clock:
    """Reads times of one kind. Dates count in days since 1970, in UTC if they have a zone, and durations in days.

    Attributes:
        zone: That of the data's dates: a name such as "Europe/Rome", an offset, `SEVERAL_ZONES`, or None.
        elapsed: Whether the data's times were durations.
    """

    dated: bool = False
    zone: str | None = None
    elapsed: bool = False

    @classmethod
    def of(cls, times: Any) -> "Clock":
        if _dates_in_digits(times) is not None:
            return cls(dated=True)
        kind = _kind_of(times)
        zone = _dates(times, "times")[1] if kind == "dates" else None
        return cls(kind == "dates", zone, kind == "durations")

    def read(self, times: Any, name: str) -> Floats:
        """`times` as numbers of the same shape, with NaN where missing."""
        times = as_pandas(times)
        shape = np.shape(times)
        if 0 in shape:
            return np.zeros(shape)
        kind = _kind_of(times)
        if self.dated and (dates := _dates_in_digits(times)) is not None:
            return self.read(np.datetime_as_string(dates).reshape(shape), name)
        self.require_kind(kind, name)
        if kind == "dates":
            return np.asarray((self._in_utc(times, name).reshape(shape) - _EPOCH) / _DAY)
        return _days(times, name).reshape(shape) if kind == "durations" else as_floats(times, name)

    def require_kind(self, kind: str, name: str) -> None:
        """`kind` is "numbers", "dates" or "durations"."""
        if {"numbers": not self.dated, "dates": self.dated, "durations": self.elapsed}[kind]:
            return
        wanted = "dates" if self.dated else "durations or numbers of days" if self.elapsed else "numbers"
        raise InputError(f"{name} must be {wanted}, like the times of the data.")

    def as_given(self, moments: Floats) -> Any:
        """`moments` (n,) as dates in the data's zone, or as numbers."""
        if not self.dated:
            return moments
        dates = np.round(moments * 86_400_000).astype(np.int64).astype("datetime64[ms]")
        if self.zone is None:
            return dates
        import pandas as pd

        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(self._shown_zone)

    def show(self, time: float) -> str:
        """One time as the user would write it."""
        if not self.dated:
            return f"{time:.9g}"
        moment = self.as_given(np.array([round(time * 86400) / 86400]))[0]
        if self.zone is not None:
            moment = moment.tz_localize(None).to_datetime64()
        text = str(np.datetime_as_string(moment, unit="auto"))
        return f"{text} UTC" if self.zone == SEVERAL_ZONES else text

    @property
    def _shown_zone(self) -> str:
        return "UTC" if self.zone in (None, SEVERAL_ZONES) else str(self.zone)

    def _in_utc(self, times: Any, name: str) -> Any:
        dates, zone = _dates(times, name)
        # The times of xarray are in UTC, by the CF conventions.
        if (
            (zone is None) == (self.zone is None)
            or (zone or self.zone) == "UTC"
            or (is_xarray(times) and not zone)
        ):
            return dates
        if zone is not None:
            raise InputError(
                f"{name} has a time zone, but the times of the data had none. Give both a zone, or neither."
            )
        # NumPy's dates are also what is left of zoned ones, in UTC, after `.values`.
        is_bare = not hasattr(times, "to_numpy") and _as_array(times).dtype.kind == "M"
        if self.zone == SEVERAL_ZONES or is_bare:
            raise InputError(
                f"{name} has no time zone, but the times of the data are in {self.zone}. "
                f"Give it a zone, {spelled('with tz_localize or ', '')}as in 2024-01-31T12:00+01:00."
            )
        return _from_local(dates, str(self.zone), name)


def _dates_in_digits(times: Any) -> Any:
    """The dates (n,) that numbers such as 20240131 spell, if all do; or else None."""
    if _kind_of(times) != "numbers":
        return None
    numbers = as_floats(times, "times").ravel()
    known = numbers[~np.isnan(numbers)]
    if not len(known) or not np.isfinite(known).all() or (known != np.round(known)).any():
        return None
    length = len(str(int(known.max())))
    years = known / 10.0 ** (length - 4)
    if length not in _DIGIT_DATES or years.min() < 1800 or years.max() >= 2200:
        return None
    import pandas as pd

    distinct, position = np.unique(known.astype(np.int64), return_inverse=True)
    found = pd.to_datetime(distinct.astype(str), format=_DIGIT_DATES[length], errors="coerce")
    if not (found.strftime(_DIGIT_DATES[length]) == distinct.astype(str)).all():
        return None
    dates = np.full(len(numbers), np.datetime64("NaT", "s"))
    dates[~np.isnan(numbers)] = found.to_numpy()[position]
    return dates


def _as_array(times: Any) -> Any:
    return np.asarray(as_pandas(times))


def _kind_of(times: Any) -> str:
    if getattr(getattr(times, "dtype", None), "kind", None) == "M":
        return "dates"
    array = _as_array(times)
    if array.dtype.kind not in "OU":
        return {"M": "dates", "m": "durations"}.get(array.dtype.kind, "numbers")
    for item in array.flat:
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return "durations"
        if isinstance(item, str):
            return "durations" if _DURATION.fullmatch(item) else "dates"
        if item is None or type(item).__name__ in ("NaTType", "NAType") or item != item:
            continue
        is_date = isinstance(item, datetime.date | np.datetime64) or hasattr(item, "start_time")
        return "dates" if is_date else "numbers"
    return "numbers"


def _days(times: Any, name: str) -> Floats:
    import pandas as pd

    try:
        return np.asarray(pd.to_timedelta(_as_array(times).ravel()) / pd.Timedelta(days=1), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be durations in a unit from nanoseconds to weeks.") from None


def _dates(times: Any, name: str) -> tuple[Any, str | None]:
    """The dates (n,) in NumPy, which are in UTC if they have a zone, and that zone. A period is its start."""
    zone = getattr(getattr(times, "dtype", None), "tz", None)
    if zone is None and (array := _as_array(times).ravel()).dtype.kind == "M":
        return array.astype("datetime64[us]"), None
    import pandas as pd

    if zone is not None:
        return pd.DatetimeIndex(times).tz_convert(None).to_numpy().astype("datetime64[us]"), _zone_name(zone)
    items = [getattr(item, "start_time", item) for item in array.tolist()]
    try:
        dates = pd.to_datetime(items, format="ISO8601", utc=True)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be dates, or text such as '2024-01-31'.") from None
    zones = {_zone_of(item) for item, is_missing in zip(items, dates.isna(), strict=True) if not is_missing}
    if None in zones and len(zones) > 1:
        raise InputError(
            f"Some of {name} have a time zone and others have none. Give all of them one, or none."
        )
    zone = SEVERAL_ZONES if len(zones) > 1 else next(iter(zones), None)
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]"), zone


def _zone_of(item: Any) -> str | None:
    if not isinstance(item, str):
        return None if getattr(item, "tzinfo", None) is None else _zone_name(item.tzinfo)
    if (offset := _OFFSET.search(item)) is None:
        return None
    digits = re.sub(r"\D", "", offset[1]).ljust(4, "0")
    return "UTC" if digits == "0000" else f"{offset[1][0]}{digits[:2]}:{digits[2:]}"


def _zone_name(zone: Any) -> str:
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # of zoneinfo, or of pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        return SEVERAL_ZONES
    return datetime.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"


def _from_local(dates: Any, zone: str, name: str) -> Any:
    import pandas as pd

    local = pd.DatetimeIndex(dates).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := local.isna() & ~np.isnat(dates)).any():
        raise InputError(
            f"{name} has {np.datetime_as_string(dates[unclear][0], unit='m')}, which the clocks in the time zone "
            f"{zone} skip or show twice. Give it an offset, as in 2024-01-31T12:00+01:00."
        )
    return local.tz_convert(None).to_numpy().astype("datetime64[us]")

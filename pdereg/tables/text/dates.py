"""Dates and times, in numbers or with English month names. pandas reads each distinct day and time of day."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.tables.text.cells import Column, flags, reading_option

_PART = r"(?:\d{1,4}|[a-z]{3,9})"
_GAP = r"(?:st|nd|rd|th)?(?:[-/. ]|[.,] )"
_DATE = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<day>{_PART}{_GAP}{_PART}{_GAP}\d{{1,4}})"
    r"(?:(?:T|,? )(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?$"
)
_PLAIN_DAYS = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y")  # the same in any order
_DAYS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y"),
    "ymd": ("%y %m %d", "%y %b %d"),
}
_CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p", "%I:%M:%S.%f%p")


def parse_dates(column: Column, order: str | None) -> Any:
    """The column as times, which keep their zone; or None if it does not hold dates."""
    with suppress(pa.ArrowInvalid):
        column.cells[:100].cast(pa.timestamp("us"))  # Arrow is slow to fail on many cells
        return column.cells.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    present = flags(column.cells.is_valid())
    pieces = pc.extract_regex(column.cells, _DATE)
    day, clock, zone = (pc.struct_field(pieces, name).to_pandas() for name in ("day", "clock", "zone"))
    words = {r"(\d)(st|nd|rd|th)\b": r"\1", r"([a-z]{3})[a-z]*": r"\1", r"[-/., ]+": " "}
    readings = {choice: _read(day, (*_PLAIN_DAYS, *forms), words) for choice, forms in _DAYS.items()}
    is_date = np.any([~np.isnat(reading) for reading in readings.values()], axis=0)
    if 2 * column.count(is_date) < column.count(present):
        return None
    times = _read(clock, _CLOCKS, {"^$|^24:00(:00)?$": "0:00", " ": "", ",": "."}) - np.datetime64("1900")
    times[clock.str.startswith("24", na=False)] += np.timedelta64(1, "D")
    if (wrong := present & (~is_date | np.isnat(times))).any():
        column.refuse(wrong, "where other rows have dates. Correct it, or leave it empty if it is missing.")
    local = _choose_reading(column, readings, order) + times
    has_zone = (zone.fillna("") != "").to_numpy()
    if has_zone.any() and (without := present & ~has_zone).any():
        column.refuse(without, "where other rows have a time zone. Give all of them one, or none.")
    return _in_zones(column, pd.DatetimeIndex(local), zone) if has_zone.any() else local


def _read(texts: pd.Series, forms: tuple[str, ...], respellings: dict[str, str]) -> Any:
    """By the first of the `forms` that fits each, and NaT if none does."""
    index, distinct = pd.factorize(texts)
    distinct = distinct.astype(object).str.lower()
    for pattern, replacement in respellings.items():
        distinct = distinct.str.replace(pattern, replacement, regex=True)
    found = np.full(len(distinct) + 1, np.datetime64("NaT", "us"))
    for form in forms:
        left = np.flatnonzero(np.isnat(found[:-1]))
        found[left] = pd.to_datetime(distinct[left], format=form, errors="coerce").to_numpy()
    return found[index]


def _choose_reading(column: Column, readings: dict[str, Any], order: str | None) -> Any:
    present = flags(column.cells.is_valid())
    failures = {choice: present & np.isnat(readings[choice]) for choice in ([order] if order else readings)}
    possible = [choice for choice, failed in failures.items() if not failed.any()]
    if not possible:
        closest = min(failures, key=lambda choice: column.count(failures[choice]))
        column.refuse(
            failures[closest], f"which is not a date in the order {closest}. Use one order throughout."
        )
    first, *others = possible
    for other in others:
        if (differs := present & (readings[first] != readings[other])).any():
            one, another = (readings[choice][differs][0].astype("M8[D]") for choice in (first, other))
            remedy = reading_option("date_order", first, other)
            column.refuse(differs, f"which may be {one} or {another}. Pass {remedy}.")
    return readings[first]


def _in_zones(column: Column, local: pd.DatetimeIndex, zones: pd.Series) -> Any:
    """No type holds several offsets, as of summer and winter, so such times are objects."""
    parts = {}
    for text, rows in zones.groupby(zones).indices.items():
        try:
            zone = datetime.timezone(pd.Timestamp(f"2000-01-01 00:00 {text.upper()}").utcoffset())
        except ValueError:
            column.refuse((zones == text).to_numpy(), "whose time zone does not exist. Correct it.")
        parts[text] = pd.Series(local[rows].tz_localize(zone), rows)
    return pd.concat(parts.values()).reindex(range(len(local))).array

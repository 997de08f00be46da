"""Dates and times, in numbers or with English month names."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.tables.delimited.cells import Column, flags

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_PART = rf"(?:\d{{1,4}}|{_MONTH})"
_GAP = r"(?:st|nd|rd|th)?(?:[-/. ]|[.,] )"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<day>{_PART}{_GAP}{_PART}{_GAP}\d{{1,4}})"
    r"(?:(?:T|,? )(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)


def parse_dates(column: Column, order: str | None, keeps_zones: bool) -> Any:
    """The column as datetime64, or None if it does not hold dates.

    Times with a zone are given in UTC, or if it `keeps_zones` as ISO text with their offsets.
    """
    present = flags(column.cells.is_valid())
    with suppress(pa.ArrowInvalid):
        column.cells[:100].cast(pa.timestamp("us"))  # Arrow is slow to fail on many cells
        return column.cells.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    pieces = pc.extract_regex(column.cells, f"(?i)^{_DATE}$")
    day = pc.struct_field(pieces, "day").dictionary_encode()
    clock = pc.struct_field(pieces, "clock").dictionary_encode()
    zone = pc.struct_field(pieces, "zone").dictionary_encode()
    readings = {choice: _each(day, lambda text, c=choice: _day(text, c), "M8[us]") for choice in ORDERS}
    is_date = np.any([~np.isnat(reading) for reading in readings.values()], axis=0)
    if 2 * column.count(is_date) < column.count(present):
        return None
    times = _each(clock, _time_of_day, "m8[us]")
    if (wrong := present & (~is_date | np.isnat(times))).any():
        column.refuse(wrong, "where other rows have dates. Correct it, or leave it empty if it is missing.")
    has_zone = flags(pc.not_equal(pc.struct_field(pieces, "zone"), ""))
    if has_zone.any() and (without := present & ~has_zone).any():
        column.refuse(without, "where other rows have a time zone. Give all of them one, or none.")
    local = _choose_reading(column, readings, order) + times
    offsets = _each(zone, _offset, "m8[us]")
    if not (keeps_zones and has_zone.any()):
        return local - offsets
    signed = _each(zone, _offset_text, "U6")
    texts = np.char.add(np.char.replace(np.datetime_as_string(local), ".000000", ""), signed)
    return pa.array(texts, mask=~present).to_pandas().array


def _choose_reading(column: Column, readings: dict[str, Any], order: str | None) -> Any:
    present = flags(column.cells.is_valid())
    choices = (order,) if order else ORDERS
    failures = {choice: present & np.isnat(readings[choice]) for choice in choices}
    possible = [choice for choice, failed in failures.items() if not failed.any()]
    if not possible:
        closest = min(failures, key=lambda choice: column.count(failures[choice]))
        source = "--date-order" if order else "the order of the other rows,"
        column.refuse(
            failures[closest], f"which is not a date in {source} {closest}. Use one order throughout."
        )
    first, *others = possible
    for other in others:
        if (differs := present & (readings[first] != readings[other])).any():
            one, another = (readings[choice][differs][0].astype("M8[D]") for choice in (first, other))
            column.refuse(
                differs,
                f"which may be {one} or {another}. Pass --date-order {first} or --date-order {other}.",
            )
    return readings[first]


def _each(encoded: Any, convert: Any, dtype: str) -> Any:
    """Convert each distinct text once. Even a million rows have few distinct days and times of day."""
    distinct = np.array([*map(convert, encoded.dictionary.to_pylist()), None], dtype=dtype)
    return distinct[encoded.indices.fill_null(-1).to_numpy()]


def _day(text: str, order: str) -> np.datetime64 | None:
    """The day that `text` means in this order. What the text itself settles overrules the order."""
    parts = re.findall(rf"\d+|{_MONTH}", text.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and (len(parts[2]) == 4 or order == "mdy"):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4) and len(day) <= 2):
        return None
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year  # as POSIX has it
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    try:
        return np.datetime64(f"{year}-{number:02}-{int(day):02}")
    except ValueError:
        return None


def _time_of_day(text: str) -> int | None:
    """In microseconds."""
    text = text.lower().replace(",", ".")
    hours, minutes, seconds = [*map(float, re.findall(r"[\d.]+", text)), 0.0, 0.0, 0.0][:3]
    is_past_midnight = hours == 24 and minutes + seconds > 0
    if hours > (12 if text.endswith("m") else 24) or minutes >= 60 or seconds >= 61 or is_past_midnight:
        return None
    if text.endswith("m"):
        hours %= 12
    if text.endswith("pm"):
        hours += 12
    return round(1e6 * (3600 * hours + 60 * minutes + seconds))


def _offset(zone: str) -> int:
    """In microseconds ahead of UTC."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = 60 * int(digits[:2]) + int(digits[2:])
    sign = -1 if zone.startswith("-") else 1
    return sign * 60_000_000 * minutes


def _offset_text(zone: str) -> str:
    hours, minutes = divmod(abs(_offset(zone)) // 60_000_000, 60)
    return f"{'-' if zone.startswith('-') else '+'}{hours:02}:{minutes:02}"

"""Numbers, with a decimal point or comma and any thousands separator."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.base.arrays import Booleans
from pdereg.tables.text.cells import Column, flags, reading_option

_MOST_EXACT = 2**53
_SPACERS = " '’_\u00a0\u2009\u202f"
_MINUSES = "−–‐‑－"
_SIGN = f"[-+{_MINUSES}]?"
_OTHER = {".": ",", ",": "."}
# Either a decimal with three places or a whole number in the thousands.
_AMBIGUOUS = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}"
_DIGITS = rf"{_SIGN}[.,]?\d[\d.,{_SPACERS}]*"
_DECORATED = (
    rf"{_SIGN}(\p{{Sc}}|CHF|EUR|USD|GBP)\s?{_DIGITS}|{_DIGITS}(\p{{Sc}}|CHF|EUR|USD|GBP|[-%‰]|°.*)"
    rf"|\({_DIGITS}\)|{_SIGN}\d+[.,]\d+\s?\pL[\pL/²³]*"
)


def _pattern(decimal: str) -> str:
    """Groups have three digits, or two before the last in India."""
    separator = f"[{_OTHER[decimal]}{_SPACERS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?({separator}\d\d)+{separator}\d{{3}})"
    return rf"{_SIGN}(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([ed]{_SIGN}\d+)?|inf|infinity)"


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some of these cells can only be read with."""
    sample = Column("", pa.array(list(cells), pa.string()), np.empty(0, dtype=int))
    point, comma = sample.matches(_pattern(".")), sample.matches(_pattern(","))
    return frozenset(mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any())


def parse_numbers(column: Column, decimal: str | None) -> Any:
    """The column in numpy, or None if it is not numeric."""
    if decimal == "." or (decimal is None and _usual_marks(column) == {"."}):
        with suppress(pa.ArrowInvalid):
            return _cast(column.cells)

    if column.matches(".*[０-９].*").any():  # as East Asian keyboards type them
        column = replace(column, cells=pc.utf8_normalize(column.cells, "NFKC"))
    present = flags(column.cells.is_valid())
    fits = {mark: column.matches(_pattern(mark)) for mark in _OTHER}
    if (present & ~fits["."] & ~fits[","]).any():
        return None
    if decimal is not None:
        if (wrong := present & ~fits[decimal]).any():
            column.refuse(wrong, f"which is not a number with the decimal mark {decimal!r}. Correct either.")
    else:
        decimal = _choose_decimal(column, present & ~fits[","], present & ~fits["."])
    cells = pc.replace_substring(column.cells, _OTHER[decimal], "")
    cells = pc.replace_substring(cells, ",", ".")
    with suppress(pa.ArrowInvalid):
        return _cast(cells)
    for old, new in ((f"[+{_SPACERS}]", ""), (f"[{_MINUSES}]", "-"), ("[dD]", "e")):
        cells = pc.replace_substring_regex(cells, old, new)
    return _cast(cells)


def refuse_damaged_numbers(column: Column) -> None:
    """Stop a column that was meant to hold numbers from passing for a factor."""
    present = flags(column.cells.is_valid())
    if not column.matches(r".*\d.*").any():
        return
    numeric = column.matches(f"{_pattern('.')}|{_pattern(',')}")
    decorated = column.matches(_DECORATED) & ~numeric
    meant = numeric | decorated
    words = present & ~meant
    distinct_numbers, distinct_words = (len(column.cells.filter(rows).unique()) for rows in (meant, words))
    if column.count(meant) < column.count(words) and distinct_numbers <= distinct_words:
        return
    if words.any():
        column.refuse(words, "where other rows have numbers. Correct it, or leave it empty if it is missing.")
    column.refuse(decorated, "which is not a plain number. Remove the units and symbols from the column.")


def _usual_marks(column: Column) -> frozenset[str]:
    return column.marks or frozenset("" if column.delimiter == ";" else ".")


def _choose_decimal(column: Column, needs_point: Booleans, needs_comma: Booleans) -> str:
    if needs_point.any() and needs_comma.any():
        rare, usual = sorted((needs_point, needs_comma), key=column.count)
        column.refuse(rare, f"but {column.place(usual)}. Use one decimal mark throughout.")
    if needs_point.any() or needs_comma.any():
        return "." if needs_point.any() else ","
    ambiguous = column.matches(_AMBIGUOUS)
    has_comma = flags(pc.match_substring(column.cells, ","))
    if not ambiguous.any() or (_usual_marks(column) == {"."} and not has_comma.any()):
        return "."
    # Coordinates pasted into a sheet with decimal commas keep their points, and have one in every row.
    all_have_points = not has_comma.any() and ambiguous.sum() == len(ambiguous) - column.cells.null_count
    if len(column.marks) != 1 or (column.marks == {","} and all_have_points):
        remedy = reading_option("decimal", ".", ",")
        column.refuse(ambiguous, f"where the mark may separate decimals or thousands. Pass {remedy}.")
    return next(iter(column.marks))


def whole_numbers(integers: Any) -> Any:
    """An Arrow array in NumPy. With gaps it is floats, unless those would round it: then it is pandas' own."""
    if not integers.null_count:
        return integers.to_numpy()
    lowest, highest = pc.min_max(integers).as_py().values()
    if max(-(lowest or 0), highest or 0) <= _MOST_EXACT:
        return integers.cast(pa.float64()).to_numpy(zero_copy_only=False)
    kind = pd.UInt64Dtype() if pa.types.is_uint64(integers.type) else pd.Int64Dtype()
    return integers.to_pandas(types_mapper=lambda _: kind).array


def _cast(cells: Any) -> Any:
    """Integers where every cell is one, and otherwise floats with NaN for the missing."""
    cells[:100].cast(pa.float64())  # Arrow is slow to fail on many cells
    floats = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if not np.array_equal(floats, np.rint(floats), equal_nan=True):
        return floats
    unsigned = pc.utf8_ltrim(cells, "+")
    for kind in (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            return whole_numbers(unsigned.cast(kind))
    if pc.all(pc.match_substring_regex(unsigned, r"^-?\d{1,300}$")).as_py():
        exact = [None if cell is None else int(cell) for cell in unsigned.to_pylist()]
        # A float that was written out in full is no identifier.
        if any(number is not None and number != float(number) for number in exact):
            return np.array(exact, dtype=object)
    return floats

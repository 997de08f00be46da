"""Deciding what a column of text holds: numbers, booleans, dates or the levels of a factor."""

import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.base.errors import InputError
from pdereg.tables.delimited import dates, numbers
from pdereg.tables.delimited.cells import Column, flags
from pdereg.tables.delimited.decoding import name_key

_MISSING = ("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "\\n")
_DASHES = ("-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?")
# Among words, these may be levels: a treatment can be "none".
_MISSING_AMONG_NUMBERS = (
    *("none", "nil", "missing", "unknown", "(null)", "(blank)", "no data", "nodata", "k.a."),
    *("#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
)
_TRUE_AND_FALSE = (
    *(("true", "false"), ("yes", "no"), ("t", "f"), ("y", "n"), ("wahr", "falsch"), ("ja", "nein")),
    *(("vrai", "faux"), ("oui", "non"), ("verdadero", "falso"), ("vero", "falso")),
)
_NAMES = "(?-i:Na|Nan|Nat|Null)"  # sodium, a province, people: no program marks a gap so
# Codes with leading zeros, telephone numbers, and labels such as 1_000 or 12E3.
_ONLY_AS_TEXT = r"0\d+|\+\d{7,}|\d+(_\d+)+|\d+[ed]\d+"
_FORMULA_START = r"'*[-+=@\t\r]"


@dataclass(frozen=True)
class Conventions:
    """What the caller said about the values, and the clues that the file gives."""

    decimal: str | None = None
    date_order: str | None = None
    text: Sequence[str] = ()
    delimiter: str | None = None  # Parquet has none
    marks: set[str] = field(default_factory=set)
    keeps_zones: bool = False  # or else such times become UTC

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, *dates.ORDERS):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")


def parse_column(column: Column, conventions: Conventions, doubt: Callable[[str], str | None] | None) -> Any:
    """The column's values. `doubt` gives the reason, if any, why a text may have been wrongly decoded."""
    start = column.cells[:10_000]
    if 2 * len(start.unique()) > len(start):
        return _parse(column, conventions, doubt)
    distinct, index = column.distinct()
    return _parse(distinct, conventions, doubt).take(index)


def copied_column(column: Column, conventions: Conventions) -> Any:
    """Numbers, dates or true and false where those say all that the text does, and otherwise the text itself."""
    words = "|".join(word for pair in _TRUE_AND_FALSE[1:] for word in pair)
    if not column.matches(f"{_ONLY_AS_TEXT}|{words}").any():
        with suppress(InputError):
            known = _without(column, _MISSING + _DASHES)
            values = _typed(known, replace(conventions, keeps_zones=True))
            if values is not None and known.cells.null_count < len(known.cells):
                return values
    cells = pc.replace_substring_regex(column.cells, f"^'({_FORMULA_START})", r"\1")
    return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas().array


def guard_formulas(cells: Any) -> Any:
    """Put an apostrophe before each text that a spreadsheet would run. A negative number is harmless."""
    is_number = pc.match_substring_regex(cells, r"^-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
    return pc.if_else(is_number, cells, pc.replace_substring_regex(cells, f"^({_FORMULA_START})", r"'\1"))


def _parse(column: Column, conventions: Conventions, doubt: Callable[[str], str | None] | None) -> Any:
    if name_key(column.name) not in map(name_key, conventions.text):
        known = _without(column, _MISSING + _DASHES + _MISSING_AMONG_NUMBERS)
        has_words = (
            known.cells.null_count == len(known.cells) and column.matches(rf"\pL{{4,}}|{_NAMES}").any()
        )
        if not has_words and (values := _typed(known, conventions)) is not None:
            return values
    if doubt is not None:
        for level in column.cells.filter(pc.invert(pc.string_is_ascii(column.cells))).unique().to_pylist():
            if reason := doubt(level):
                line = column.lines[pc.index(column.cells, level).as_py()]
                raise InputError(f"line {line}, in column {column.name!r}, {reason}")
    return _as_text(column, is_guarded=conventions.delimiter is not None)


def _typed(column: Column, conventions: Conventions) -> Any:
    values = numbers.parse_numbers(column, conventions.decimal, conventions.marks, conventions.delimiter)
    if values is None:
        values = _parse_booleans(column)
    if values is None:
        values = dates.parse_dates(column, conventions.date_order, conventions.keeps_zones)
    if values is None:
        numbers.refuse_damaged_numbers(column)
    return values


def _parse_booleans(column: Column) -> Any:
    lower = pc.ascii_lower(column.cells)
    distinct = lower.drop_null().unique()
    if len(distinct) > 2 * len(_TRUE_AND_FALSE):
        return None
    words = set(distinct.to_pylist())
    true, false = (words.intersection(side) for side in zip(*_TRUE_AND_FALSE, strict=True))
    # F alone may be a sex, and N and T the levels of anything.
    letters = {word for word in words if len(word) == 1}
    if words != true | false or letters not in (set(), {"t", "f"}, {"y", "n"}):
        return None
    values = flags(pc.is_in(lower, pa.array(true, pa.string())))
    missing = flags(lower.is_null())
    return pd.arrays.BooleanArray(values, missing) if missing.any() else values


def _as_text(column: Column, is_guarded: bool) -> Any:
    missing = {*_MISSING, *_DASHES}
    if column.matches(r"\++").any():
        missing -= {"-", "--", "---"}
    is_code = column.matches("(?-i:[A-Z][A-Za-z])?")
    if is_code.all() and not column.matches("(na)?").all() and not column.matches(_NAMES).any():
        missing.remove("na")  # Namibia or North America
    cells = pc.if_else(column.matches(_NAMES), column.cells, _without(column, tuple(missing)).cells)
    if is_guarded:
        cells = pc.replace_substring_regex(cells, f"^'({_FORMULA_START})", r"\1")
    cells = pc.replace_substring_regex(cells, "[ \u00a0\u202f]{2,}|[\u00a0\u202f]", " ")
    if not np.all(flags(pc.string_is_ascii(cells.drop_null()))):
        cells = _composed(cells)
    return cells.to_pandas().array


def _composed(cells: Any) -> Any:
    """One spelling for each accented letter: macOS writes the accent as a character of its own."""
    encoded = cells.dictionary_encode()
    levels = [unicodedata.normalize("NFC", level) for level in encoded.dictionary.to_pylist()]
    return pa.array(levels, pa.string()).take(encoded.indices)


def _without(column: Column, spellings: tuple[str, ...]) -> Column:
    is_missing = pc.is_in(pc.ascii_lower(column.cells), pa.array(spellings))
    return replace(column, cells=pc.if_else(is_missing, None, column.cells))

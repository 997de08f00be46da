"""Deciding what a column of text holds: numbers, booleans, dates or the levels of a factor."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.base.errors import InputError
from pdereg.tables.text import dates, numbers
from pdereg.tables.text.cells import Column, Conventions, flags

_MISSING = ("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "\\n")
_DASHES = ("-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?")
# Among words, these may be levels: a treatment can be "none".
_MISSING_AMONG_NUMBERS = (
    *("none", "nil", "missing", "unknown", "(null)", "(blank)", "no data", "nodata", "k.a."),
    *("#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
)
TRUE_AND_FALSE = (
    *(("true", "false"), ("yes", "no"), ("t", "f"), ("y", "n"), ("wahr", "falsch"), ("ja", "nein")),
    *(("vrai", "faux"), ("oui", "non"), ("verdadero", "falso"), ("vero", "falso")),
)
_NAMES = "(?-i:Na|Nan|Nat|Null)"  # sodium, a province, people: no program marks a gap so
# Codes with leading zeros, telephone numbers, and labels such as 1_000 or 12E3.
_ONLY_AS_TEXT = r"0\d+|\+\d{7,}|\d+(_\d+)+|\d+[ed]\d+"
_WHOLE = r"(-?(0|[1-9]\d{0,14})(\.0+)?)?"
_FORMULA_START = r"'*[-+=@\t\r]"


def parse_column(column: Column, conventions: Conventions) -> Any:
    """The values that its cells spell."""
    start = column.cells[:10_000]
    if 2 * len(start.unique()) > len(start):
        return _parse(column, conventions)
    distinct, index = column.distinct()
    return _parse(distinct, conventions).take(index)


def copied_column(column: Column, conventions: Conventions) -> Any:
    """Numbers, dates or true and false where those say all that the text does, and otherwise the text itself."""
    words = "|".join(word for pair in TRUE_AND_FALSE[1:] for word in pair)
    is_label = column.is_among([*conventions.text, *conventions.labels]) and not column.matches(_WHOLE).all()
    if not (is_label or column.matches(f"{_ONLY_AS_TEXT}|{words}").any()):
        with suppress(InputError):
            known = _without(column, _MISSING + _DASHES)
            values = _typed(known, conventions)
            if values is not None and known.cells.null_count < len(known.cells):
                return values
    cells = _unguarded(column.cells)
    return pc.if_else(pc.equal(cells, ""), None, cells).to_pandas().array


def guard_formulas(cells: Any) -> Any:
    """Put an apostrophe before each text that a spreadsheet would run. A negative number is harmless."""
    is_number = pc.match_substring_regex(cells, r"^-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
    return pc.if_else(is_number, cells, pc.replace_substring_regex(cells, f"^({_FORMULA_START})", r"'\1"))


def _unguarded(cells: Any) -> Any:
    return pc.replace_substring_regex(cells, f"^'({_FORMULA_START})", r"\1")


def _parse(column: Column, conventions: Conventions) -> Any:
    if column.is_among(conventions.text):
        return _as_text(column, conventions.levels.get(column.name, ()))
    if column.is_among(conventions.labels):
        return _as_labels(column)
    known = _without(column, _MISSING + _DASHES + _MISSING_AMONG_NUMBERS)
    has_only_words = (
        known.cells.null_count == len(known.cells) and column.matches(rf"\pL{{4,}}|{_NAMES}").any()
    )
    values = None if has_only_words else _typed(known, conventions)
    return _as_text(column) if values is None else values


def _as_labels(column: Column) -> Any:
    """As whole numbers, 2 sorts before 10, and `Treatment(2)` finds it."""
    labels = _as_text(column)
    distinct = pd.Series(labels).dropna().drop_duplicates()
    are_numbers = column.matches(_WHOLE)[pd.notna(labels)].all() and distinct.astype(float).is_unique
    return pd.Series(labels).astype(float).to_numpy() if are_numbers else labels


def _typed(column: Column, conventions: Conventions) -> Any:
    values = numbers.parse_numbers(column, conventions.decimal)
    if values is None:
        values = _parse_booleans(column)
    if values is None:
        values = dates.parse_dates(column, conventions.date_order)
    if values is None:
        numbers.refuse_damaged_numbers(column)
    return values


def _parse_booleans(column: Column) -> Any:
    lower = pc.ascii_lower(column.cells)
    distinct = lower.drop_null().unique()
    if len(distinct) > 2 * len(TRUE_AND_FALSE):
        return None
    words = set(distinct.to_pylist())
    true, false = (words.intersection(side) for side in zip(*TRUE_AND_FALSE, strict=True))
    # F alone may be a sex, and N and T the levels of anything.
    letters = {word for word in words if len(word) == 1}
    if words != true | false or letters not in (set(), {"t", "f"}, {"y", "n"}):
        return None
    values = flags(pc.is_in(lower, pa.array(true, pa.string())))
    missing = flags(lower.is_null())
    return pd.arrays.BooleanArray(values, missing) if missing.any() else values


def _as_text(column: Column, levels: Sequence[Any] = ()) -> Any:
    missing = {*_MISSING, *_DASHES} - {str(level).lower() for level in levels if level}
    if column.matches(r"\++").any():
        missing -= {"-", "--", "---"}
    is_code = column.matches("(?-i:[A-Z][A-Za-z])?")
    if is_code.all() and not column.matches("(na)?").all() and not column.matches(_NAMES).any():
        missing.discard("na")  # Namibia or North America
    cells = pc.if_else(column.matches(_NAMES), column.cells, _without(column, tuple(missing)).cells)
    cells = pc.replace_substring_regex(_unguarded(cells), "[ \u00a0\u202f]{2,}|[\u00a0\u202f]", " ")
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

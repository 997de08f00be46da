"""Delimited text. Arrow splits it, once its first lines have shown the delimiter and the header."""

import csv
import re
from collections.abc import Sequence
from io import StringIO
from itertools import islice
from statistics import mode
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pdereg.base.arrays import Integers, counted
from pdereg.base.errors import InputError
from pdereg.tables.table import NO_HEADER, Table, no_rows
from pdereg.tables.text import header
from pdereg.tables.text.cells import BLANKS, Column, flags, reading_option
from pdereg.tables.text.numbers import decimal_marks

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_CELL_AND_BLANKS = re.compile(r'[ \t]*((?:"[^"]*")+|\S+)[ \t]*')
_HEAD = 1000  # lines


class _Structure(NamedTuple):
    """One way to read the first lines. The higher its `score`, the more plausible it is."""

    score: tuple[float, ...]
    delimiter: str
    names: list[str]
    header_line: int
    width: int  # of most rows, with any empty cells at their end
    sample: list[list[str]]


class DelimitedTable(Table):
    """The `wanted` names tell the header for certain."""

    def __init__(self, text: str, wanted: Sequence[str], delimiter: str | None) -> None:
        self._text = text
        self._structure = _find_structure("\n".join(text.split("\n", _HEAD)[:_HEAD]), delimiter, wanted)
        super().__init__(self._structure.names, f"line {self._structure.header_line}")

    def columns(self, positions: Sequence[int]) -> list[Column]:
        structure = self._structure
        cells, lines = _split(self._text, structure)
        kept = header.data_rows(cells, structure.names)
        if not kept.any():
            raise no_rows(structure.header_line)
        marks = decimal_marks(cell for row in structure.sample for cell in row)
        return [
            Column(
                self.all_names[k],
                cells[k].filter(kept),
                lines[kept],
                marks=marks,
                delimiter=structure.delimiter,
            )
            for k in positions
        ]


def _find_structure(head: str, delimiter: str | None, wanted: Sequence[str]) -> _Structure:
    if declared := _DECLARATION.match(head):
        head = head[declared.end() :]
        delimiter = delimiter or declared[1]
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise InputError(f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if not head.strip(BLANKS + ",;"):
        raise InputError("the file is empty. It needs a header and rows of data.")
    found = filter(None, (_read_with(head, choice, wanted) for choice in delimiter or "\t;,| "))
    ranked = sorted((one for one in found if delimiter or not _is_unsplit(one)), reverse=True)
    if not ranked:
        raise InputError(f"{NO_HEADER}, or pass the {reading_option('delimiter')}.")
    best = ranked[0]
    for other in ranked[1:]:
        if other.score == best.score and other.names != best.names and len(best.names) > 1:
            raise InputError(
                f"line {best.header_line} splits as {best.names} and as {other.names}. "
                f"Pass {reading_option('delimiter', best.delimiter, other.delimiter)}."
            )
    return best


def _read_with(head: str, delimiter: str, wanted: Sequence[str]) -> _Structure | None:
    split = "\t" if delimiter == " " else delimiter
    lines = (_tabbed(head) if delimiter == " " else head).split("\n")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=split, skipinitialspace=True)
    try:
        read = [
            (header.trimmed(row), len(row), reader.line_num) for row in islice(reader, header.SAMPLE_ROWS)
        ]
    except csv.Error:
        return None
    if (position := header.find_header([cells for cells, *_ in read], wanted)) is None:
        return None
    cells, _, line = read[position]
    names = header.as_names(cells)
    below = [row for row in read[position + 1 :] if row[0]]
    sample = [row for row, *_ in below]
    if sample and _has_row_names(names, sample, lines[below[0][2] - 1], delimiter):
        names = ["", *names]
    values = [cell for row in sample for cell in row if cell]
    numeric = sum(map(header.is_figure, values)) / max(len(values), 1)
    fitting = sum(len(row) <= len(names) <= width for row, width, _ in below) / max(len(sample), 1)
    # Names and text often hold spaces, so those split only numbers or quoted names that nothing else splits.
    splits = (
        len(names) > 1
        and fitting >= 0.5
        and (delimiter != " " or numeric >= 0.5 or '"\t"' in lines[line - 1])
    )
    named = header.count_named(cells, wanted)
    score = (named, splits or len(names) == 1, splits, delimiter != " ", fitting, numeric, -line)
    return _Structure(score, delimiter, names, line, mode([width for _, width, _ in below] or [0]), sample)


def _has_row_names(names: list[str], sample: list[list[str]], first_line: str, delimiter: str) -> bool:
    """R's write.table puts a name before each row, and none above them: in quotes, or the row's number.

    A decimal comma or a forgotten name adds a cell as well, and must not shift the columns.
    """
    firsts = [row[0] for row in sample]
    if {len(row) for row in sample} != {len(names) + 1} or len(set(firsts)) < len(firsts):
        return False
    is_counted = len(firsts) > 1 and firsts == [str(number + 1) for number in range(len(firsts))]
    is_quoted_number = all(first.isdecimal() for first in firsts) and first_line.startswith('"')
    return is_quoted_number or (delimiter != "," and (is_counted or first_line.startswith('"')))


def _is_unsplit(structure: _Structure) -> bool:
    """Whether this lone column is really a table with another delimiter, whose errors should be told."""
    rows = [structure.names, *structure.sample]
    others = set("\t;,") - {structure.delimiter}
    return len(structure.names) == 1 and any(all(other in row[0] for row in rows) for other in others)


def _tabbed(text: str) -> str:
    """With one tab for each run of blanks between cells."""
    return _CELL_AND_BLANKS.sub("\\1\t", f"{text}\n").replace("\t\n", "\n")


def _split(text: str, structure: _Structure) -> tuple[list[Any], Integers]:
    """An Arrow array of trimmed text for each column of the header, and the line of each row."""
    first = structure.header_line + 1
    body = "".join(text.split("\n", first - 1)[first - 1 :]) + "\n"
    body, delimiter = (_tabbed(body), "\t") if structure.delimiter == " " else (body, structure.delimiter)
    count = len(structure.names)
    names = [str(position) for position in range(max(structure.width, count))]
    uneven = []
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=min(4 * len(body), 1 << 30)
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=lambda row: uneven.append(row) or "skip",  # type: ignore[func-returns-value]
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"it cannot be split into rows ({error}).") from None
    lines: Integers = first + np.arange(len(table) + len(uneven))
    if len(lines) < body.count("\n"):
        lines = _starts_of_rows(body, delimiter, first)
    for row in uneven:
        if row.text.strip(BLANKS + delimiter):
            _refuse_ragged(text, lines[row.number - 1], row.actual_columns, structure)
    lines = np.delete(lines, [row.number - 1 for row in uneven])
    columns = [column.combine_chunks() for column in table.columns]
    if ' "' in body:  # Arrow takes a quote after a blank for text
        columns = [
            pc.replace_substring_regex(column, f'^[{BLANKS}]+"([^"]*)"[{BLANKS}]*$', r"\1")
            for column in columns
        ]
    columns = [pc.utf8_trim(column, BLANKS) for column in columns]
    for column in columns[count:]:
        if (is_filled := flags(pc.not_equal(column, ""))).any():
            _refuse_ragged(text, lines[is_filled.argmax()], len(names), structure)
    return columns[:count], lines


def _starts_of_rows(body: str, delimiter: str, first: int) -> Integers:
    """A row may span lines, but a stray quote must not swallow the rows below it, as Arrow lets it."""
    reader = csv.reader(StringIO(body), delimiter=delimiter, strict=True)
    starts = [first]
    try:
        starts.extend(first + reader.line_num for _ in reader)
    except csv.Error:
        raise InputError(f'line {starts[-1]} opens a quote (") that is never closed. Remove it.') from None
    return np.array(starts[:-1])


def _refuse_ragged(text: str, line: int, count: int, structure: _Structure) -> NoReturn:
    remedy = "Complete the row or delete it"
    if count > len(structure.names):
        remedy = f"Name every column, quote the values that hold {structure.delimiter!r}"
    row = text.split("\n", line)[line - 1]
    raise InputError(
        f"line {line}, {row[:60]!r}, has {counted(count, 'cell')}, but the header on line {structure.header_line} "
        f"has {len(structure.names)}. {remedy}, or pass another {reading_option('delimiter')}."
    )

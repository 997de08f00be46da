"""Splitting the rows below the header into columns of trimmed text."""

import csv
import re
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pdereg.base.arrays import Booleans, Integers
from pdereg.base.errors import InputError
from pdereg.tables.delimited.structure import BLANKS, Structure, records

# A row of these below the header gives units, or underlines it.
_UNIT = re.compile(r"\[\D[^]]*\]|\(\D[^)]*\)|\[\]|[-–=]*")


@dataclass(frozen=True)
class Column:
    """An Arrow array of text, with the number of the line (or row) that each cell came from."""

    name: str
    cells: Any
    lines: Integers
    unit: str = "line"
    repeats: Integers | None = None  # how many rows each cell stands for, if not one

    def distinct(self) -> tuple["Column", Integers]:
        """Each distinct cell at its first line, and the index of every row among them."""
        encoded = self.cells.dictionary_encode()
        index = encoded.indices.to_numpy()
        # Arrow numbers the cells in the order that they first appear.
        first = np.diff(np.maximum.accumulate(index), prepend=-1) > 0
        return Column(self.name, encoded.dictionary, self.lines[first], self.unit, np.bincount(index)), index

    def count(self, where: Booleans) -> int:
        """How many rows the marked cells stand for."""
        return int(where.sum() if self.repeats is None else self.repeats[where].sum())

    def place(self, where: Booleans) -> str:
        """The first of the marked cells, for a message."""
        row = int(np.argmax(where))
        return f"{self.unit} {self.lines[row]} has {self.cells[row].as_py()[:60]!r} in column {self.name!r}"

    def refuse(self, where: Booleans, reason: str) -> NoReturn:
        raise InputError(f"{self.place(where)}, {reason}")

    def matches(self, pattern: str) -> Booleans:
        """Which cells the regular expression matches whole, in any case."""
        return flags(pc.match_substring_regex(self.cells, f"^(?:{pattern})$", ignore_case=True))


def flags(array: Any) -> Booleans:
    """An Arrow array of booleans in numpy, false where it is null."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def split_cells(text: str, layout: Structure) -> tuple[list[Any], Integers]:
    """An Arrow array for each column of the header, and the line of each row. Empty rows are dropped."""
    body = "".join(text.split("\n", layout.lines_above_data)[layout.lines_above_data :]).rstrip("\n")
    split = _split_quickly(body, layout)
    if split is None:
        split = _split_row_by_row(body, layout)
    columns, lines = split
    columns = [pc.utf8_trim(column, BLANKS) for column in columns]
    is_empty, is_header = np.ones((2, len(lines)), dtype=bool)
    for column, name in zip(columns, layout.names, strict=True):
        is_empty &= flags(pc.equal(column, ""))
        is_header &= flags(pc.equal(column, name))  # files joined end to end repeat it
    kept = ~(is_empty | is_header)
    if len(lines) > 1 and all(_UNIT.fullmatch(column[0].as_py()) for column in columns):
        kept[0] = False
    if not kept.any():
        raise InputError(f"there are no rows below the header on line {layout.header_line}.")
    if kept.all():
        return columns, lines
    return [column.filter(kept) for column in columns], lines[kept]


def _split_quickly(body: str, layout: Structure) -> tuple[list[Any], Integers] | None:
    """Arrow's reader is many times faster than Python's, but takes only regular rows of one line each."""
    if layout.delimiter == " " or f'{layout.delimiter} "' in body or '\n "' in body or '  "' in body:
        return None
    width = len(layout.names)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(f"{body}\n".encode()),
            pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types={f"f{k}": pa.string() for k in range(width)}),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if len(columns) < width or any(column.null_count < len(column) for column in columns[width:]):
        return None
    if len(table) != body.count("\n") + 1 or "\n" in columns[width - 1][-1].as_py():
        return None
    return columns[:width], layout.lines_above_data + 1 + np.arange(len(table))


def _split_row_by_row(body: str, layout: Structure) -> tuple[list[Any], Integers]:
    width = len(layout.names)
    texts = body.split("\n")
    found: list[str] = []
    lines = []
    # The added line makes a quote that opens on the last line span two, like any other open quote.
    for first, last, cells in records(f"{body}\n\n", layout.delimiter, layout.lines_above_data):
        start = first - layout.lines_above_data - 1
        if last > first:
            _check_quotes("\n".join(texts[start : start + last - first + 1]), first, layout.delimiter)
        if len(cells) != width:
            if not "".join(cells).strip(BLANKS):
                continue
            if len(cells) < width or "".join(cells[width:]).strip(BLANKS):
                _refuse_ragged(texts[start], first, len(cells), layout)
        found += cells[:width]
        lines.append(first)
    return [pa.array(found[k::width], pa.string()) for k in range(width)], np.array(lines, dtype=int)


def _check_quotes(row: str, line: int, delimiter: str) -> None:
    """A row may span lines, but a stray quote must not swallow the rows below it."""
    row = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', row) if delimiter != " " else row
    try:
        list(csv.reader(row.splitlines(True), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f'line {line} opens a quote (") that is never closed. Remove it.') from None


def _refuse_ragged(row: str, line: int, count: int, layout: Structure) -> NoReturn:
    if count > len(layout.names):
        remedy = f"Name every column, quote the values that hold {layout.delimiter!r}"
    else:
        remedy = "Complete the row or delete it"
    noun = "cell" if count == 1 else "cells"
    raise InputError(
        f"line {line}, {row[:60]!r}, has {count} {noun}, but the header on line "
        f"{layout.header_line} has {len(layout.names)}. {remedy}, or name another --delimiter."
    )

"""Finding the header among the first rows of a file or a sheet, and the rows of data below it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from pdereg.base.arrays import Booleans
from pdereg.tables.text.cells import BLANKS, flags, name_key

SAMPLE_ROWS = 200

_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/'’eET\s]*")
_YEAR = re.compile(r"(18|19|20|21)\d\d")
# A row of these below the header gives units, or underlines it.
_UNIT = re.compile(r"\[\D[^]]*\]|\(\D[^)]*\)|\[\]|[-–=]*")


def find_header(rows: Sequence[list[str]], wanted: Sequence[str]) -> int | None:
    """The row with all the `wanted` names, or else the fullest row of words (or years) above the data.

    The `rows` are `trimmed`, and some may be empty.
    """
    filled_rows = [cells for cells in rows if cells]
    if not filled_rows:
        return None
    found = [count_named(cells, wanted) for cells in rows]
    if max(found) == len(set(map(name_key, wanted))) > 1:
        return found.index(max(found))
    counts = Counter(len(cells) for cells in filled_rows[len(filled_rows) // 2 :])
    width = max(counts, key=lambda size: (counts[size], size))
    has_numbers = any(is_figure(cell) for cells in rows for cell in cells)
    header = None
    best = (0, min(width // 2, 1))
    for position, cells in enumerate(rows):
        numbers = [cell for cell in cells if is_figure(cell)]
        # The first cell counts even if empty: an index column often has no name.
        filled = min(1 + sum(map(bool, cells[1:])), width)
        could_be_names = bool(cells) and all(map(_YEAR.fullmatch, numbers))
        follows_header = (
            header is not None and filled > width // 2 and not (could_be_names and filled > best[1])
        )
        if numbers and (follows_header or len(numbers) == len(cells) >= width):
            break
        merit = (found[position], filled)
        # A title that happens to have as many parts as the table is set off by an empty line or a #.
        follows_title = header is not None and (not rows[position - 1] or rows[header][0].startswith("#"))
        if could_be_names and (merit > best or (merit == best and follows_title and has_numbers)):
            header, best = position, merit
    return header


def data_rows(columns: Sequence[Any], names: Sequence[str]) -> Booleans:
    """Which rows of the Arrow `columns` of trimmed text are neither empty, nor the header again, nor its units."""
    is_empty, is_header = np.ones((2, len(columns[0])), dtype=bool)
    for column, name in zip(columns, names, strict=True):
        is_empty &= flags(pc.equal(column, ""))
        is_header &= flags(pc.equal(column, name))  # files joined end to end repeat it
    kept = ~(is_empty | is_header)
    if kept.sum() > 1 and all(_UNIT.fullmatch(column[kept.argmax()].as_py()) for column in columns):
        kept[kept.argmax()] = False
    return kept


def count_named(cells: list[str], wanted: Sequence[str]) -> int:
    return len(set(map(name_key, wanted)) & set(map(name_key, as_names(cells)))) if wanted else 0


def as_names(cells: list[str]) -> list[str]:
    # numpy.savetxt writes the header as a comment, and write_table guards a name that looks like a formula.
    cells = [cell.removeprefix("# ") for cell in cells[:1]] + cells[1:]
    return [re.sub(r"^'(?=[-+=@])", "", " ".join(cell.split())) for cell in cells]


def trimmed(cells: Sequence[str]) -> list[str]:
    """Without blanks round them, and without the empty ones at the end."""
    kept = [cell.strip(BLANKS) for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def is_figure(cell: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(cell) is not None

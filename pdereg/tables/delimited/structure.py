"""Finding the delimiter and the header, and the wanted columns in that header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import StringIO
from itertools import islice

from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.tables.delimited.decoding import name_key

BLANKS = " \t\n\u00a0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000"

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/'’eET\s]*")
_YEAR = re.compile(r"(18|19|20|21)\d\d")
_SAMPLE_ROWS = 200

type RawRow = tuple[int, int, list[str]]  # the first and last line, counted from 1, and the cells


@dataclass(frozen=True)
class Structure:
    """`names` is empty where a column has none. `sample` holds the first rows below the header."""

    delimiter: str
    names: list[str]
    header_line: int
    lines_above_data: int
    sample: list[list[str]]


def records(text: str, delimiter: str, lines_above: int = 0) -> Iterator[RawRow]:
    """The rows of `text`. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
    last = lines_above
    try:
        for cells in reader:
            first, last = last + 1, lines_above + reader.line_num
            yield first, last, cells
    except csv.Error:
        raise InputError(f'line {last + 1} opens a quote (") that is never closed. Remove it.') from None


def find_layout(text: str, delimiter: str | None, wanted: Sequence[str]) -> Structure:
    """The layout that best explains the start of `text`. The `wanted` names tell the header for certain."""
    head = text if len(text) < 500_000 else text[: text.rfind("\n", 0, 500_000)]
    if declared := _DECLARATION.match(head):
        head = head[declared.end() :]
        delimiter = delimiter or declared[1]
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if not head.strip(BLANKS + ",;"):
        raise InputError("the file is empty. It needs a header and rows of data.")

    keys = {name_key(name) for name in wanted}
    choices = "\t;,| " if delimiter is None else delimiter
    readings = [_read_with(head, choice, keys) for choice in choices]
    ranked = sorted(filter(None, readings), key=lambda reading: reading[0], reverse=True)
    ranked = [reading for reading in ranked if delimiter or not _is_unsplit(reading[1])]
    if not ranked:
        line, first = next((k, row) for k, row in enumerate(head.split("\n"), 1) if row.strip(BLANKS))
        raise InputError(
            f"no header was found at or below line {line}, {first[:60]!r}. "
            "Add a row of column names above the data, or name the --delimiter."
        )
    score, best = ranked[0]
    for other_score, other in ranked[1:]:
        if other_score == score and other.names != best.names and len(best.names) > 1:
            raise InputError(
                f"line {best.header_line} splits as {best.names} at {best.delimiter!r} and as {other.names} "
                f"at {other.delimiter!r}. Choose with --delimiter."
            )
    return best


def find_columns(names: Sequence[str], wanted: Sequence[str] | None, header: str) -> dict[str, int]:
    """The position of each wanted column, under the caller's spelling. `header` says where `names` are."""
    positions = {}
    if wanted is None:
        wanted = names
    for name in wanted:
        # An exact match comes first, so that columns such as t and T can both be used.
        matches = [k for k, found in enumerate(names) if found == name]
        if not matches:
            matches = [k for k, found in enumerate(names) if name_key(found) == name_key(name)]
        if not matches:
            existing = listing([repr(found) for found in names], most=40)
            raise InputError(f"there is no column {name!r}. The columns in {header} are {existing}.")
        if len(matches) > 1:
            places = listing([k + 1 for k in matches])
            raise InputError(f"{header} has {name!r} more than once, as columns {places}. Rename the others.")
        positions[name] = matches[0]
    return positions


def _read_with(head: str, delimiter: str, keys: set[str]) -> tuple[tuple[float, ...], Structure] | None:
    """The layout under one delimiter, with a score that is higher the more plausible it is."""
    rows: list[RawRow] = []
    with suppress(InputError):  # an open quote is reported when the cells are read
        trimmed = ((first, last, _trimmed(cells)) for first, last, cells in records(head, delimiter))
        rows.extend(islice((row for row in trimmed if row[2]), _SAMPLE_ROWS))
    if not rows or (header := _find_header(rows, keys)) is None:
        return None
    first, last, cells = rows[header]
    lines = head.split("\n", rows[-1][1])
    names = _as_names(cells)
    sample = [row[2] for row in rows[header + 1 :]]
    if sample and _has_row_names(names, sample, lines[rows[header + 1][0] - 1], delimiter):
        names = ["", *names]
    values = [cell for row in sample for cell in row if cell]
    numeric = sum(map(_is_number, values)) / max(len(values), 1)
    # A row whose later cells are all empty has lost them, but its line still has the delimiter.
    widths = [
        max(len(row), 1 + (delimiter != " " and delimiter in lines[line - 1]))
        for line, _, row in rows[header + 1 :]
    ]
    fitting = sum(min(len(names), 2) <= width <= len(names) for width in widths) / max(len(sample), 1)
    # Names and text often hold spaces, so those split only numbers or quoted names that nothing else splits.
    is_quoted = '" "' in lines[first - 1]
    splits = len(names) > 1 and fitting >= 0.5 and (delimiter != " " or numeric >= 0.5 or is_quoted)
    is_plausible = splits or len(names) == 1
    score = (_matches(cells, keys), is_plausible, splits, delimiter != " ", fitting, numeric, -first)
    return score, Structure(delimiter, names, first, last, sample)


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


def _is_unsplit(layout: Structure) -> bool:
    """Whether this lone column is really a table with another delimiter, whose errors should be told."""
    rows = [layout.names, *layout.sample]
    others = set("\t;,") - {layout.delimiter}
    return len(layout.names) == 1 and any(all(other in row[0] for row in rows) for other in others)


def _find_header(rows: list[RawRow], keys: set[str]) -> int | None:
    """The row with all the wanted names, or else the fullest row of words (or years) above the data."""
    table = [cells for _, _, cells in rows]
    if keys:
        named = max(range(len(table)), key=lambda k: _matches(table[k], keys))
        if _matches(table[named], keys) == len(keys) > 1:
            return named
    counts = Counter(len(cells) for cells in table[len(table) // 2 :])
    width = max(counts, key=lambda size: (counts[size], size))
    has_numbers = any(_is_number(cell) for cells in table for cell in cells)
    header = None
    best = (0, min(width // 2, 1))
    for k, cells in enumerate(table):
        numbers = [cell for cell in cells if _is_number(cell)]
        # The first cell counts even if empty: an index column often has no name.
        filled = min(1 + sum(map(bool, cells[1:])), width)
        could_be_names = all(map(_YEAR.fullmatch, numbers))
        is_fuller_header = could_be_names and filled > best[1]
        follows_header = header is not None and filled > width // 2 and not is_fuller_header
        if numbers and (follows_header or len(numbers) == len(cells) >= width):
            break
        if not could_be_names:
            continue
        merit = (_matches(cells, keys), filled)
        # A title that happens to have as many parts as the table is set off by an empty line or a #.
        follows_title = header == k - 1 and (rows[k][0] > rows[k - 1][1] + 1 or table[k - 1][0][:1] == "#")
        if merit > best or (merit == best and follows_title and has_numbers):
            header, best = k, merit
    return header


def _matches(cells: list[str], keys: set[str]) -> int:
    return len(keys.intersection(map(name_key, _as_names(cells)))) if keys else 0


def _as_names(cells: list[str]) -> list[str]:
    # numpy.savetxt writes the header as a comment, and write_table guards a name that looks like a formula.
    cells = [cells[0].removeprefix("# "), *cells[1:]]
    return [re.sub(r"^'(?=[-+=@])", "", " ".join(cell.split())) for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip(BLANKS) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(cell) is not None

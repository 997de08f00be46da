"""Excel workbooks. A sheet becomes delimited text, so that titles, totals and gaps are treated as in any table."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.tables.delimited.decoding import name_key
from pdereg.tables.delimited.text_table import DelimitedTable
from pdereg.tables.delimited.values import Conventions
from pdereg.tables.table import Table, chosen_parts, cut_short

_UNCOMPUTED = "(a formula that was never computed)"
# Text that is a number in two ways. A real number has a point, whatever the locale that it was typed in.
_AMBIGUOUS = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")
_COMMA_NUMBER = re.compile(r"\s*[-+−]?[\d.\s'’]*\d,\d+([eE][-+]?\d+)?\s*")


class Sheet(Table):
    """The `rows` of cell values that openpyxl gives."""

    def __init__(self, rows: list[tuple[Any, ...]], wanted: Sequence[str]) -> None:
        self._rows = rows
        self._wanted = wanted
        self._plain = self._as_text(str)
        self.names = self._plain.names

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        self._refuse_doubtful(wanted, conventions)
        return self._under(conventions).read(wanted, conventions)

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        return self._under(conventions).copied(conventions)

    def looks_like_data(self) -> bool:
        numbers = sum(any(isinstance(value, int | float) for value in row) for row in self._rows[:200])
        return len(self.names) > 1 and numbers > 1

    def _under(self, conventions: Conventions) -> DelimitedTable:
        """Real numbers are spelled with the mark that the numbers in text cells have."""
        texts = {value for row in self._rows for value in row if isinstance(value, str)}
        has_commas = any(_COMMA_NUMBER.fullmatch(text) and not _AMBIGUOUS.fullmatch(text) for text in texts)
        if conventions.decimal == "," or (conventions.decimal is None and has_commas):
            return self._as_text(lambda number: str(number).replace(".", ","))
        return self._plain

    def _as_text(self, spell_number: Any) -> DelimitedTable:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows([_spelled(value, spell_number) for value in row] for row in self._rows)
        return DelimitedTable(text.getvalue().encode(), self._wanted, "utf-8", "\t")

    def _refuse_doubtful(self, wanted: Sequence[str] | None, conventions: Conventions) -> None:
        used = set(map(name_key, wanted or self.names))
        as_text = set(map(name_key, conventions.text))
        is_settled = conventions.decimal is not None or self._under(conventions) is not self._plain
        for position, name in enumerate(self._plain.all_names):
            if name_key(name) not in used:
                continue
            for line, row in enumerate(self._rows, 1):
                if line <= self._plain.header_line or not isinstance(value := row[position], str):
                    continue
                place = f"line {line} has {value!r} in column {name!r}"
                if value == _UNCOMPUTED:
                    raise InputError(f"{place}. Open the workbook in a spreadsheet, and save it again.")
                if not is_settled and name_key(name) not in as_text and _AMBIGUOUS.fullmatch(value):
                    raise InputError(
                        f"{place}, as text, where the mark may separate decimals or thousands. "
                        "Pass --decimal '.' or --decimal ','."
                    )


def workbook_sheets(raw: bytes, part: str | None, wanted: Sequence[str]) -> dict[str, Sheet]:
    """The visible sheets that hold a table, or only the one that is named `part`."""
    openpyxl = geo_library("openpyxl", "Reading an Excel workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it leaves out
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            sheets = [one for one in values.worksheets if part is not None or one.sheet_state == "visible"]
            names = chosen_parts([sheet.title for sheet in sheets], part, "sheet")
            grids = {name: _grid(values[name], formulas[name]) for name in names}
    except InputError:
        raise
    except Exception as error:  # zip, XML and openpyxl each have their own
        raise cut_short(error, "this is a workbook, but it") from None
    tables = {}
    failures = []
    for name, rows in grids.items():
        try:
            tables[name] = Sheet(rows, wanted)
        except InputError as error:
            failures.append(f"in the sheet {name!r}, {error}")
    if not tables:
        raise InputError(failures[0] if failures else "it has no visible sheet.")
    return tables


def _grid(values: Any, formulas: Any) -> list[tuple[Any, ...]]:
    """Rows of one length, from the first row of the sheet and the first column that is used."""
    values.reset_dimensions()  # some programs write a size that cuts the table off
    formulas.reset_dimensions()
    cells = [list(row) for row in values.iter_rows()]
    rows = [[cell.value for cell in row] for row in cells]
    # A formula whose result is the empty text has a type. One that was never computed has none.
    if any(cell.value is None and hasattr(cell, "row") for row in cells for cell in row):
        for row, known, written in zip(rows, cells, formulas.iter_rows(), strict=False):
            for position, cell in enumerate(written):
                if cell.data_type == "f" and row[position] is None and known[position].data_type == "n":
                    row[position] = _UNCOMPUTED
    filled = [position for row in rows for position, value in enumerate(row) if value is not None]
    first, end = min(filled, default=0), max(filled, default=0) + 1
    return [tuple((row + [None] * end)[first:end]) for row in rows]


def _spelled(value: Any, spell_number: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return spell_number(int(value) if value.is_integer() and abs(value) < 1e15 else value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return " ".join(str(value).splitlines())

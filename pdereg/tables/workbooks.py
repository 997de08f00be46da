"""Excel workbooks, which pandas reads. A column has a type if all its cells have the same."""

import datetime
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.tables.table import NO_HEADER, Table, chosen_parts, cut_short, no_rows
from pdereg.tables.text import header
from pdereg.tables.text.cells import BLANKS, Column


class Sheet(Table):
    """The `cells` of a sheet, in which the header is the row at `position`."""

    def __init__(self, cells: pd.DataFrame, position: int) -> None:
        self._names = header.as_names([_spelled(value) for value in cells.iloc[position]])
        self._header_line = position + 1
        self._cells = cells[position + 1 :]
        self.has_numbers = (
            self._cells[: header.SAMPLE_ROWS].map(lambda one: isinstance(one, int | float)).any(axis=None)
        )
        super().__init__(self._names, f"line {self._header_line}")

    def columns(self, positions: Sequence[int]) -> list[Any]:
        texts = [pa.array(map(_spelled, values), pa.string()) for _, values in self._cells.items()]
        kept = header.data_rows(texts, self._names)
        if not kept.any():
            raise no_rows(self._header_line)
        lines = self._header_line + 1 + np.flatnonzero(kept)
        return [
            _typed(self._cells.iloc[kept, k], Column(self.all_names[k], texts[k].filter(kept), lines))
            for k in positions
        ]


def read_workbook(path: Path, part: str | None) -> dict[str, pd.DataFrame]:
    """The cells of the visible sheets, or only of the one that is named `part`."""
    geo_library("openpyxl", "Reading an Excel workbook")
    try:
        # openpyxl warns of the styles and extensions that it leaves out.
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),
            pd.ExcelFile(path, "openpyxl") as file,
        ):
            visible = [one.title for one in file.book.worksheets if part or one.sheet_state == "visible"]
            return file.parse(
                chosen_parts(visible, part, "sheet"), header=None, dtype=object, na_filter=False
            )
    except InputError:
        raise
    except Exception as error:  # zip, XML and openpyxl each have their own
        raise cut_short(error, "the workbook") from None


def sheets_of(grids: dict[str, pd.DataFrame], wanted: Sequence[str]) -> dict[str, Sheet]:
    """Those that hold a table, as against notes. The `wanted` names tell the header."""
    sheets = {}
    for name, cells in grids.items():
        cells = cells.loc[:, (cells != "").any()]
        first_rows = [header.trimmed([*map(_spelled, row)]) for row in cells[: header.SAMPLE_ROWS].to_numpy()]
        if (position := header.find_header(first_rows, wanted)) is not None:
            sheets[name] = Sheet(cells, position)
    if not sheets:
        raise InputError(f"{NO_HEADER}.")
    return {
        name: sheet for name, sheet in sheets.items() if sheet.has_numbers and len(sheet.names) > 1
    } or sheets


def _typed(values: pd.Series, spelled: Column) -> Any:
    """A column of mixed cells, such as numbers with "n/a" among them, is read as delimited text would be."""
    is_empty = spelled.matches("")
    kind = pd.api.types.infer_dtype(values[~is_empty])
    if kind == "string":
        return pa.array(spelled.cells.to_numpy(zero_copy_only=False), pa.string(), mask=is_empty)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "datetime"):
        return pa.array(pd.array(values.mask(is_empty, None).tolist()))
    if (has_comma := spelled.matches(r"[-+\d.\s]*\d,\d+")).any():
        spelled.refuse(has_comma, "as text with a comma, among numbers. Convert those cells to numbers.")
    return spelled


def _spelled(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if pd.isna(value) else str(value).strip(BLANKS)

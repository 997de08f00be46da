"""Reading and writing tables. Nothing here is collective: under MPI, call it on rank 0."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pdereg.base.arrays import as_pandas

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Parquet, an Excel workbook or a GIS file. Columns are numbers, booleans, dates or text.

    A file of shapes gives a GeoDataFrame, whose shapes are the column `geometry`. Text in a file with types stays text.
    What the file leaves ambiguous raises an `InputError` that names the line, the value and the option.

    Args:
        path: The file, whose suffix decides how it is read. A sheet or a layer may follow a colon.
        columns: The columns to read, matched without regard to case and spaces, and returned in this order
            and spelling. Trouble in the others is ignored. By default, all.
        text: Columns to keep as text whatever they hold, such as the levels 1, 2 and 3+ of a factor.
        encoding: The name of a Python codec, such as "cp1252", for text or a shapefile that is not in UTF-8.
        delimiter: One character, "tab", or "space" for runs of blanks.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
    """
    from pdereg.tables.opening import TableFile

    file = TableFile(path, encoding=encoding, delimiter=delimiter, decimal=decimal, date_order=date_order)
    return file.read(None if columns is None else _names(columns), text=_names(text))


def read_header(
    path: str | os.PathLike[str], *, encoding: str | None = None, delimiter: str | None = None
) -> list[str]:
    """The names of a table's columns, trimmed."""
    from pdereg.tables.opening import TableFile

    return TableFile(path, encoding=encoding, delimiter=delimiter).header()


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns of `frame`, without its index, as CSV, TSV, Parquet, GeoJSON or a GeoPackage, by the suffix.

    Numbers keep every digit, and a failure leaves any earlier file whole. In CSV and TSV, text that a
    spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes. A column of shapes
    makes Parquet GeoParquet, and is well-known text in CSV and TSV. A GeoPackage keeps its other layers.
    """
    from pdereg.io.table_writing import write_frame

    write_frame(as_pandas(frame), path)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))

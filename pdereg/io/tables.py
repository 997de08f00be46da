"""Reading and writing tables. Nothing here is collective: under MPI, call it on rank 0."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdereg.base.errors import InputError
from pdereg.io.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_PARQUET_SUFFIXES = (".parquet", ".pq")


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
    """Read a CSV, TSV or Parquet file. Each column comes back as numbers, booleans, dates or text.

    What the file leaves ambiguous raises an `InputError` that names the line, the value and the option.

    Args:
        path: The file. Its content decides how it is read, not its suffix.
        columns: The columns to read, matched without regard to case and spaces, and returned in this order
            and spelling. Trouble in the others is ignored. By default, all.
        text: Columns to keep as text whatever they hold, such as the levels 1, 2 and 3+ of a factor.
        encoding: The name of a Python codec, such as "cp1252". A byte-order mark overrules it.
        delimiter: One character, "tab", or "space" for runs of blanks.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
    """
    from pdereg.io.delimited import files, values

    conventions = values.Conventions(decimal, date_order, _names(text))
    wanted = None if columns is None else _names(columns)
    with _naming(path):
        table = files.open_table(path, wanted or [], encoding, delimiter)
        return table.read(wanted, conventions)


def read_header(
    path: str | os.PathLike[str], *, encoding: str | None = None, delimiter: str | None = None
) -> list[str]:
    """The names of a table's columns, trimmed. In an unknown code page, accented letters are a guess."""
    from pdereg.io.delimited import files

    with _naming(path):
        return files.open_table(path, [], encoding, delimiter).names


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns of `frame`, without its index, as CSV, TSV or Parquet according to the suffix.

    Numbers keep every digit, and a failure leaves any earlier file whole. In CSV and TSV, text that a
    spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes.
    """
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    from pdereg.io.delimited.values import guard_formulas

    suffix = Path(path).suffix.lower()
    if suffix not in (*_DELIMITERS, *_PARQUET_SUFFIXES):
        raise InputError(f"Cannot write a table to {path}: the name must end in .csv, .tsv or .parquet.")
    names = [str(name) for name in frame.columns]
    arrays = [_as_arrow(column) for _, column in frame.items()]
    with replacing(path) as temporary:
        if suffix in _PARQUET_SUFFIXES:
            pyarrow.parquet.write_table(pa.table(arrays, names=names), temporary)
        else:
            header = guard_formulas(pa.array(names, pa.string())).to_pylist()
            table = pa.table([_as_cells(array) for array in arrays], names=header)
            pyarrow.csv.write_csv(table, temporary, pyarrow.csv.WriteOptions(delimiter=_DELIMITERS[suffix]))


def _as_arrow(column: pd.Series) -> Any:
    import pyarrow as pa

    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:  # mixed types, or objects such as geometries
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _as_cells(array: Any) -> Any:
    import pyarrow as pa

    from pdereg.io.delimited.values import guard_formulas

    kind = array.type
    if pa.types.is_dictionary(kind):
        return _as_cells(array.cast(kind.value_type))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array
    # pandas leaves out the zero hours and fractions that Arrow would print.
    column = array.to_pandas()
    return guard_formulas(pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True))


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {' '.join(str(error).splitlines())}") from None

"""Opening a table as the kind of file that its first bytes show it to be."""

import gzip
import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from pdereg.base.errors import InputError
from pdereg.io.delimited import footers
from pdereg.io.delimited.cells import Column, split_cells
from pdereg.io.delimited.decoding import decode, name_key
from pdereg.io.delimited.numbers import decimal_marks
from pdereg.io.delimited.structure import BLANKS, find_columns, find_layout
from pdereg.io.delimited.values import Conventions, parse_column

_OTHER_FORMATS = {
    "a workbook or a zip archive": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "a GeoPackage or an SQLite database": (b"SQLite format 3\0",),
    "a shapefile": (b"\0\0\x27\x0a",),
    "a NetCDF or HDF5 file": (b"CDF\x01", b"CDF\x02", b"\x89HDF"),
    "a TIFF raster": (b"II*\0", b"MM\0*"),
}


class DelimitedTable:
    def __init__(
        self, raw: bytes, wanted: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self._decoded = decode(raw, encoding, wanted)
        self._layout = find_layout(self._decoded.text, delimiter, wanted)
        self._all_names = [name or f"column {k}" for k, name in enumerate(self._layout.names, 1)]
        self.names = [name for name in self._layout.names if name]

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        layout = self._layout
        decoded = self._decoded
        header = f"line {layout.header_line}"
        if wanted is None or not all(name.isascii() for name in wanted):
            self._check_names(wanted, header)
        positions = find_columns(self._all_names, wanted, header)
        cells, lines = split_cells(decoded.text, layout)
        columns = [Column(name, text, lines) for name, text in zip(self._all_names, cells, strict=True)]
        footers.refuse_labelled_footers(columns)
        marks = decimal_marks(cell for row in layout.sample for cell in row)
        conventions = replace(conventions, delimiter=layout.delimiter, marks=marks)
        doubt = decoded.doubt if decoded.rivals or decoded.is_damaged else None
        values = {}
        for name, k in positions.items():
            is_named = wanted is not None or bool(layout.names[k])
            if is_named or pc.any(pc.not_equal(cells[k], "")).as_py():
                values[name] = parse_column(columns[k], conventions, doubt)
        frame = pd.DataFrame(values, index=pd.RangeIndex(len(lines)))
        footers.refuse_computed_footer(frame, columns, lines)
        return frame

    def _check_names(self, wanted: Sequence[str] | None, header: str) -> None:
        """Names in doubt matter when they are returned, or when a wanted one may be among them."""
        if wanted is not None:
            found = set(map(name_key, self.names))
            if all(name_key(name) in found for name in wanted if not name.isascii()):
                return
        for name in self.names:
            if reason := self._decoded.doubt(name):
                raise InputError(f"{header} {reason}")


class ParquetTable:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            stored = pyarrow.parquet.read_schema(path).names
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None
        self._stored = [name for name in stored if not name.startswith("__index_level_")]
        self.names = [" ".join(name.split()) for name in self._stored]

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        positions = find_columns(self.names, wanted, "the file")
        try:
            with pyarrow.parquet.ParquetFile(self._path) as file:
                table = file.read([self._stored[k] for k in positions.values()])
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None
        if len(table) == 0:
            raise InputError("the table has no rows.")
        values = {
            name: _stored_values(name, table[self._stored[k]], conventions) for name, k in positions.items()
        }
        return pd.DataFrame(values)


def open_table(
    path: str | os.PathLike[str], wanted: Sequence[str], encoding: str | None, delimiter: str | None
) -> DelimitedTable | ParquetTable:
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            start = stream.read(5)
            if start[:4] == b"PAR1" and not start[4:].decode("latin-1").isprintable():
                return ParquetTable(file)
            raw = start + stream.read()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise _damaged(error) from None
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the path of a CSV, TSV or Parquet file.") from None
    for kind, starts in _OTHER_FORMATS.items():
        if raw.startswith(starts):
            raise InputError(f"this is {kind}. Save the table as CSV or Parquet.")
    return DelimitedTable(raw, wanted, encoding, delimiter)


def _stored_values(name: str, stored: Any, conventions: Conventions) -> Any:
    """Typed columns are kept. Text is read as in any other table, since it may be numbers saved as text."""
    kind = stored.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        cells = pc.utf8_trim(stored.cast(pa.string()).combine_chunks().fill_null(""), BLANKS)
        return parse_column(Column(name, cells, 1 + np.arange(len(cells)), "row"), conventions, None)
    if pa.types.is_decimal(kind):
        stored = stored.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        stored = stored.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_boolean(kind) and stored.null_count:
        return stored.to_pandas().astype("boolean")
    return stored.to_pandas()


def _damaged(error: Exception) -> InputError:
    return InputError(f"the file is damaged or cut short ({error}). Copy or export it again.")

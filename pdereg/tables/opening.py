"""Opening a file as the kind of table that its suffix names."""

import gzip
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO, TextIOWrapper
from pathlib import Path
from typing import Any

import pandas as pd

from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.base.spelling import file_and_part
from pdereg.tables.delimited import DelimitedTable
from pdereg.tables.parquet import ParquetTable
from pdereg.tables.sidecars import read_sidecar
from pdereg.tables.table import GEOMETRY, Table, cut_short
from pdereg.tables.text.cells import Conventions, reading_option
from pdereg.tables.workbooks import read_workbook, sheets_of

PARQUET_SUFFIXES = (".parquet", ".pq", ".geoparquet")
_WORKBOOKS = (".xlsx", ".xlsm")
_GIS = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".gdb", ".zip")
_REFUSED = (".xls", ".xlsb", ".ods", ".nc", ".nc4", ".h5", ".tif", ".tiff", ".gml", ".gpx", ".xml")


class TableFile:
    """A file of rows, with the options of `read_table`. Its errors name it.

    Of several sheets or layers, `read` settles on the only one that has its columns.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> None:
        self.path = path
        self._encoding = encoding
        self._delimiter = delimiter
        self._conventions = Conventions(decimal, date_order)
        self._content: Any = None  # the text or the sheets, in which other names may find another header
        self._parts: Mapping[str, Table] = {}
        self._noun = "part"

    def parts(self, wanted: Sequence[str] = ()) -> Mapping[str, Table]:
        """Its sheets or layers by their names, as far as they have the `wanted` columns. Those tell the header."""
        if not any(part.has(wanted) for part in self._parts.values()):
            with naming(self.path):
                found = self._opened(wanted)
            self._parts = found if any(part.has(wanted) for part in found.values()) else self._parts or found
        return {name: part for name, part in self._parts.items() if part.has(wanted)} or self._parts

    def header(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts().values() for name in part.names))

    def has(self, names: Sequence[str]) -> bool:
        return any(part.has(names) for part in self.parts(names).values())

    def has_shapes(self, usual: Sequence[str] = ("x", "y")) -> bool:
        """Whether its places are its shapes, unless columns are named. `usual` are those of other files."""
        is_features = any(part.is_features for part in self.parts(usual).values())
        return is_features or (not self.has(usual) and self.has([GEOMETRY]))

    def missing(self, names: Sequence[str]) -> str:
        """Which of the `names` it lacks, for a message."""
        absent = next((name for name in names if not self.has([name])), names[0])
        existing = listing([repr(name) for name in self.header()], most=40)
        return f"{self.path}: there is no column {absent!r}. The columns are {existing}."

    def only(self, parts: Mapping[str, Table]) -> Table:
        """The one of its `parts` that can be meant."""
        if len(parts) > 1:
            names = listing([repr(name) for name in parts], most=20)
            raise InputError(
                f"{self.path}: it has the {self._noun}s {names}. "
                f"Name one after a colon, as in '{Path(self.path).name}:{next(iter(parts))}'."
            )
        self._parts = parts
        return next(iter(parts.values()))

    def read(self, wanted: Sequence[str] | None = None, **types: Any) -> pd.DataFrame:
        """The `wanted` columns under that spelling, or all. `types` are the columns that `Conventions` lists."""
        wanted = None if wanted is None else list(dict.fromkeys(wanted))
        table = self.only(self.parts(wanted or ()))
        self._conventions = replace(self._conventions, **types)
        with naming(self.path):
            return table.read(wanted, self._conventions)

    def copied(self) -> pd.DataFrame:
        """All columns of what was `read`, to be written out again."""
        with naming(self.path):
            return self.only(self.parts()).copied(self._conventions)

    def _opened(self, wanted: Sequence[str]) -> Mapping[str, Table]:
        file, part = file_and_part(self.path)
        suffix = file.suffix.lower()
        if not file.exists():
            raise InputError(
                "No such file or directory, so it cannot be opened. Give the path of a table or a GIS file."
            )
        if suffix in _REFUSED:
            raise InputError(
                f"{suffix[1:].upper()} is not read as a table. Save it as CSV, .xlsx or Parquet."
            )
        if suffix in _WORKBOOKS:
            self._noun = "sheet"
            self._content = self._content or read_workbook(file, part)
            return sheets_of(self._content, wanted)
        if suffix in _GIS:
            from pdereg.tables.features import gis_layers

            self._noun = "layer"
            return self._parts or gis_layers(file, part, self._encoding)
        if part is not None:
            raise InputError(f"it has no sheets or layers, so leave out ':{part}'.")
        if suffix in PARQUET_SUFFIXES:
            return {"": ParquetTable(file)}
        if suffix in (".geojson", ".json"):
            from pdereg.tables.features import geojson_layer

            return self._parts or {"": geojson_layer(_decoded(_bytes_of(file), self._encoding))}
        self._content = self._content or _decoded(_bytes_of(file), self._encoding)
        table = DelimitedTable(self._content, wanted, self._delimiter)
        table.crs = read_sidecar(file)
        return {"": table}


@contextmanager
def naming(path: Any) -> Iterator[None]:
    """Errors within the block are about this file."""
    try:
        yield
    except InputError as error:
        message = " ".join(str(error).splitlines()).removeprefix(f"{path}: ")
        raise InputError(f"{path}: {message}") from None


def _bytes_of(file: Path) -> bytes:
    try:
        raw = file.read_bytes()
        return gzip.decompress(raw) if file.suffix.lower() == ".gz" else raw
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise cut_short(error) from None
    except OSError as error:
        raise InputError(f"{error.strerror}, so it cannot be opened. Give the path of a table.") from None


def _decoded(raw: bytes, encoding: str | None) -> str:
    """With line feeds for its line ends."""
    remedy = (
        f"Name its encoding, as in {reading_option('encoding', 'cp1252', 'utf-16')}. "
        "If it is not text, give it the suffix of its format."
    )
    try:
        text = TextIOWrapper(BytesIO(raw), encoding or "utf-8-sig").read()
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {encoding or 'UTF-8'}. {remedy}") from None
    if "\0" in text:
        raise InputError(f"line {text.count(chr(10), 0, text.index(chr(0))) + 1} holds a NUL byte. {remedy}")
    return text

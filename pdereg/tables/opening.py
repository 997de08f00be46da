"""Opening a file as the kind of table that its first bytes show it to be."""

import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import pandas as pd

from pdereg.base.errors import InputError
from pdereg.base.spelling import file_and_part
from pdereg.tables.delimited.text_table import DelimitedTable
from pdereg.tables.delimited.values import Conventions
from pdereg.tables.stored import ParquetTable
from pdereg.tables.table import GEOMETRY, OneOf, Table, cut_short

_GIS_STARTS = {
    "a GeoPackage": b"SQLite format 3\0",
    "a shapefile": b"\0\0\x27\x0a",
    "FlatGeobuf": b"fgb\x03",
}
_OTHER_FORMATS = {
    "a workbook in the old .xls format, or one with a password": (b"\xd0\xcf\x11\xe0",),
    "a NetCDF or HDF5 file": (b"CDF\x01", b"CDF\x02", b"\x89HDF"),
    "a TIFF raster": (b"II*\0", b"MM\0*"),
    "XML, such as GML or GPX": (b"<?xml ", b"\xef\xbb\xbf<?xml "),
}
_KML = re.compile(rb"(<\?xml[^<>]*>\s*)?(<!--[^<>]*-->\s*)*<kml\b")
_REMEDY = "Save the table as CSV, .xlsx or Parquet."


def open_parts(
    path: str | os.PathLike[str],
    wanted: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
) -> tuple[Mapping[str, Table], str]:
    """The tables of a file by their names, and what such a part is called. The `wanted` names tell the header."""
    file, part = file_and_part(path)
    if file.suffix.lower() == ".gdb" and file.is_dir():
        return _layers(file, part, "a file geodatabase")
    try:
        with file.open("rb") as stream:
            raw = stream.read(16)
            kind = next((kind for kind, start in _GIS_STARTS.items() if raw.startswith(start)), None)
            is_parquet = raw[:4] == b"PAR1" and not raw[4:5].decode("latin-1").isprintable()
            if not (kind or is_parquet):
                raw += stream.read()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise cut_short(error) from None
    except OSError as error:
        raise InputError(
            f"{error.strerror}, so it cannot be opened. Give the path of a table or a GIS file."
        ) from None

    if raw.startswith(b"PK\x03\x04") and (kind := _zipped(raw)) is None:
        from pdereg.tables.workbooks import workbook_sheets

        return workbook_sheets(raw, part, wanted), "sheet"
    start = raw[:2000].lstrip(b"\xef\xbb\xbf \t\r\n")
    if kind or _KML.match(start):
        return _layers(file, part, kind or "KML")
    if part is not None:
        raise InputError(f"it has no sheets or layers, so leave out ':{part}'.")
    if is_parquet:
        return {"": ParquetTable(file)}, "part"
    if file.suffix.lower() in (".geojson", ".json") or (start.startswith(b"{") and b'"type"' in start):
        from pdereg.tables.features import geojson_table, parse_geojson, standard_crs

        table = geojson_table(parse_geojson(raw))
        table.crs = standard_crs(table)
        return {"": table}, "part"
    for other, starts in _OTHER_FORMATS.items():
        if raw.startswith(starts):
            raise InputError(f"this is {other}. {_REMEDY}")
    return {"": DelimitedTable(raw, wanted, encoding, delimiter)}, "part"


def open_table(
    path: str | os.PathLike[str],
    wanted: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """The file as one table. See `open_parts`."""
    parts, noun = open_parts(path, wanted, encoding, delimiter)
    return OneOf(parts, noun, Path(path).name) if len(parts) > 1 else next(iter(parts.values()))


def frame_of(table: Table, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
    """`table.read`, with the coordinate system of any shapes as `attrs["crs"]`."""
    frame = table.read(wanted, conventions)
    if table.crs is not None and (wanted is None or GEOMETRY in frame):
        frame.attrs["crs"] = table.crs
    return frame


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Errors within the block are about this file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {' '.join(str(error).splitlines())}") from None


def _layers(file: Path, part: str | None, kind: str) -> tuple[Mapping[str, Table], str]:
    from pdereg.tables.features import gis_layers

    return gis_layers(file, part, kind), "layer"


def _zipped(raw: bytes) -> str | None:
    """The kind of GIS file in a zip archive, or None for a workbook."""
    try:
        names = zipfile.ZipFile(BytesIO(raw)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise cut_short(error, "this is a workbook or a zip archive, but it") from None
    if any(name.startswith("xl/") for name in names):
        return None
    for suffix, kind in ((".shp", "a zipped shapefile"), (".kml", "KMZ")):
        if any(name.lower().endswith(suffix) for name in names):
            return kind
    raise InputError(f"this is a zip archive, but neither of an Excel workbook nor of a shapefile. {_REMEDY}")

"""Writing a table in the format that its suffix names. Nothing here is collective."""

import json
import os
import sqlite3
import warnings
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import shapely

from pdereg.base.errors import InputError
from pdereg.base.systems import WGS84, as_crs
from pdereg.io.staging import replacing
from pdereg.tables.table import with_shapes
from pdereg.tables.text.values import guard_formulas

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
TABLE_SUFFIXES = (*_DELIMITERS, ".parquet", ".pq")
FEATURE_SUFFIXES = (".geojson", ".gpkg")


def write_frame(
    frame: pd.DataFrame, path: str | os.PathLike[str], crs: Any = None, results: Collection[str] = ()
) -> None:
    """See `write_table`. `crs` is that of columns of coordinates.

    A table of `results` replaces only a GeoPackage's layer that has one of those columns, and so never one of data.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*TABLE_SUFFIXES, *FEATURE_SUFFIXES):
        raise InputError(
            f"Cannot write a table to {path}: the name must end in .csv, .tsv, .parquet, .geojson or .gpkg."
        )
    names = [str(name) for name in frame.columns]
    columns = [column for _, column in frame.items()]
    shaped = [position for position, column in enumerate(columns) if _holds_shapes(column)]
    shaped.sort(key=lambda position: names[position] != getattr(frame, "active_geometry_name", None))
    if not shaped and suffix in FEATURE_SUFFIXES:
        raise InputError(f"Cannot write {path}: the table has no column of shapes. Write .csv or .parquet.")
    if shaped:
        crs = as_crs(getattr(columns[shaped[0]].array, "crs", frame.attrs.get("crs")))
    with replacing(path, crs=crs if suffix in _DELIMITERS or not shaped else None) as staged:
        if suffix in _DELIMITERS:
            _write_text(names, columns, staged, _DELIMITERS[suffix])
            return
        names = distinct_names(names, ignores_case=suffix == ".gpkg")
        encoded = shaped[:1] if suffix in FEATURE_SUFFIXES else shaped  # those have one column of shapes
        arrays = [
            _as_arrow(column, shapely.to_wkb if position in encoded else _as_text)
            for position, column in enumerate(columns)
        ]
        if suffix in FEATURE_SUFFIXES:
            arrays = [_as_cells(one) if pa.types.is_duration(one.type) else one for one in arrays]
        table = pa.table(arrays, names=names)
        if not shaped:
            pyarrow.parquet.write_table(table, staged)
            return
        # Beside a gap, whole numbers would become floats.
        features = table.to_pandas(
            types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None
        )
        for position in reversed(encoded):
            features = with_shapes(features, names[position], getattr(columns[position].array, "crs", crs))
        if suffix == ".gpkg":
            _write_layer(features, staged, Path(path).expanduser(), results)
        elif suffix == ".geojson":
            _write_geojson(features, staged)
        else:
            features.to_parquet(staged, index=False)


def distinct_names(names: Sequence[str], taken: Sequence[str] = (), ignores_case: bool = True) -> list[str]:
    """With underscores after those that come twice, or are `taken`."""
    key = str.lower if ignores_case else str
    distinct: list[str] = []
    for name in names:
        while key(name) in map(key, [*taken, *distinct]):
            name += "_"
        distinct.append(name)
    return distinct


def _write_text(names: list[str], columns: list[pd.Series], path: Path, delimiter: str) -> None:
    header = guard_formulas(pa.array(names, pa.string())).to_pylist()
    table = pa.table([_as_cells(_as_arrow(column, _as_text)) for column in columns], names=header)
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(delimiter=delimiter))


def _write_geojson(features: Any, path: Path) -> None:
    """GDAL would round the numbers. The format can name a system only by a code."""
    if features.crs is not None and features.crs.to_epsg() is None:
        features = features.to_crs(WGS84)
    floats = [name for name, kind in features.dtypes.items() if kind.kind == "f"]
    features[floats] = features[floats].astype(float).replace([np.inf, -np.inf], np.nan)
    collection = features.to_geo_dict(drop_id=True)
    if features.crs is not None:
        code = features.crs.to_epsg()
        name = "urn:ogc:def:crs:" + ("OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}")
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    path.write_text(json.dumps(collection, default=str), encoding="utf-8")


def _write_layer(features: Any, path: Path, earlier: Path, results: Collection[str]) -> None:
    """Into a copy of the `earlier` GeoPackage, under the name of the file. Its other layers stay."""
    import pyogrio

    # GDAL would take a column with the name of its own for the key of the rows, or for their shapes.
    key, shapes = distinct_names(["fid", "geom"], list(features))
    layer = earlier.stem
    try:
        if earlier.is_file() and earlier.stat().st_size:
            with closing(sqlite3.connect(earlier)) as source, closing(sqlite3.connect(path)) as copy:
                layers = [name for (name,) in source.execute("SELECT table_name FROM gpkg_contents")]
                layer = next((name for name in layers if name.lower() == layer.lower()), layer)
                held = {name for (name,) in source.execute("SELECT name FROM pragma_table_info(?)", [layer])}
                if results and held and held.isdisjoint(results):
                    raise InputError(
                        f"Cannot write {earlier}: its layer {layer!r} is not that of a fit. Choose another name."
                    )
                source.backup(copy)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            warnings.simplefilter("error", RuntimeWarning)  # GDAL only warns of an index that found no room
            options = {"FID": key, "GEOMETRY_NAME": shapes}
            pyogrio.write_dataframe(features, path, layer, "GPKG", use_arrow=True, layer_options=options)
    except (sqlite3.Error, RuntimeError, RuntimeWarning) as error:
        raise OSError(str(error)) from None


def _holds_shapes(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype):
        return False
    if column.dtype.name == "geometry":
        return True
    present = np.asarray(column.dropna(), dtype=object)
    return len(present) > 0 and bool(shapely.is_geometry(present).all())


def _as_text(shapes: Any) -> Any:
    return shapely.to_wkt(shapes, rounding_precision=-1)


def _as_arrow(column: pd.Series, encode_shapes: Any) -> Any:
    if _holds_shapes(column):
        kind = pa.string() if encode_shapes is _as_text else pa.binary()
        return pa.array(encode_shapes(column.astype(object).to_numpy(na_value=None)), kind)
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or other objects
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _as_cells(array: Any) -> Any:
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _as_cells(array.cast(kind.value_type))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array
    # pandas leaves out the zero hours and fractions that Arrow would print.
    column = array.to_pandas()
    if pa.types.is_binary(kind):
        column = column.map(bytes.hex, na_action="ignore")
    return guard_formulas(pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True))

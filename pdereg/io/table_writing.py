"""Writing a table in the format that its suffix names. Nothing here is collective."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import shapely

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.io.atomic import replacing
from pdereg.tables.delimited.values import guard_formulas

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
TABLE_SUFFIXES = (*_DELIMITERS, ".parquet", ".pq")
FEATURE_SUFFIXES = (".geojson", ".gpkg")


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """See `write_table`."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*TABLE_SUFFIXES, *FEATURE_SUFFIXES):
        raise InputError(
            f"Cannot write a table to {path}: the name must end in .csv, .tsv, .parquet, .geojson or .gpkg."
        )
    names = [str(name) for name in frame.columns]
    columns = [column for _, column in frame.items()]
    shaped = next((position for position, column in enumerate(columns) if _holds_shapes(column)), None)
    if shaped is None and suffix in FEATURE_SUFFIXES:
        raise InputError(f"Cannot write {path}: the table has no column of shapes. Write .csv or .parquet.")
    crs = None if shaped is None else getattr(columns[shaped].array, "crs", frame.attrs.get("crs"))
    with replacing(path) as temporary:
        if suffix in _DELIMITERS:
            _write_text(names, columns, temporary, _DELIMITERS[suffix])
            return
        table = pa.table([_as_arrow(column, shapely.to_wkb) for column in columns], names=_distinct(names))
        if shaped is None:
            pyarrow.parquet.write_table(table, temporary)
        else:
            write = {".geojson": _write_geojson, ".gpkg": _write_geopackage}.get(suffix, _write_geoparquet)
            write(table, table.column_names[shaped], crs, temporary, Path(path).stem)


def _write_text(names: list[str], columns: list[pd.Series], path: Path, delimiter: str) -> None:
    def as_text(shapes: Any) -> Any:
        return shapely.to_wkt(shapes, rounding_precision=-1)

    header = guard_formulas(pa.array(names, pa.string())).to_pylist()
    table = pa.table([_as_cells(_as_arrow(column, as_text)) for column in columns], names=header)
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(delimiter=delimiter))


def _write_geoparquet(table: Any, shapes: str, crs: Any, path: Path, _: str) -> None:
    import pyproj

    system = None if crs is None else pyproj.CRS(crs).to_json_dict()
    columns: dict[str, Any] = {shapes: {"encoding": "WKB", "geometry_types": [], "crs": system}}
    geo = {"version": "1.0.0", "primary_column": shapes, "columns": columns}
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)


def _write_geojson(table: Any, shapes: str, crs: Any, path: Path, _: str) -> None:
    """The coordinates stay as they are, so any system but the standard's is named."""
    import pyproj

    geometries = shapely.from_wkb(table[shapes].to_pylist())
    rows = table.drop_columns(shapes).to_pylist() or [{}] * len(table)
    features = [
        {
            "type": "Feature",
            "properties": {name: None if _is_not_finite(value) else value for name, value in row.items()},
            "geometry": None if shape is None or shape.is_empty else shape.__geo_interface__,
        }
        for row, shape in zip(rows, geometries, strict=True)
    ]
    content: dict[str, Any] = {"type": "FeatureCollection"}
    if crs is not None and not pyproj.CRS(crs).equals("OGC:CRS84", ignore_axis_order=True):
        content["crs"] = {"type": "name", "properties": {"name": pyproj.CRS(crs).to_string()}}
    path.write_text(json.dumps(content | {"features": features}, default=str), encoding="utf-8")


def _write_geopackage(table: Any, shapes: str, crs: Any, path: Path, layer: str) -> None:
    import warnings

    import pyproj

    pyogrio = geo_library("pyogrio", "Writing a GeoPackage")
    kinds = {shape.geom_type for shape in shapely.from_wkb(table[shapes].to_pylist()) if shape is not None}
    # GDAL would take a column `fid` for the key of the rows.
    key = next(name for name in ("fid", "fid_", "fid__") if name not in map(str.lower, table.column_names))
    path.unlink()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_arrow(
            table,
            path,
            layer=layer,
            driver="GPKG",
            geometry_name=shapes,
            geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
            crs=None if crs is None else pyproj.CRS(crs).to_wkt(),
            layer_options={"FID": key},
        )


def _holds_shapes(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype):
        return False
    present = np.asarray(column.dropna(), dtype=object)
    return len(present) > 0 and bool(shapely.is_geometry(present).all())


def _as_arrow(column: pd.Series, encode_shapes: Any) -> Any:
    if _holds_shapes(column):
        return pa.array(encode_shapes(column.astype(object).to_numpy(na_value=None)))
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


def _distinct(names: list[str]) -> list[str]:
    """Only text files can name two columns alike."""
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    return distinct


def _is_not_finite(value: Any) -> bool:
    return isinstance(value, float) and not np.isfinite(value)

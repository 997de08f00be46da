"""Shapes with their properties: GeoJSON, and through GDAL shapefiles, GeoPackages, KML and their like."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.tables.stored import FeatureTable
from pdereg.tables.table import chosen_parts, cut_short

_GIS_SUFFIXES = (".shp", ".gpkg", ".kml", ".kmz", ".fgb", ".gdb", ".zip")
_TOY = 5.0  # Degrees this near (0, 0) are open sea, and such coordinates are a drawing.


def parse_geojson(raw: bytes) -> Any:
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise _not_geojson(error) from None


def geojson_table(content: Any) -> FeatureTable:
    """From a collection, one feature or one geometry. A feature's `id` is a column, unless a property is."""
    try:
        features = content.get("features", content.get("geometries", [content]))
        geometries = [feature.get("geometry", feature) for feature in features]
        shapes = np.empty(len(features), dtype=object)
        shapes[:] = [shapely.geometry.shape(one) if one else shapely.Polygon() for one in geometries]
        rows = [dict(feature.get("properties") or {}) for feature in features]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {str(name): _typed([row.get(name) for row in rows]) for name in names}
        if "id" not in map(str.lower, columns) and any("id" in feature for feature in features):
            columns["id"] = _typed([feature.get("id") for feature in features])
        crs = _declared_crs(content)
    except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
        raise _not_geojson(error) from None
    return FeatureTable(pa.table(columns), shapes, crs, parses_text=False)


def standard_crs(table: FeatureTable) -> str | None:
    """GeoJSON that names no system is in degrees, by RFC 7946. Many files ignore that, so the range must fit."""
    if table.crs is not None or shapely.is_empty(table.shapes).all():
        return table.crs
    longitude, latitude = np.abs(shapely.total_bounds(table.shapes)).reshape(2, 2).max(axis=0)
    return "OGC:CRS84" if longitude <= 360 and latitude <= 90 and max(longitude, latitude) > _TOY else None


def gis_layers(path: Path, part: str | None, kind: str) -> dict[str, FeatureTable]:
    """The layers of a file of the `kind`, or only the one that is named `part`."""
    if path.suffix.lower() not in _GIS_SUFFIXES:  # GDAL goes by the suffix too
        raise InputError(
            f"this is {kind}, so its name must end in one of {', '.join(_GIS_SUFFIXES)}. Rename it."
        )
    pyogrio = geo_library("pyogrio", f"Reading {kind}")
    source = str(path.resolve())  # GDAL would take some relative names for addresses
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on a file's style
            names = chosen_parts([name for name, _ in pyogrio.list_layers(source)], part, "layer")
            layers = {name: _layer(*pyogrio.read_arrow(source, layer=name)) for name in names}
    except (RuntimeError, pa.ArrowException, UnicodeError, shapely.errors.ShapelyError) as error:
        raise cut_short(error, f"this is {kind}, but it") from None
    if not (filled := {name: layer for name, layer in layers.items() if layer is not None}):
        raise InputError("it has no features.")
    return filled


def _layer(description: Mapping[str, Any], table: Any) -> FeatureTable | None:
    if not len(table):
        return None
    if description["geometry_type"] is None:
        return FeatureTable(table, None, None, parses_text=True)
    name = description["geometry_name"] or "wkb_geometry"
    shapes = shapely.from_wkb(table[name].to_pylist())
    heights = shapely.get_coordinates(shapes, include_z=True)[:, 2]
    if not np.nan_to_num(heights).any():  # KML has heights of 0 on the ground
        shapes = shapely.force_2d(shapes)
    return FeatureTable(table.drop_columns(name), shapes, description["crs"], parses_text=True)


def _declared_crs(content: Mapping[str, Any]) -> str | None:
    """The member that GeoJSON had before RFC 7946."""
    declared = content.get("crs")
    if not isinstance(declared, Mapping):
        return declared if isinstance(declared, str) else None
    properties = declared.get("properties") or {}
    return f"EPSG:{properties['code']}" if "code" in properties else properties.get("name")


def _typed(values: list[Any]) -> Any:
    """Text, if no other type holds them all exactly."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def _not_geojson(error: Exception) -> InputError:
    return InputError(f"it is not GeoJSON ({error}). Pass GeoJSON, another GIS file or a shapely polygon.")

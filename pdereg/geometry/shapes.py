"""From the ways to describe an area to shapely polygons. Nothing here is collective."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from pdereg.base.arrays import as_floats, as_shapes
from pdereg.base.errors import InputError
from pdereg.base.systems import as_crs, crs_of
from pdereg.geometry.checks import require_finite
from pdereg.geometry.simplices import place


def describes_features(source: Any) -> bool:
    """Whether `source` is a path, a GeoJSON dict, or an object that can give one."""
    return isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "__geo_interface__")


class Features(NamedTuple):
    """A geometry for each feature, its name or None, and their coordinate system or None."""

    shapes: list[Any]
    names: list[Any]
    crs: Any = None


def read_features(source: Any, name: str, dim: int = 2) -> Features:
    """Those of a file, a GeoJSON dict, a GeoDataFrame, or any object with `__geo_interface__`.

    Of a file with several layers, it is the one whose shapes have the dimension `dim`.
    """
    if isinstance(source, shapely.Geometry):
        members = list(source.geoms) if isinstance(source, shapely.GeometryCollection) else [source]
        return Features(members, [None] * len(members))
    from pdereg.tables.features import geojson_table, standard_crs
    from pdereg.tables.opening import naming

    if isinstance(source, str | os.PathLike):
        with naming(f"{name}={os.fspath(source)!r}"):
            return _features_of(_layer_of(source, dim))
    with naming(name):
        table = geojson_table(getattr(source, "__geo_interface__", source))
    if isinstance(source, Mapping) and source.get("type") in ("Feature", "FeatureCollection"):
        table.crs = standard_crs(table)
    return _features_of(table)._replace(crs=crs_of(source) or _file_crs(table))


def feature_column(source: Any, column: str, name: str) -> list[Any]:
    """One property of each feature of a table, or of a file or a GeoJSON dict of lines."""
    from pdereg.tables.delimited.values import Conventions
    from pdereg.tables.features import geojson_table

    if hasattr(source, "columns"):
        if column in source.columns:
            return list(source[column])
    elif isinstance(source, str | os.PathLike | Mapping):
        table = geojson_table(source) if isinstance(source, Mapping) else _layer_of(source, 1)
        if table.has([column]):
            return list(table.read([column], Conventions(text=[column]))[column])
    raise InputError(f"{name} has no column {column!r}.")


def _layer_of(path: str | os.PathLike[str], dim: int) -> Any:
    """The one layer of a file that has shapes of that dimension, or its only table."""
    from pdereg.tables.opening import open_parts
    from pdereg.tables.table import several

    parts, noun = open_parts(path)
    suited = {name: part for name, part in parts.items() if _reaches(getattr(part, "shapes", None), dim)}
    if len(chosen := suited or parts) > 1:
        raise several(list(chosen), noun, Path(path).name)
    return next(iter(chosen.values()))


def _reaches(shapes: Any, dim: int) -> bool:
    return shapes is not None and bool((shapely.get_dimensions(shapes) == dim).any())


def _features_of(table: Any) -> Features:
    """A table without shapes is the ring of its rows."""
    from pdereg.tables.delimited.values import Conventions

    if not table.has(["geometry"]):
        if not (table.has(["x", "y"]) or len(table.names) == 2):
            raise InputError("it is not GeoJSON or another GIS file, nor a ring with the columns x and y.")
        ring = table.read(["x", "y"] if table.has(["x", "y"]) else table.names, Conventions())
        return Features([ring_polygon(ring, "the ring")], [None])
    shapes = as_shapes(table.read(["geometry"], Conventions(text=["geometry"]))["geometry"])
    names = [None] * len(shapes)
    for key in ("id", "name"):
        for label in [label for label in table.names if label.lower() == key][:1]:
            found = table.read([label], Conventions(text=[label]))[label]
            names = [
                old if absent else new for old, new, absent in zip(names, found, found.isna(), strict=True)
            ]
    return Features(
        [shapely.Polygon() if shape is None else shape for shape in shapes], names, _file_crs(table)
    )


def _file_crs(table: Any) -> Any:
    return as_crs(table.crs, "its CRS")


def ring_polygon(ring: Any, name: str) -> Any:
    """The polygon inside (k, 2) points, in either direction, closed or not."""
    points = as_floats(ring, name)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 3:
        raise InputError(f"{name} must be a ring of at least 3 points, of shape (k, 2); got {points.shape}.")
    require_finite(points, name)
    return shapely.Polygon(points)


def valid_area(geometry: Any, name: str) -> Any:
    """The valid, flat polygon or multipolygon that `geometry` covers. It may be empty."""
    if geometry.geom_type in ("Polygon", "MultiPolygon") and geometry.is_valid:
        return shapely.force_2d(geometry)
    if geometry.geom_type in ("LinearRing", "LineString") and geometry.is_closed:
        return valid_area(ring_polygon(shapely.get_coordinates(geometry), name), name)
    if geometry.geom_type in ("MultiPolygon", "GeometryCollection"):
        # Parts that overlap or share an edge are invalid together, but their meaning is plain.
        parts = [valid_area(part, name) for part in geometry.geoms]
        return shapely.union_all(parts) if parts else shapely.Polygon()
    if geometry.geom_type != "Polygon":
        raise InputError(
            f"{name} holds a {geometry.geom_type}, which has no area. Pass polygons only, or use Domain.from_lines."
        )
    reason, *position = re.split(r"[\[\]]", shapely.is_valid_reason(geometry))
    where = f" at {place(np.array(position[0].split()[:2], dtype=float))}" if position else ""
    raise InputError(
        f"{name} is not a valid polygon: {reason.lower()}{where}. "
        "Correct the vertices there, or repair it with shapely.make_valid."
    )


def rejoined(area: Any, centre: float, reach: float = 180.0) -> Any:
    """An area in degrees within `reach` of the `centre`. Parts that were cut at the date line become one again."""
    west, _, east, _ = area.bounds
    frame = shapely.box(centre - reach, -90, centre + reach, 90)
    turns = range(
        int(np.floor((centre - reach - east) / 360)), int(np.ceil((centre + reach - west) / 360)) + 1
    )
    copies = [
        shapely.transform(area, lambda points, turn=turn: points + np.array([360 * turn, 0]))
        for turn in turns
    ]
    parts = shapely.get_parts(shapely.intersection(shapely.make_valid(copies), frame))
    return shapely.union_all(parts[shapely.area(parts) > 0])

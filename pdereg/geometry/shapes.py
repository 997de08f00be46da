"""From the ways to describe an area to shapely polygons. Nothing here is collective."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely

from pdereg.base.arrays import as_floats, as_shapes
from pdereg.base.errors import InputError
from pdereg.base.systems import Places, crs_of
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
    from pdereg.tables.opening import naming
    from pdereg.tables.text.cells import Conventions

    if hasattr(source, "iloc"):
        return _features_of(source if hasattr(source, "columns") else source.to_frame("geometry"))
    is_path = isinstance(source, str | os.PathLike)
    content: Any = getattr(source, "__geo_interface__", source)
    with naming(source if is_path else name):
        if not is_path and content.get("type") not in ("Feature", "FeatureCollection"):
            return read_features(_geometry_of(content), name)._replace(crs=crs_of(source))
        table = _table_of(content, dim)
        if table.has(["geometry"]):
            wanted = ["geometry", *(label for label in ("id", "name") if table.has([label]))]
            features = _features_of(table.read(wanted, Conventions(text=wanted)))
            return features._replace(crs=crs_of(source) or features.crs)
        if not (table.has(["x", "y"]) or len(table.names) == 2):
            raise InputError("it is not GeoJSON or another GIS file, nor a ring with the columns x and y.")
        names = ["x", "y"] if table.has(["x", "y"]) else table.names
        ring = Places.of(table.read(names, Conventions(quantities=names)), "the ring")
        return Features([ring_polygon(ring.ordered, "the ring")], [None], ring.crs)


def feature_column(source: Any, column: str, name: str) -> list[Any]:
    """One property of each feature of a table, or of a file or a GeoJSON dict of lines."""
    from pdereg.tables.text.cells import Conventions

    if hasattr(source, "columns"):
        if column in source.columns:
            return list(source[column])
    elif isinstance(source, str | os.PathLike | Mapping) and (table := _table_of(source, 1)).has([column]):
        return list(table.read([column], Conventions(text=[column]))[column])
    raise InputError(f"{name} has no column {column!r}.")


def _table_of(source: Any, dim: int) -> Any:
    """That of a GeoJSON dict; or the one layer of a file that has shapes of that dimension, or its only table."""
    from pdereg.tables.features import Layer, geojson_layer
    from pdereg.tables.opening import TableFile

    if isinstance(source, Mapping):
        return geojson_layer(source)
    file = TableFile(source)
    suited = {
        name: part
        for name, part in file.parts().items()
        if isinstance(part, Layer) and (shapely.get_dimensions(part.geometries) == dim).any()
    }
    return file.only(suited or file.parts())


def _geometry_of(content: Any) -> Any:
    try:
        return shapely.geometry.shape(content)
    except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"it is not GeoJSON ({error}). Pass GeoJSON, a GIS file or a shapely polygon."
        ) from None


def _features_of(frame: Any) -> Features:
    """A feature's name is its `name`, or else its `id` or its label."""
    names = [str(label) for label in frame.index]
    for key in ("id", "name"):
        for found in [frame[label] for label in frame if str(label).lower() == key][:1]:
            names = [
                old if absent else new for old, new, absent in zip(names, found, found.isna(), strict=True)
            ]
    shapes = [shapely.Polygon() if shape is None else shape for shape in as_shapes(frame.geometry)]
    return Features(shapes, list(names), crs_of(frame))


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

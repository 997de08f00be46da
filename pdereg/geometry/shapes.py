"""From the ways to describe an area to shapely polygons. Nothing here is collective."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.geometry.checks import require_finite
from pdereg.geometry.simplices import place


def describes_features(source: Any) -> bool:
    """Whether `source` is a path, a GeoJSON dict, or an object that can give one."""
    return isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "__geo_interface__")


def read_features(source: Any, name: str) -> tuple[list[Any], list[Any]]:
    """One geometry for each feature of `source`, and each one's name or None."""
    if isinstance(source, shapely.Geometry):
        members = list(source.geoms) if isinstance(source, shapely.GeometryCollection) else [source]
        return members, [None] * len(members)
    try:
        if isinstance(source, str | os.PathLike):
            name = f"{name}={os.fspath(source)!r}"
            source = json.loads(Path(source).expanduser().read_bytes())
        content = getattr(source, "__geo_interface__", source)
        features = content.get("features", content.get("geometries", [content]))
        geometries = [feature.get("geometry", feature) for feature in features]
        shapes = [shapely.geometry.shape(one) if one else shapely.Polygon() for one in geometries]
        return shapes, [_feature_name(feature) for feature in features]
    except OSError as error:
        raise InputError(f"{name} cannot be opened ({error.strerror}). Check the path.") from None
    except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{name} is not GeoJSON ({error}). Pass GeoJSON or a shapely polygon.") from None


def _feature_name(feature: Mapping[str, Any]) -> Any:
    properties = {str(key).lower(): value for key, value in (feature.get("properties") or {}).items()}
    return properties.get("name", feature.get("id"))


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
        raise InputError(f"{name} holds a {geometry.geom_type}, which has no area. Pass polygons only.")
    reason, *position = re.split(r"[\[\]]", shapely.is_valid_reason(geometry))
    where = f" at {place(np.array(position[0].split()[:2], dtype=float))}" if position else ""
    raise InputError(
        f"{name} is not a valid polygon: {reason.lower()}{where}. "
        "Correct the vertices there, or repair it with shapely.make_valid."
    )


def united_area(shape: Any, name: str) -> Any:
    """The one non-empty polygon or multipolygon that features, a list of them, or a ring describe."""
    if describes_features(shape):
        members = read_features(shape, name)[0]
    elif hasattr(shape, "columns"):  # Iterating over a table would give the names of its columns.
        if "geometry" in shape.columns:
            return united_area(list(shape["geometry"]), name)
        members = [ring_polygon(shape, name)]
    elif np.iterable(shape) and len(shape := list(shape)) and all(map(describes_features, shape)):
        members = [member for source in shape for member in read_features(source, name)[0]]
    else:
        members = [ring_polygon(shape, name)]
    several = len(members) > 1
    areas = [valid_area(one, f"Feature {i} of {name}" if several else name) for i, one in enumerate(members)]
    area = shapely.union_all(areas)
    if area.is_empty:
        raise InputError(f"{name} is empty. Pass a polygon that has an area.")
    return area

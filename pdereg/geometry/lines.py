"""Lines such as roads and rivers, from the forms in which users hold them. Nothing here is collective."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from pdereg.base.arrays import Integers, as_floats, as_shapes, counted
from pdereg.base.errors import InputError
from pdereg.base.systems import crs_of
from pdereg.geometry.shapes import describes_features, read_features

_FORMS = "Give shapely lines, a GeoJSON path or dict, or (m, 2) arrays of vertices."


class Lines(NamedTuple):
    """Plane shapely LineStrings, the row of the source that each comes from, its number of rows, and its system."""

    shapes: Any
    rows: Integers
    source_size: int
    crs: Any


def read_lines(source: Any, name: str) -> Lines:
    """Points, such as the stops in a map's export, are left out."""
    found = list(_geometries(source, name))
    parts = np.array([shape for shape, _ in found], dtype=object)
    rows = np.arange(len(parts))
    while np.any(shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT):
        parts, whole = shapely.get_parts(parts, return_index=True)
        rows = rows[whole]
    if areas := int(np.count_nonzero((shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts))):
        raise InputError(
            f"{name} holds {counted(areas, 'polygon')}. Keep only lines, or pass a polygon's "
            ".boundary if a line runs along it."
        )
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError(f"{name} has coordinates that are NaN or infinite. Remove those vertices.")
    is_line = shapely.length(parts) > 0
    if not is_line.any():
        raise InputError(f"{name} holds no line of any length. {_FORMS}")
    vertices, line = shapely.get_coordinates(parts[is_line], return_index=True)
    crs = crs_of(source) or next((crs for _, crs in found if crs is not None), None)
    return Lines(shapely.linestrings(vertices, indices=line), rows[is_line], len(found), crs)


def _geometries(source: Any, name: str) -> Iterator[tuple[Any, Any]]:
    """Each with its system. A row without a geometry gives None."""
    if describes_features(source):
        features = read_features(source, name, dim=1)
        yield from ((shape, features.crs) for shape in features.shapes)
    elif hasattr(source, "columns") and "geometry" in source.columns:
        yield from ((shape, None) for shape in as_shapes(source["geometry"]))
    elif isinstance(source, Iterable):
        items = list(source.to_numpy() if hasattr(source, "to_numpy") else source)
        if len(items) > 1 and all(map(_is_vertex, items)):
            yield shapely.LineString(as_floats(items, name)), None
        else:
            for item in items:
                yield from _geometries(item, name)
    elif source is None:
        yield None, None
    else:
        raise InputError(f"{name} holds {source!r}, which is not a line. {_FORMS}")


def _is_vertex(item: Any) -> bool:
    is_short = isinstance(item, tuple | list | np.ndarray) and len(item) in (2, 3)
    return is_short and all(isinstance(entry, int | float | np.number) for entry in item)

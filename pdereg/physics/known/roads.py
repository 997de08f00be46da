"""Road lines, from the forms in which users hold them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import as_floats, counted
from pdereg.base.errors import InputError
from pdereg.geometry.shapes import describes_features, read_features

_FORMS = "Give shapely lines, a GeoJSON path or dict, or (m, 2) arrays of vertices."


def read_roads(roads: Any) -> Any:
    """An array of plane shapely LineStrings. Points, such as the stops in a map's export, are left out."""
    parts = np.array(list(_geometries(roads)), dtype=object)
    while np.any(shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT):
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    if areas := int(np.count_nonzero(shapely.get_dimensions(parts) == 2)):
        raise InputError(
            f"roads holds {counted(areas, 'polygon')}. Keep only lines, or pass a polygon's "
            ".boundary if a road runs along it."
        )
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError("roads has coordinates that are NaN or infinite. Remove those vertices.")
    lines = parts[shapely.length(parts) > 0]
    if len(lines) == 0:
        raise InputError(f"roads holds no line of any length. {_FORMS}")
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    return shapely.linestrings(vertices, indices=line)


def _geometries(roads: Any) -> Iterator[Any]:
    if describes_features(roads):
        yield from read_features(roads, "roads")[0]
    elif hasattr(roads, "columns") and "geometry" in roads.columns:
        yield from _geometries(roads["geometry"].dropna())
    elif isinstance(roads, Iterable):
        items = list(roads.to_numpy() if hasattr(roads, "to_numpy") else roads)
        if len(items) > 1 and all(map(_is_vertex, items)):
            yield shapely.LineString(as_floats(items, "roads"))
        else:
            for item in items:
                yield from _geometries(item)
    elif roads is not None:
        raise InputError(f"roads holds {roads!r}, which is not a line. {_FORMS}")


def _is_vertex(item: Any) -> bool:
    is_short = isinstance(item, tuple | list | np.ndarray) and len(item) in (2, 3)
    return is_short and all(isinstance(entry, int | float | np.number) for entry in item)

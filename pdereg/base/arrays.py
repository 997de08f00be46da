"""Array types, and the conversion of what users pass into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdereg.base.errors import InputError

type Floats = NDArray[np.float64]
type Integers = NDArray[np.integer[Any]]
type Booleans = NDArray[np.bool_]


def as_floats(values: Any, name: str) -> Floats:
    """Copy lists, pandas objects or arrays of any real type into float64, with NaN where missing."""
    try:
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            values = np.where(values.isna(), np.nan, values.to_numpy())
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"got {np.asarray(values).dtype}")
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers in a regular array ({error}).") from None


def listing(items: Any, count: int | None = None, most: int = 5) -> str:
    """The first few items for a message, such as '3, 7, 9, 12, 15 and 4 more'; `count` is how many exist."""
    count = len(items) if count is None else count
    shown = ", ".join(str(item) for item in items[:most])
    return shown if count <= most else f"{shown} and {count - most:,} more"


def counted(count: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def as_places(points: Any, name: str) -> Floats:
    """As `as_floats`, but shapely points and a table's `geometry` give their coordinates, NaN if empty."""
    try:
        return as_floats(points, name)
    except InputError:
        import shapely

        held = points.geometry if hasattr(points, "columns") and hasattr(points, "geometry") else points
        shapes = np.atleast_1d(np.asarray(held, dtype=object))
        if shapes.ndim > 1 or not shapely.is_geometry(shapes).any():
            raise
    if len(bad := np.flatnonzero(~shapely.is_geometry(shapes))):
        raise InputError(f"{name} has no geometry in rows {listing(bad)}. Remove them.")
    if len(bad := np.flatnonzero(shapely.get_type_id(shapes) != shapely.GeometryType.POINT)):
        raise InputError(
            f"{name} must hold points, but row {bad[0]} is a {shapes[bad[0]].geom_type}. Remove or convert rows "
            f"{listing(bad)}. Areas go into Regions(...) as data, and into Domain.from_polygon as a domain."
        )
    axes = [shapely.get_x, shapely.get_y]
    if shapely.has_z(shapes).any():
        axes.append(shapely.get_z)
    coordinates = np.full((len(shapes), len(axes)), np.nan)
    placed = ~shapely.is_empty(shapes)
    coordinates[placed] = np.column_stack([axis(shapes[placed]) for axis in axes])
    return coordinates


def as_points(points: Any, dim: int, name: str) -> Floats:
    """Coordinates as (n, dim). A constant third column is dropped for a plane; one point may be flat."""
    if points is None:
        raise InputError(f"{name} is missing: pass an (n, {dim}) array (under MPI, at least on rank 0).")
    array = as_places(points, name)
    if array.size == 0 or array.shape == (dim,):
        array = array.reshape(-1, dim)
    if dim == 2 and array.ndim == 2 and array.shape[1] == 3 and (array[:, 2] == array[0, 2]).all():
        array = array[:, :2].copy()
    if array.ndim != 2 or array.shape[1] != dim:
        has_heights = dim == 2 and array.shape[1:] == (3,)
        remedy = " The domain is a plane, so leave out the heights." if has_heights else ""
        raise InputError(
            f"{name} must have shape (n, {dim}), one row for each point, but has {array.shape}.{remedy}"
        )
    return array


def column_names(table: Any) -> list[str] | None:
    """The names of a table's columns, if it has any that are text."""
    names = list(getattr(table, "columns", []))
    return names if names and all(isinstance(name, str) for name in names) else None

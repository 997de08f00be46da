"""Array types, and the conversion of what users pass into them."""

import json
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdereg.base.errors import InputError, warn
from pdereg.base.labels import paired
from pdereg.base.packing import is_xarray, unpacked

type Floats = NDArray[np.float64]
type Integers = NDArray[np.integer[Any]]
type Booleans = NDArray[np.bool_]

_OTHER_TABLES = ("polars", "pyarrow", "duckdb", "modin", "cudf", "dask")


def as_pandas(value: Any) -> Any:
    """A table or a column of Polars, Arrow or another library as one of pandas. Anything else stays as it is."""
    if type(value).__module__.partition(".")[0] not in _OTHER_TABLES:
        return value
    import narwhals
    import pandas as pd
    import pyarrow as pa

    native = narwhals.from_native(value, allow_series=True, pass_through=True)
    native = native.collect() if isinstance(native, narwhals.LazyFrame) else native
    arrow = native.to_arrow() if isinstance(native, narwhals.DataFrame | narwhals.Series) else value
    # Beside a gap, whole numbers would become floats.
    options = {"types_mapper": {pa.int64(): pd.Int64Dtype()}.get, "date_as_object": False}
    if isinstance(arrow, pa.Table) and (features := as_features(arrow, options)) is not None:
        return features
    converted = arrow.to_pandas(**options)
    return (
        converted.rename(value.name or None) if hasattr(value, "name") and converted.ndim == 1 else converted
    )


def as_features(table: Any, options: dict[str, Any]) -> Any:
    """An Arrow table as a GeoDataFrame, if GeoParquet's or GeoArrow's metadata say that it has shapes; or None."""
    kinds = [
        getattr(
            field.type, "extension_name", (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        )
        for field in table.schema
    ]
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    is_geoparquet = geo.get("primary_column") in table.column_names
    if not (is_geoparquet or any(kind.startswith("geoarrow.") for kind in kinds)):
        return None
    import geopandas
    import pyarrow.parquet

    if not is_geoparquet:
        return geopandas.GeoDataFrame.from_arrow(table, to_pandas_kwargs=options)
    pyarrow.parquet.write_table(
        table, stream := BytesIO(), compression=None
    )  # geopandas reads it only from files
    return geopandas.read_parquet(stream, to_pandas_kwargs=options)


def as_floats(values: Any, name: str) -> Floats:
    """Copy lists, pandas objects or arrays of any real type into float64, with NaN where missing."""
    if hasattr(values, "ufl_shape"):  # NumPy would index it without end
        raise InputError(f"{name} must be numbers. A DOLFINx function can be a covariate, by name in a dict.")
    values = unpacked(values) if is_xarray(values) else as_pandas(values)
    try:
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            values = np.where(values.isna(), np.nan, values.to_numpy())
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"got {np.asarray(values).dtype}")
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers in a regular array ({error}).") from None


def runs(firsts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """For runs of consecutive numbers, laid end to end: the run that each is in, and the number."""
    run = np.repeat(np.arange(len(firsts)), lengths)
    return run, np.arange(len(run)) + (firsts + lengths - np.cumsum(lengths))[run]


def warn_of_rounded_ids(labels: Any, name: str) -> None:
    """Labels that are floats may have merged before they came. Call it in `together`."""
    for kind in (np.float32, np.float64):
        largest = 2.0 ** (np.finfo(kind).nmant + 1)
        if getattr(labels, "dtype", None) == kind and (np.abs(labels) > largest).any():
            warn(
                f"{name} holds floats above {largest:.3g}, where neighbouring whole numbers become equal. "
                "Read such ids as text, or as pandas' Int64 if some are missing."
            )


def listing(items: Any, count: int | None = None, most: int = 5) -> str:
    """The first few items for a message, such as '3, 7, 9, 12, 15 and 4 more'; `count` is how many exist."""
    count = len(items) if count is None else count
    shown = ", ".join(str(item) for item in items[:most])
    return shown if count <= most else f"{shown} and {count - most:,} more"


def counted(count: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def decoded_shapes(values: Any) -> NDArray[Any]:
    """An array of shapely geometries, also from well-known text or binary, with None for anything else."""
    import shapely

    shapes = np.array(values, dtype=object, ndmin=1)
    for kind, decode in ((bytes, shapely.from_wkb), (str, shapely.from_wkt)):
        is_encoded = np.array([isinstance(item, kind) for item in shapes.flat], dtype=bool).reshape(
            shapes.shape
        )
        shapes[is_encoded] = decode(shapes[is_encoded], on_invalid="ignore")
    shapes[~shapely.is_geometry(shapes)] = None
    return shapes


def as_shapes(values: Any) -> NDArray[Any]:
    """`decoded_shapes`, where a multipoint of one point, as many GIS layers hold points, becomes that point."""
    import shapely

    shapes = decoded_shapes(values)
    is_multipoint = shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOINT
    is_single = is_multipoint & (shapely.get_num_geometries(shapes) == 1)
    shapes[is_single] = shapely.get_geometry(shapes[is_single], 0)
    return shapes


def as_places(points: Any, name: str) -> Floats:
    """As `as_floats`, but shapely points and a table's `geometry` give their coordinates, NaN if empty."""
    points = as_pandas(points)
    try:
        return as_floats(points, name)
    except InputError:
        import shapely

        held = points.geometry if hasattr(points, "columns") and hasattr(points, "geometry") else points
        shapes = as_shapes(held)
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
    names = list(getattr(table, "column_names", None) or getattr(table, "columns", []))
    return names if names and all(isinstance(name, str) for name in names) else None


def selected(table: Any, names: Sequence[str] | None) -> Any:
    """The columns `names` of a table or a dict that has them all. Anything else stays as it is."""
    if isinstance(table, dict) and names and set(names) <= set(table):
        import pandas as pd

        return pd.DataFrame(
            {
                name: np.atleast_1d(column)
                for name, column in paired({name: table[name] for name in names}).items()
            }
        )
    table = as_pandas(table)
    return table[list(names)] if names and set(names) <= set(column_names(table) or ()) else table

"""Values on a grid, from xarray, NetCDF or GeoTIFF. Axes are known by their names, and gaps are NaN."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, listing
from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.base.spelling import file_and_part
from pdereg.base.systems import LATITUDE, LONGITUDE, WGS84, as_crs, wrapped

TIFF_SUFFIXES = (".tif", ".tiff")
NETCDF_SUFFIXES = (".nc", ".nc4")
_NAMES = {
    "x": re.compile(r"x|xc|east(ing)?|projection_x_coordinate|" + LONGITUDE.pattern, re.IGNORECASE),
    "y": re.compile(r"y|yc|north(ing)?|projection_y_coordinate|" + LATITUDE.pattern, re.IGNORECASE),
    "z": re.compile(r"z|depth|height|lev(el)?|elevation|altitude", re.IGNORECASE),
    "t": re.compile(r"t|time|date|valid_time", re.IGNORECASE),
}
_GAP_MARKS = ("_FillValue", "missing_value", "nodata", "nodatavals")


def is_raster(value: Any) -> bool:
    """Whether it is the path of a raster, or an xarray object that has an x and a y axis."""
    if isinstance(value, Raster):
        return True
    if isinstance(value, str | os.PathLike):
        suffixes = (*TIFF_SUFFIXES, *NETCDF_SUFFIXES)
        return any(Path(name).suffix.lower() in suffixes for name in (value, str(value).rpartition(":")[0]))
    return hasattr(value, "dims") and hasattr(value, "coords") and {"x", "y"} <= _axes_of(value, ()).keys()


class Raster:
    """A grid that is read only where it is needed.

    Attributes:
        name: That of its variable or its file.
        axes: By "x", "y" and perhaps "z" and "t", its coordinates in rising order.
        dims, falls: The dimension of each axis, and by dimension whether the source has it in falling order.
        crs: Its coordinate system, or None.
        shape: That of one value: () for a number, or (k,) for k bands or variables.
    """

    def __init__(self, source: Any, names: Sequence[str] = ()) -> None:
        """`source` is a DataArray, a Dataset or a path. Its dimensions may also have the `names` of x, y and z."""
        is_path = isinstance(source, str | os.PathLike)
        self.name = str(source if is_path else getattr(source, "name", None) or "the raster")
        self._names = names
        # A file that was left open could not be replaced, and would fail to close when Python ends.
        self._path = Path(source).expanduser().absolute() if is_path else None
        with _opened(source) if is_path else nullcontext(source) as whole:
            grid = self._arranged(whole)
        self._grid = None if is_path else grid
        self.axes = {axis: grid[dim].to_numpy() for axis, dim in self.dims.items()}
        self.shape = tuple(size for dim, size in grid.sizes.items() if dim not in self.dims.values())

    def _arranged(self, whole: Any) -> Any:
        """One DataArray with rising axes. It also notes what the axes and the system are."""
        whole = _in_usual_calendar(whole)
        dims = _axes_of(whole, self._names)
        if not {"x", "y"} <= dims.keys() or not all(dims[axis] in whole.coords for axis in "xy"):
            raise InputError(
                f"{self.name} must have coordinates along dimensions such as x and y, or lon and lat, but has the "
                f"dimensions {list(whole.dims)}. Rename them, or put a rotated or curved grid on straight axes."
            )
        self.crs = _crs_of(whole, dims)
        grid = _stacked(whole, dims)
        grid = grid.squeeze(
            [dim for dim in grid.dims if grid.sizes[dim] == 1 and dim not in (dims["x"], dims["y"])]
        )
        self.dims = {axis: dim for axis, dim in dims.items() if dim in grid.dims}
        self.falls: dict[Any, bool] = {}
        for dim in self.dims.values():
            if dim not in grid.coords or grid.sizes[dim] < 2 or not grid.indexes[dim].is_unique:
                raise InputError(f"{self.name} needs two or more distinct coordinates along {dim!r}.")
            if grid[dim].dtype.kind not in "iufMm":
                raise InputError(
                    f"{self.name} must have numbers or times along {dim!r}, but has {grid[dim].dtype}."
                )
            self.falls[dim] = grid.indexes[dim].is_monotonic_decreasing
            grid = grid.isel({dim: np.s_[::-1] if self.falls[dim] else np.s_[:]})
            grid = grid if grid.indexes[dim].is_monotonic_increasing else grid.sortby(dim)
        return grid

    def window(self, spans: dict[str, tuple[Any, Any]]) -> tuple[dict[str, Any], Floats]:
        """The axes and the values (nx, ny, …) of the nodes within and next to the `spans` of some axes."""
        cuts = {}
        for axis, (low, high) in spans.items():
            count = len(self.axes[axis])
            start = min(max(np.searchsorted(self.axes[axis], low) - 1, 0), count - 2)
            cuts[axis] = slice(
                start, max(np.searchsorted(self.axes[axis], high, side="right") + 1, start + 2)
            )
        with nullcontext() if self._path is None else _opened(self._path) as whole:
            grid = self._arranged(whole) if self._grid is None else self._grid
            part = grid.isel({self.dims[axis]: cut for axis, cut in cuts.items()})
            values = _decoded(part.compute().transpose(*self.dims.values(), ...))
        axes = {axis: nodes[cuts.get(axis, slice(None))] for axis, nodes in self.axes.items()}
        axes |= {axis: nodes.astype(float) for axis, nodes in axes.items() if nodes.dtype.kind not in "Mm"}
        if self.is_global and len(axes["x"]) == len(self.axes["x"]):
            axes["x"] = np.concatenate([axes["x"][-1:] - 360, axes["x"], axes["x"][:1] + 360])
            values = np.concatenate([values[-1:], values, values[:1]])
        return axes, values

    @property
    def is_global(self) -> bool:
        """Whether its longitudes go all round, with one step between the last and the first."""
        longitudes = self.axes["x"].astype(float)
        gap = 360 - np.ptp(longitudes)
        return (
            self.crs is not None and self.crs.is_geographic and 1e-6 < gap < 1.5 * np.diff(longitudes).max()
        )

    def own_longitudes(self, longitudes: Floats) -> Floats:
        """In its own convention, be that from 0 to 360 or from −180 to 180."""
        return wrapped(longitudes, float(self.axes["x"][[0, -1]].mean()))


def as_raster(source: Any, names: Sequence[str] = ()) -> Raster:
    return source if isinstance(source, Raster) else Raster(source, names)


def in_order_of(axes: Sequence[Any], grid: Any) -> Floats:
    """The values of a DataArray with the dimension of each of the `axes` first, or else its x, y and z."""
    own = [getattr(axis, "dims", [None])[0] for axis in axes]
    by_name = [dim for axis, dim in _axes_of(grid, ()).items() if axis != "t"][: len(axes)]
    order = own if len(set(own) & set(grid.dims)) == len(axes) else by_name
    if len(order) == len(axes) and order is by_name and all(dim in grid.coords for dim in order):
        # Plain axes that are plainly those of other dimensions, such as (lat, lon), mean those.
        holders = [[dim for dim in order if np.array_equal(grid[dim], axis)] for axis in axes]
        order = [found[0] for found in holders] if {len(found) for found in holders} == {1} else order
    return _decoded(grid.transpose(*order, ...) if len(order) == len(axes) else grid)


def _in_usual_calendar(grid: Any) -> Any:
    """Climate models' years lack leap days, or have 360 days. Those are spread evenly over the real year."""
    xarray = geo_library("xarray", "A raster")
    for dim in [dim for dim in grid.dims if isinstance(grid.indexes.get(dim), xarray.CFTimeIndex)]:
        # Converting the grid itself would read all of it.
        steps = xarray.DataArray(np.arange(grid.sizes[dim]), {dim: grid.indexes[dim]})
        try:
            steps = steps.convert_calendar("standard", dim, align_on="year", use_cftime=False)
        except ValueError as error:
            raise InputError(f"The raster's {dim!r} cannot be read as ordinary dates ({error}).") from None
        grid = grid.isel({dim: steps.to_numpy().astype(int)}).assign_coords({dim: steps[dim].to_numpy()})
    return grid


def _axes_of(grid: Any, names: Sequence[str]) -> dict[str, Any]:
    """The dimension of each of x, y, z and t that it has, in this order."""
    found = {axis: name for axis, name in zip("xyz", names, strict=False) if name in grid.dims}
    for dim in grid.dims:
        is_time = dim in grid.coords and grid[dim].dtype.kind == "M"
        attributes = grid[dim].attrs if dim in grid.coords else {}
        words = [str(attributes.get("axis", "")), str(dim), str(attributes.get("standard_name", ""))]
        matches = [axis for word in words for axis, pattern in _NAMES.items() if pattern.fullmatch(word)]
        if dim not in found.values() and (is_time or matches):
            found.setdefault("t" if is_time else matches[0], dim)
    return {axis: found[axis] for axis in "xyzt" if axis in found}


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Lazily."""
    file = file_and_part(path)[0]
    if not file.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    is_tiff = file.suffix.lower() in TIFF_SUFFIXES
    library = geo_library("rioxarray" if is_tiff else "xarray", f"Reading {file.name}")
    try:
        if is_tiff:
            grid = library.open_rasterio(file.resolve(), driver="GTiff", cache=False)
        else:
            grid = library.open_dataset(file.resolve(), cache=False, decode_coords="all", engine="netcdf4")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as {'a GeoTIFF' if is_tiff else 'NetCDF'} ({error})."
        ) from None
    with grid:
        yield _part_of(grid, path)


def _part_of(grid: Any, path: str | os.PathLike[str]) -> Any:
    """The variables or the bands that follow a colon, as in wind.nc:u,v."""
    file, part = file_and_part(path)
    is_tiff = file.suffix.lower() in TIFF_SUFFIXES
    if part is None:
        return grid
    if is_tiff:
        labels = np.atleast_1d(grid.attrs.get("long_name", ())).tolist()
        known = {str(band): band for band in grid.band.to_numpy()} | dict(
            zip(labels, grid.band.values, strict=False)
        )
    else:
        known = {str(name): name for name in grid.data_vars}
    if missing := [name for name in part.split(",") if name.strip() not in known]:
        raise InputError(f"{file} has no {missing[0]!r}, but {listing(list(known), most=20)}.")
    chosen = [known[name.strip()] for name in part.split(",")]
    return grid.sel(band=chosen) if is_tiff else grid[chosen]


def _stacked(grid: Any, dims: dict[str, Any]) -> Any:
    """A DataArray. The variables of a Dataset that lie on the grid become its components, in their order."""
    if not hasattr(grid, "data_vars"):
        return grid
    fields = [one for one in grid.data_vars.values() if {dims["x"], dims["y"]} <= set(one.dims)]
    if not fields:
        raise InputError(f"The Dataset has no variable along {dims['x']!r} and {dims['y']!r}.")
    if len(fields) == 1:
        return fields[0]
    xarray = geo_library("xarray", "A Dataset")
    decoded = {one.name: (one.dims, _decoded(one)) for one in fields}
    return xarray.Dataset(
        decoded, {dim: grid[dim] for dim in dims.values() if dim in grid.coords}
    ).to_dataarray()


def _decoded(grid: Any) -> Floats:
    """With NaN for its no-data value, and with its scale and offset, if xarray has not applied those already."""
    stored = grid.to_numpy()
    if stored.dtype.kind not in "biuf":
        raise InputError(f"A raster must hold numbers, but {grid.name or 'this one'} holds {stored.dtype}.")
    values = stored.astype(float)
    for name in _GAP_MARKS:
        for mark in np.atleast_1d(np.array(grid.attrs.get(name, ()), dtype=float)):
            values[stored == (stored.dtype.type(mark) if stored.dtype.kind == "f" else mark)] = np.nan
    return values * float(grid.attrs.get("scale_factor", 1.0)) + float(grid.attrs.get("add_offset", 0.0))


def _crs_of(grid: Any, dims: dict[str, Any]) -> Any:
    """From a grid mapping of the CF conventions, from an attribute, or else from the axes' names."""
    variables = [*grid.coords.values(), *getattr(grid, "data_vars", {}).values()]
    for attributes in (variable.attrs for variable in variables if variable.ndim == 0):
        if text := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
            return as_crs(text, "The raster's grid mapping")
        if "grid_mapping_name" in attributes:
            import pyproj

            return as_crs(pyproj.CRS.from_cf(attributes))
    if "crs" in grid.attrs:
        return as_crs(grid.attrs["crs"], "The raster's attribute crs")
    units = str(grid[dims["x"]].attrs.get("units", ""))
    return as_crs(WGS84) if LONGITUDE.fullmatch(str(dims["x"])) or units.startswith("degree") else None

"""Writing a grid as GeoTIFF or NetCDF. Not collective."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.io.export.rasters import AREA, MAPPING
from pdereg.io.staging import replacing
from pdereg.tables.rasters.files import TIFF_SUFFIXES

_MOST_BANDS = 65_535


def write_raster(path: Path, grid: Any) -> None:
    """`grid` is what `Fit.grid` gives."""
    for dim in [dim for dim in grid.dims if getattr(grid[dim].dtype, "tz", None)]:
        grid = grid.assign_coords({dim: (dim, grid.indexes[dim].tz_convert(None), grid[dim].attrs)})
    with replacing(path) as staged:
        # In memory, since on a full disk GDAL cuts a file short in silence, and HDF5 cannot close one.
        staged.write_bytes(_as_geotiff(grid) if path.suffix.lower() in TIFF_SUFFIXES else _as_netcdf(grid))


def _as_netcdf(grid: Any) -> Any:
    for variable in grid.data_vars.values():
        variable.encoding |= {"zlib": True, "complevel": 1}
    for dim in grid.dims:
        grid[dim].encoding["_FillValue"] = None
    return grid.to_netcdf(engine="netcdf4")


def _as_geotiff(grid: Any) -> bytes:
    """North is up, and there is a band for each variable, time and depth, the last changing fastest."""
    rasterio = geo_library("rasterio", "Writing a GeoTIFF")
    *_, y, x = next(iter(grid.data_vars.values())).dims
    if grid[x].attrs.get("units") == "degrees_east":
        grid = grid.assign_coords({x: np.unwrap(grid[x], period=360)})
    grid = grid.isel(
        {
            y: np.s_[:: -1 if grid[y][0] < grid[y][-1] else 1],
            x: np.s_[:: -1 if grid[x][0] > grid[x][-1] else 1],
        }
    )
    if AREA in grid.coords:
        grid = grid.reset_coords(AREA)
    (west, width), (north, height) = (_edge_and_step(grid[dim].to_numpy()) for dim in (x, y))
    names = sorted(grid.data_vars, key=lambda name: name == AREA)
    bands = [(name, *steps) for name in names for steps in np.ndindex(grid[name].shape[:-2])]
    if len(bands) > _MOST_BANDS:
        raise InputError(f"A GeoTIFF cannot hold {len(bands):,} bands. Write .nc, or fewer times and depths.")
    layout = {
        "width": grid.sizes[x],
        "height": grid.sizes[y],
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
    }
    storage = {
        "tiled": True,
        "interleave": "band",
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "bigtiff": "if_safer",
    }
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(
            stream := BytesIO(),
            "w",
            driver="GTiff",
            crs=grid[MAPPING].attrs[MAPPING] if MAPPING in grid.coords else None,
            transform=rasterio.Affine(width, 0, west, 0, height, north),
            **layout,
            **storage,
        ) as file,
    ):
        for band, (name, *steps) in enumerate(bands, start=1):
            layer = grid[name][tuple(steps)]
            file.write(layer.to_numpy(), band)
            file.set_band_description(
                band,
                " ".join([name, *(f"{dim}={_shown(layer[dim].to_numpy())}" for dim in grid[name].dims[:-2])]),
            )
            file.update_tags(band, **layer.attrs)
        file.update_tags(**{name: value for name, value in grid.attrs.items() if name == "comment"})
    content = stream.getvalue()
    with warnings.catch_warnings(action="ignore"), rasterio.open(BytesIO(content)) as file:
        if file.crs is None and MAPPING in grid.coords:
            raise InputError(
                "A GeoTIFF cannot hold this coordinate system, such as a rotated pole. Write .nc."
            )
    return content


def _edge_and_step(centres: Any) -> tuple[float, float]:
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    if np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() > 0.01 * abs(step):
        raise InputError("A GeoTIFF needs even steps, which this grid lacks. Write .nc.")
    return float(centres[0] - step / 2), float(step)


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto")) if value.dtype.kind == "M" else f"{value:.9g}"

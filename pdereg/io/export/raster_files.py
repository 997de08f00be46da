"""Writing a grid as GeoTIFF or NetCDF. Not collective."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.io.atomic import replacing
from pdereg.io.export.rasters import MAPPING
from pdereg.io.export.staging import explaining
from pdereg.tables.rasters import TIFF_SUFFIXES

_MOST_BANDS = 65_535


def write_raster(path: Path, grid: Any) -> None:
    """`grid` is what `Fit.grid` gives."""
    with explaining(path), replacing(path) as temporary:
        if path.suffix.lower() in TIFF_SUFFIXES:
            _write_geotiff(temporary, grid)
            return
        for variable in grid.data_vars.values():
            variable.encoding |= {"zlib": True, "complevel": 1}
        for dim in grid.dims:
            grid[dim].encoding["_FillValue"] = None
        grid.to_netcdf(temporary, engine="netcdf4")


def _write_geotiff(path: Path, grid: Any) -> None:
    """North is up, and there is a band for each variable, time and depth, the last changing fastest."""
    rasterio = geo_library("rasterio", "Writing a GeoTIFF")
    *others, y, x = next(iter(grid.data_vars.values())).dims
    grid = grid.isel(
        {
            y: np.s_[:: -1 if grid[y][0] < grid[y][-1] else 1],
            x: np.s_[:: -1 if grid[x][0] > grid[x][-1] else 1],
        }
    )
    (west, width), (north, height) = (_edge_and_step(grid[dim].to_numpy()) for dim in (x, y))
    bands = list(product(grid.data_vars, *(range(grid.sizes[dim]) for dim in others)))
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
            path,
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
                band, " ".join([name, *(f"{dim}={_shown(layer[dim].to_numpy())}" for dim in others)])
            )
            file.update_tags(band, long_name=layer.attrs["long_name"])


def _edge_and_step(centres: Any) -> tuple[float, float]:
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    if np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() > 0.01 * abs(step):
        raise InputError("A GeoTIFF needs even steps, which this grid lacks. Write .nc.")
    return float(centres[0] - step / 2), float(step)


def _shown(value: Any) -> str:
    return str(np.datetime_as_string(value, unit="auto")) if value.dtype.kind == "M" else f"{value:.9g}"

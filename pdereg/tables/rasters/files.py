"""Opening a raster lazily as an xarray Dataset, whose values are still packed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.base.spelling import file_and_part

TIFF_SUFFIXES = (".tif", ".tiff")
NETCDF_SUFFIXES = (".nc", ".nc4")


def is_raster_file(path: str | os.PathLike[str]) -> bool:
    names = (path, str(path).rpartition(":")[0])
    return any(Path(name).suffix.lower() in (*TIFF_SUFFIXES, *NETCDF_SUFFIXES) for name in names)


@contextmanager
def opened_raster(path: str | os.PathLike[str]) -> Iterator[tuple[Any, list[Any] | None]]:
    """The Dataset, and the variables or the bands that follow a colon, as in wind.nc:u,v; or None."""
    file, part = file_and_part(path)
    if not file.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    is_tiff = file.suffix.lower() in TIFF_SUFFIXES
    try:
        whole, known = (_geotiff if is_tiff else _netcdf)(file.resolve())
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as {'a GeoTIFF' if is_tiff else 'NetCDF'} ({error})."
        ) from None
    with whole:
        names = [] if part is None else [name.strip() for name in part.split(",")]
        if missing := [name for name in names if name not in known]:
            raise InputError(f"{file} has no {missing[0]!r}, but {listing(list(known), most=20)}.")
        yield whole, [known[name] for name in names] or None


def _netcdf(file: Path) -> tuple[Any, dict[str, Any]]:
    """With the variable that each name means."""
    xarray = geo_library("xarray", f"Reading {file.name}")
    # Unpacking comes later, as a valid range is in the packed numbers.
    whole = xarray.open_dataset(file, engine="netcdf4", cache=False, mask_and_scale=False)
    return whole, {str(name): name for name in whole.data_vars}


def _geotiff(file: Path) -> tuple[Any, dict[str, Any]]:
    """A variable for each band, with NaN where GDAL's mask has no data. An alpha band is only that mask."""
    rasterio, rioxarray = (geo_library(name, f"Reading {file.name}") for name in ("rasterio", "rioxarray"))
    with rasterio.open(file, driver="GTiff") as tiff:
        if tiff.transform.b or tiff.transform.d:
            raise InputError(f"{file.name} is rotated. Put it on straight axes, as gdalwarp does.")
        bands = [
            band
            for band, colour in enumerate(tiff.colorinterp, 1)
            if colour != rasterio.enums.ColorInterp.alpha
        ]
        known = {
            name: f"band_{band}"
            for band in bands
            for name in (str(band), tiff.descriptions[band - 1])
            if name
        }
    whole = rioxarray.open_rasterio(file, driver="GTiff", masked=True, band_as_variable=True, cache=False)
    kept = whole[[f"band_{band}" for band in bands]]
    kept.set_close(whole.close)
    return kept, known

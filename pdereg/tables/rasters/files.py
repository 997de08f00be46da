"""Opening a raster lazily as an xarray Dataset, whose values are still packed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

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
    with reading(str(path), "a GeoTIFF" if is_tiff else "NetCDF"):
        whole, known = (_geotiff if is_tiff else _netcdf)(file.resolve())
    with whole:
        names = [] if part is None else [name.strip() for name in part.split(",")]
        if missing := [name for name in names if name not in known]:
            raise InputError(f"{file} has no {missing[0]!r}, but {listing(list(known), most=20)}.")
        yield whole, [known[name] for name in names] or None


@contextmanager
def reading(name: str, kind: str = "a raster") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as {kind} ({error}).") from None


def completed(whole: Any) -> Any:
    """A variable that is taken from a Dataset leaves its grid mapping and its bounds behind. Its file has them."""
    named = [(one.encoding | one.attrs) for one in whole.variables.values()]
    words = " ".join(str(about.get(key, "")) for about in named for key in ("grid_mapping", "bounds"))
    lost = set(words.replace(":", " ").split()) - set(whole.variables)
    source = next((Path(about["source"]) for about in named if "source" in about), Path())
    if not (lost and source.is_file() and source.suffix.lower() in NETCDF_SUFFIXES):
        return whole
    with opened_raster(source) as (file, _):
        for name in lost & set(file.variables):
            cells = {dim: whole.indexes[dim] for dim in file[name].dims if dim in whole.indexes}
            if all(_is_part(labels, file.indexes.get(dim)) for dim, labels in cells.items()):
                whole = whole.assign({name: file[name].sel(cells).variable.load()})
    return whole


def _is_part(labels: Any, stored: Any) -> bool:
    """Cells that were moved, thinned or joined no longer have the file's bounds."""
    if stored is None or not stored.is_unique:
        return False
    positions = np.sort(stored.get_indexer(labels))
    return bool((positions >= 0).all() and (np.diff(positions) == 1).all())


def _netcdf(file: Path) -> tuple[Any, dict[str, Any]]:
    """With the variable that each name means."""
    from netCDF4 import Dataset

    xarray = geo_library("xarray", f"Reading {file.name}")
    with Dataset(file) as stored:
        variables = stored.variables
        size = sum(one.size * np.dtype(one.dtype).itemsize for one in variables.values())
        if stored.data_model.startswith("NETCDF3") and size > file.stat().st_size:  # it would read as zeros
            raise ValueError("it is cut short")
        bounds = [getattr(one, "bounds", None) for one in variables.values()]
        is_axis = {name: name in (*stored.dimensions, *bounds) for name in variables}
    # Unpacking comes later, as a valid range is in the packed numbers.
    whole = xarray.open_dataset(
        file, engine="netcdf4", cache=False, mask_and_scale=False, decode_times=is_axis
    )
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

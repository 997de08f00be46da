"""The numbers that an xarray object stands for, by the CF conventions and by GDAL's. Nothing here is collective."""

import warnings
from typing import Any

import numpy as np

_GAP_MARKS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_SPENT = (*_GAP_MARKS, *_PACKING, "scales", "offsets", "valid_range", "valid_min", "valid_max")


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def unpacked(array: Any) -> Any:
    """A DataArray or a Dataset with NaN where it has no data, and with its scale and offset, unless it has already."""
    if hasattr(array, "data_vars"):
        return array.assign({name: unpacked(one) for name, one in array.data_vars.items()})
    if array.dtype.kind not in "iuf":
        return array
    import pandas as pd

    array = array.compute()
    stored = array.to_numpy()
    if _is_computed(array):
        array = array.drop_attrs(deep=False).assign_attrs(
            {name: value for name, value in array.attrs.items() if name in _GAP_MARKS or name not in _SPENT}
        )
    # What xarray has applied, it has moved from the attributes to the encoding.
    packing = {name: array.attrs[name] for name in _PACKING if name in array.attrs}
    applied = {name: array.encoding[name] for name in _PACKING if name in array.encoding}
    given = [mark for name in _GAP_MARKS for mark in np.ravel(array.attrs.get(name, ()))]
    marks = pd.to_numeric(np.array(given, dtype=object), errors="coerce").astype(float)
    with np.errstate(over="ignore"):
        is_gap = np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
    values = _decoded(stored, packing)
    low, high = _valid_range(array, packing or applied)
    is_gap |= (values < low) | (values > high)
    if "band" in array.coords and {"scales", "offsets"} & set(array.attrs) and not applied:
        values = _by_band(array)
    result = array.copy(data=np.where(is_gap, np.nan, values))
    result.attrs = {name: value for name, value in array.attrs.items() if name not in _SPENT}
    result.encoding = {}
    return result


def _is_computed(array: Any) -> bool:
    """Arithmetic on a file's variable drops its encoding, and keeps attributes that no longer hold."""
    is_from_file = any(
        "source" in one.encoding or "GeoTransform" in one.attrs for one in array.coords.values()
    )
    return is_from_file and array.dtype.kind == "f" and not {"source", "dtype"} & array.encoding.keys()


def _decoded(stored: Any, packing: dict[str, Any]) -> Any:
    """In double precision."""
    import xarray

    if not packing:
        return stored.astype(float)
    how = {
        name: value if name == "_Unsigned" else np.float64(np.ravel(value)[0])
        for name, value in packing.items()
    }
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        decoded = xarray.decode_cf(xarray.Dataset({"values": ("all", stored.ravel(), how)}))
    return decoded["values"].to_numpy().astype(float).reshape(stored.shape)


def _valid_range(array: Any, packing: dict[str, Any]) -> tuple[float, float]:
    """The limits are in the stored numbers, unless their type shows that they are in the unpacked ones."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_unpacked_copy = stored.kind == "f" and "rasterio_dtype" in array.encoding  # GDAL keeps the tags
    about: Any = _within_default_fill(array, stored) | ({} if is_unpacked_copy else array.attrs)
    given = (
        np.ravel(about["valid_range"])
        if "valid_range" in about
        else map(about.get, ("valid_min", "valid_max"))
    )
    scale = float(np.ravel(packing.get("scale_factor", 1.0))[0])
    limits = [-np.inf, np.inf]
    for side, limit in enumerate(np.ravel(one) for one in given):
        if limit.dtype.kind in "iu" and stored.kind in "iu":
            # Half a step further, which no rounding of the scale reaches.
            limits[side if scale > 0 else 1 - side] = _decoded(limit, packing)[0] + scale * (side - 0.5)
        elif limit.dtype.kind in "iuf":
            limits[side] = (_decoded(limit.astype(stored), packing) if stored.kind == "f" else limit)[0]
    return limits[0], limits[1]


def _within_default_fill(array: Any, stored: Any) -> dict[str, Any]:
    """NetCDF marks the cells that were never written, if no other value is declared. Bytes have no such mark."""
    from netCDF4 import default_fillvals

    fill = np.array(default_fillvals.get(stored.str[1:], 0), stored)
    if stored.kind == "f":
        return {"valid_max": 0.999 * fill} if stored.itemsize > 2 else {}
    is_netcdf = "source" in array.encoding and "rasterio_dtype" not in array.encoding
    declared = (array.encoding | array.attrs).keys() & {"_FillValue", "_Unsigned"}
    if not is_netcdf or declared or stored.itemsize == 1:
        return {}
    return {"valid_min": fill + 1} if fill < 0 else {"valid_max": fill - 1}


def _by_band(array: Any) -> Any:
    """rioxarray lists the scales and the offsets of all bands if they differ, and then applies none of that list."""
    bands = array.band.broadcast_like(array).transpose(*array.dims).to_numpy() - 1
    scales = (
        np.take(array.attrs["scales"], bands)
        if "scales" in array.attrs
        else array.attrs.get("scale_factor", 1)
    )
    offsets = (
        np.take(array.attrs["offsets"], bands)
        if "offsets" in array.attrs
        else array.attrs.get("add_offset", 0)
    )
    return array.to_numpy().astype(float) * scales + offsets

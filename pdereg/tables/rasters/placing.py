"""The coordinate system of a raster, and the unit of its axes."""

import re
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.base.systems import LONGITUDE, WGS84, as_crs, metres_in

_METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet", "international_foot", "international_feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet"), 1200 / 3937),
}


def system_of(whole: Any, field: Any, x: Any, y: Any) -> tuple[Any, list[float]]:
    """The system of a `field` of the Dataset `whole`, and the factors that give the axes `x` and `y` in its unit."""
    import pyproj

    units = [str(whole[dim].attrs.get("units", "")).strip().lower() for dim in (x, y)]
    is_in_degrees = units[0].startswith("degree") or (not units[0] and bool(LONGITUDE.fullmatch(str(x))))
    about = dict(_grid_mapping(whole, field, x))
    if not about:
        named = field.attrs.get("crs", whole.attrs.get("crs"))
        crs = as_crs(named, "The raster's attribute crs") if named is not None else None
        if crs is None:
            is_rotated = whole[x].attrs.get("standard_name") == "grid_longitude"
            if is_rotated or not is_in_degrees:
                _require_no_hidden_system(whole, field, x, y, is_rotated)
            return as_crs(WGS84) if is_in_degrees else None, [1.0, 1.0]
    metres = [_in_metres(unit, about) for unit in units]
    if about:
        for name, length in zip(("false_easting", "false_northing"), metres, strict=True):
            if name in about and length is not None:  # CF has them in the unit of the axes
                about[name] = about[name] * length
        try:
            crs = as_crs(pyproj.CRS.from_cf(about))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(f"The raster's grid mapping names no coordinate system ({error}).") from None
    if crs is None or crs.is_geographic:
        return crs, [1.0, 1.0]
    if units[0].startswith("degree"):
        return crs.geodetic_crs, [1.0, 1.0]
    own = metres_in(crs)
    return crs, [1.0 if length is None or abs(length / own - 1) < 1e-5 else length / own for length in metres]


def _require_no_hidden_system(whole: Any, field: Any, x: Any, y: Any, is_rotated: bool) -> None:
    if is_rotated or "grid_mapping" in field.attrs:
        raise InputError(
            "The raster has lost its grid mapping. Pass its file or its Dataset, open that with "
            "decode_coords='all', or name the system in the attribute crs."
        )
    is_numbered = all(whole[dim][0] in (0, 1) and (np.diff(whole[dim]) == 1).all() for dim in (x, y))
    if is_numbered and any(
        {x, y} <= set(one.dims) and LONGITUDE.fullmatch(str(name).removeprefix("X"))
        for name, one in whole.variables.items()
    ):
        raise InputError("The raster's axes only number the cells of a curved grid. Put it on straight axes.")


def has_system(whole: Any) -> bool:
    return bool(_mappings(whole)) or "crs" in whole.attrs


def _mappings(whole: Any) -> list[Any]:
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    return [
        name
        for name, variable in whole.variables.items()
        if keys & variable.attrs.keys() and variable.size == 1
    ]


def _grid_mapping(whole: Any, field: Any, x: Any) -> Any:
    """The attributes of the one that the field names, or else of the only one."""
    named = field.attrs.get("grid_mapping") or field.encoding.get("grid_mapping")
    names = _mappings(whole)
    if named is not None:
        # The long form lists the coordinates of each, as in "degrees: lat lon utm: x y".
        listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", named)
        wanted = (
            [name for name, coordinates in listed if x in coordinates.split()] if listed else [named.strip()]
        )
        names = [name for name in wanted if name in names] or ([] if listed else names)
    if len(names) > 1:
        raise InputError(
            f"The raster has the grid mappings {names}. Name its own in the attribute grid_mapping."
        )
    return whole[names[0]].attrs if names else {}


def _in_metres(unit: str, mapping: dict[str, Any]) -> float | None:
    """None if it is not given, or is no length."""
    if unit.startswith("rad") and "perspective_point_height" in mapping:  # a satellite's scanning angles
        return float(mapping["perspective_point_height"])
    count, _, name = unit.rpartition(" ") if re.match(r"[\d.]+ ", unit) else ("1", "", unit)
    length = _METRES.get(name.replace(" ", "_").removesuffix("s"))
    if length is None and unit and not unit.startswith("degree") and mapping.get("grid_mapping_name"):
        raise InputError(
            f"The raster's axes are in {unit!r}, which is not known. Give them in m, km or feet."
        )
    return None if length is None else float(count) * length

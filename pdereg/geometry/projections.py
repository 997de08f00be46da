"""The metric projection that suits some places best. Nothing here is collective."""

from typing import Any, NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.systems import longitude_span, wrapped
from pdereg.geometry.sphere import RADIUS, in_degrees, on_sphere

LOCAL_NAME = "pdereg local"
MOST_DISTORTION = 0.25
DEGREE = 1000 * np.radians(RADIUS)  # in metres
NEAR_EQUATOR = 8.0  # the latitude up to which the plane of degrees is true to 1%

# Its coordinates are then never small enough to pass for degrees.
_FALSE_ORIGIN = "+x_0=20000000 +y_0=20000000"
WIDEST = 300.0  # degrees of longitude, beyond which a cut from pole to pole would part neighbours
_SAMPLE = 2000


class LocalProjection(NamedTuple):
    """`distortion` is the greatest scale among the places over the least, less 1."""

    crs: Any
    distortion: float


def local_projection(degrees: Floats, geodetic: Any, unit: float = 1.0) -> LocalProjection:
    """The conformal one whose scale varies least over longitudes and latitudes (n, 2) in the system `geodetic`.

    Angles are kept, so an isotropic field stays one. The scale is 1 in the middle of its range.
    The `unit` is in metres.
    """
    import pyproj

    centre, width = longitude_span(degrees[:, 0])
    degrees = np.column_stack([wrapped(degrees[:, 0], centre), degrees[:, 1]])
    extremes = degrees[[*degrees.argmin(axis=0), *degrees.argmax(axis=0)]]
    # Sorted, so that the order of the rows does not matter.
    distinct = np.unique(degrees, axis=0)
    sample = np.vstack([extremes, distinct[:: len(distinct) // _SAMPLE + 1]])
    middle = float(extremes[[1, 3], 1].mean())
    points = on_sphere(sample)
    pole = in_degrees(points.min(axis=0) + points.max(axis=0))
    candidates = [f"+proj=stere +lon_0={pole[0]:.4f} +lat_0={pole[1]:.4f}"]
    if width < WIDEST:
        meridian = f"+lon_0={wrapped(np.array(centre)):.4f}"
        candidates.append(f"+proj=merc {meridian}")
        if width < 120:
            candidates.append(f"+proj=tmerc {meridian} +lat_0={middle:.4f}")
        if 1 < abs(middle) < 89:
            candidates.append(f"+proj=lcc {meridian} +lat_0={middle:.4f} +lat_1={middle:.4f}")

    def scales(candidate: str) -> tuple[float, float]:
        found = pyproj.Proj(f"{candidate} +ellps=WGS84").get_factors(*sample.T).meridional_scale
        return (float(np.min(found)), float(np.max(found))) if np.isfinite(found).all() else (1.0, np.inf)

    least, most, best = min(
        ((*scales(one), one) for one in candidates), key=lambda one: round(one[1] / one[0], 6)
    )
    scale = 1 / np.sqrt(least * most) if np.isfinite(most) else 1.0
    conversion = pyproj.CRS(f"{best} +k_0={scale:.8f} {_FALSE_ORIGIN} +ellps=WGS84").coordinate_operation
    crs = pyproj.crs.ProjectedCRS(conversion, name=LOCAL_NAME, geodetic_crs=geodetic)
    definition = crs.to_json_dict()
    for axis in definition["coordinate_system"]["axis"] if unit != 1 else ():
        axis["unit"] = {"type": "LinearUnit", "name": "degree of a great circle", "conversion_factor": unit}
    return LocalProjection(pyproj.CRS(pyproj.CRS.from_json_dict(definition).to_wkt()), most / least - 1)

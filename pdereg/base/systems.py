"""Coordinate systems: which one an object has, and converting between two. Nothing here is collective.

pyproj is loaded only when there is one.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_pandas, as_places, column_names
from pdereg.base.errors import InputError

WGS84 = "EPSG:4326"
"""Longitude always comes first here, whatever order a system's definition has."""
MOST_LONGITUDE = 720.0

LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
LATITUDE = re.compile(r"(.*[\W_]|decimal)?(lat|latitude)([\W_].*)?", re.IGNORECASE)
_EASTING, _NORTHING = (
    re.compile(rf"(.*[\W_])?{word}(ing)?([\W_].*)?", re.IGNORECASE) for word in ("east", "north")
)
_STEP = 1.0  # metres
_ROUND_TRIP = 1000.0  # metres, far above the error of any projection's inverse
_FAR = 1e30  # stands for a place that a projection cannot reach


def as_crs(given: Any, name: str = "crs") -> Any:
    """A `pyproj.CRS`, or None for none and for one that is tied to no place on Earth."""
    if given is None:
        return None
    import pyproj

    try:
        crs = given if isinstance(given, pyproj.CRS) else pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise InputError(
            f"{name} must be a coordinate system such as 32632 or 'EPSG:4326', but is {str(given)[:80]!r}."
        ) from None
    return crs if crs.is_geographic or crs.is_projected else None


def crs_of(source: Any) -> Any:
    """That of a GeoDataFrame, of shapes that `read_table` gave, or of anything with a `crs`; or None."""
    if hasattr(source, "iloc"):
        if hasattr(source, "columns") and (source := getattr(source, "geometry", None)) is None:
            return None
        found = getattr(source.array, "crs", source.attrs.get("crs") if source.dtype.kind == "O" else None)
    else:
        found = getattr(source, "crs", None)
    return as_crs(found, "The CRS of the input")


def is_same_crs(one: Any, other: Any) -> bool:
    return one is other or bool(one.equals(other, ignore_axis_order=True))


def converted(points: Floats, source: Any, target: Any) -> Floats:
    """Points (n, d) in another system. Heights stay as they are."""
    if is_same_crs(source, target) or not len(points):
        return points
    x, y = points[:, 0], points[:, 1]
    if source.is_geographic:
        require_latitudes(y)
        x = wrapped(x)
    moved = np.column_stack(_transformer(source, target).transform(x, y))
    moved[np.isinf(moved) & np.isfinite(points[:, :2])] = _FAR
    return np.hstack([moved, points[:, 2:]])


def converted_bounds(bounds: Floats, source: Any, target: Any) -> Floats:
    """The corners (2, d) of a box around what lies within `bounds` (2, d), in another system."""
    sides = (np.linspace(low, high, 101) for low, high in bounds[:, :2].T)
    points = converted(np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2), source, target)
    points = points[(np.abs(points) < 1e20).all(axis=1)]
    if not len(points):
        raise InputError(f"The domain lies beyond the reach of the CRS {target.name}.")
    if target.is_geographic:
        points[:, 0] = wrapped(points[:, 0], longitude_span(points[:, 0])[0])
        poles = np.array([[0.0, -90.0], [0.0, 90.0]])
        with np.errstate(invalid="ignore"):
            is_held = (
                np.abs(converted(poles, target, source) - bounds[:, :2].mean(axis=0))
                <= np.ptp(bounds[:, :2], axis=0) / 2
            )
        for latitude in poles[is_held.all(axis=1), 1]:
            points = np.vstack([wrapped(points), [[-180, latitude], [180, latitude]]])
    return np.hstack([[points.min(axis=0), points.max(axis=0)], bounds[:, 2:]])


def is_on_earth(points: Floats, crs: Any) -> Any:
    """For each of the points (n, d). A map of the world may not fill its rectangle."""
    if crs is None or crs.is_geographic:
        return np.ones(len(points), dtype=bool)
    degrees = converted(points[:, :2], crs, crs.geodetic_crs)
    is_near = could_be_degrees(degrees)
    back = converted(degrees * is_near[:, None], crs.geodetic_crs, crs)
    return is_near & (np.abs(back - points[:, :2]).max(axis=1) < _ROUND_TRIP / metres_in(crs))


def metres_in(crs: Any) -> float:
    """The length of a projection's unit."""
    return float(crs.axis_info[0].unit_conversion_factor)


@lru_cache(maxsize=64)
def central_meridian(crs: Any) -> float:
    """That of a projection, in degrees."""
    own = crs.to_2d().source_crs if crs.is_bound else crs.to_2d()
    angles = [one for one in own.coordinate_operation.params if "ongitude" in one.name]
    return float(np.degrees(angles[0].value * angles[0].unit_conversion_factor)) if angles else 0.0


@lru_cache(maxsize=64)
def has_cut(crs: Any) -> bool:
    """Whether a projection tears the Earth open behind its central meridian. A polar one does not."""
    behind = central_meridian(crs) + 180
    sides = converted(np.array([[behind - 1e-7, 45], [behind + 1e-7, 45]]), crs.geodetic_crs, crs)
    return bool(np.ptp(sides, axis=0).max() * metres_in(crs) > _ROUND_TRIP)


def ground_frames(points: Floats, crs: Any) -> Floats:
    """At `points` (n, 2) of a system, the Jacobian (n, 2, 2) of its coordinates in lengths east and north.

    It is scaled to keep areas, so it is a rotation wherever the projection keeps angles.
    """
    frames = ground_jacobians(points, crs)
    with np.errstate(invalid="ignore"):  # beyond the projection's reach
        return frames / np.sqrt(np.abs(np.linalg.det(frames)))[:, None, None]


def ground_jacobians(points: Floats, crs: Any) -> Floats:
    """The same, per metre and unscaled. A longitude counts as the length along its parallel."""
    if crs.is_geographic and not crs.is_derived:
        return np.tile(np.eye(2), (len(points), 1, 1))
    earth = as_crs(WGS84)
    degrees = converted(points[:, :2], crs, earth)
    degrees[np.abs(degrees) >= _FAR] = np.nan
    start = converted(degrees, earth, crs)
    columns = []
    for azimuth in (90.0, 0.0):
        steps = []
        for distance in (_STEP, -_STEP):
            moved = earth.get_geod().fwd(
                *degrees.T, np.full(len(start), azimuth), np.full(len(start), distance)
            )
            step = converted(np.column_stack(moved[:2]), earth, crs) - start
            if crs.is_geographic:
                step[:, 0] = wrapped(step[:, 0]) * np.cos(np.radians(start[:, 1]))
            steps.append(step / distance)
        # One of the two may cross the projection's cut.
        is_shorter = np.linalg.norm(steps[0], axis=1) <= np.linalg.norm(steps[1], axis=1)
        columns.append(np.where(is_shorter[:, None], *steps))
    return np.stack(columns, axis=2)


def turned(values: Floats, turns: Floats) -> Floats:
    """Vectors (n, d) or tensors (n, d, d) under maps (n, 2, 2) of their first two axes."""
    whole = np.tile(np.eye(values.shape[1]), (len(values), 1, 1))
    whole[:, :2, :2] = turns
    return (whole @ values[:, :, None])[:, :, 0] if values.ndim == 2 else whole @ values @ whole.mT


def wrapped(longitudes: Floats, centre: Floats | float = 0.0) -> Floats:
    """The same meridians within 180° of the `centre`. Those that are so already keep every digit."""
    return longitudes - 360 * np.round((longitudes - centre) / 360)


def longitude_span(longitudes: Floats) -> tuple[float, float]:
    """The middle and the width of the shortest stretch of longitude that holds them all."""
    distinct = np.unique(longitudes % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    width = 360 - float(gaps.max())
    centre = float(distinct[gaps.argmax()]) - width / 2
    # In the convention of the data, be that from 0 to 360 or from −180 to 180.
    return float(wrapped(np.array(centre), float(np.median(longitudes)))), width


def require_latitudes(latitudes: Floats) -> None:
    if (beyond := np.abs(latitudes) > 90 + 1e-9).any():
        raise InputError(
            f"A latitude must lie between -90 and 90, but one is {latitudes[beyond][0]:.9g}. Give the longitude "
            "first, and check that the coordinates are in degrees."
        )


def could_be_degrees(points: Floats) -> Any:
    """For each of the points (n, d), with the longitude first."""
    return ~((np.abs(points[:, 0]) > MOST_LONGITUDE) | (np.abs(points[:, 1]) > 90))


@dataclass(frozen=True, eq=False)
class Places:
    """Coordinates as the user gave them, with their system and the names of their columns if they have any.

    `is_guess` says that only those names and the range tell of degrees. `row_labels` is the index of their table.
    """

    coordinates: Floats
    crs: Any = None
    names: Sequence[str] | None = None
    is_guess: bool = False
    row_labels: Any = None

    @classmethod
    def of(cls, given: Any, name: str) -> "Places":
        if isinstance(given, Places):
            return given
        given = as_pandas(given)
        names = None if hasattr(given, "geometry") else column_names(given)
        return cls.named(as_places(given, name), names, crs_of(given))

    @classmethod
    def named(cls, coordinates: Floats, names: Sequence[str] | None, crs: Any = None) -> "Places":
        places = cls(coordinates, crs, names)
        if crs is not None or names is None or len(names) < 2:
            return places
        first, second = places.ordered_names[:2]  # type: ignore[index]
        if (
            LONGITUDE.fullmatch(first)
            and LATITUDE.fullmatch(second)
            and could_be_degrees(places.ordered).all()
        ):
            return cls(coordinates, as_crs(WGS84), names, is_guess=True)
        return places

    @property
    def has_heights(self) -> bool:
        """Whether they are the points of a GIS with a z, which a receiver records whether it matters or not."""
        return self.crs is not None and not self.is_guess and self.coordinates.shape[1:] == (3,)

    @property
    def is_swapped(self) -> bool:
        """Whether the names put the latitude, or the northing, first."""
        names = self.names or ()
        pairs = ((LATITUDE, LONGITUDE), (_NORTHING, _EASTING))
        return len(names) > 1 and any(
            north.fullmatch(names[0]) and east.fullmatch(names[1]) for north, east in pairs
        )

    @property
    def ordered(self) -> Floats:
        """The coordinates with the longitude first."""
        width = self.coordinates.shape[-1]
        return self.coordinates[:, [1, 0, *range(2, width)]] if self.is_swapped else self.coordinates

    @property
    def ordered_names(self) -> Sequence[str] | None:
        return (
            [self.names[1], self.names[0], *self.names[2:]] if self.names and self.is_swapped else self.names
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return np.array(self.coordinates, dtype=dtype)


@lru_cache(maxsize=64)
def _transformer(source: Any, target: Any) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"There is no conversion from the CRS {source.name} to {target.name}.") from None

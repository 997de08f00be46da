"""Where a mesh lies on the Earth, and the one entrance for coordinates. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_points, selected
from pdereg.base.errors import InputError, warn
from pdereg.base.spelling import option
from pdereg.base.systems import (
    WGS84,
    Places,
    as_crs,
    central_meridian,
    converted,
    could_be_degrees,
    is_same_crs,
    longitude_span,
    metres_in,
    require_latitudes,
    wrapped,
)
from pdereg.geometry.projections import (
    DEGREE,
    LOCAL_NAME,
    MOST_DISTORTION,
    NEAR_EQUATOR,
    WIDEST,
    local_projection,
)
from pdereg.geometry.sphere import RADIUS, in_degrees, on_sphere


@dataclass(frozen=True, eq=False)
class Geography:
    """Coordinates that carry no system are the mesh's own. For a local projection or the globe they may be degrees.

    Attributes:
        crs: That of the mesh, as a `pyproj.CRS`, or None. The globe's is that of its longitudes and latitudes.
        names: What the user calls the coordinates that `shown` gives, if anything.
        middle: The first coordinate at the middle of a plane mesh, about which longitudes are wrapped.
    """

    crs: Any = None
    is_globe: bool = False
    names: Sequence[str] | None = None
    middle: float | None = None

    @classmethod
    def for_source(cls, places: Places, wanted: Any, may_be_globe: bool = False) -> "Geography":
        """That of a mesh that is made from `places`, where `wanted` is the user's `crs=`."""
        if not is_local_request(wanted):
            crs = as_crs(wanted) or places.crs
            return (
                cls._for_degrees(places, crs, may_be_globe)
                if crs is not None and crs.is_geographic
                else cls(crs)
            )
        geography, distortion = cls.local_to(places)
        if distortion > MOST_DISTORTION:
            warn(
                f"No projection suits so much of the Earth: lengths in this one are off by up to {distortion / 2:.0%}. "
                "Use Domain.globe."
            )
        return geography

    @classmethod
    def _for_degrees(cls, places: Places, crs: Any, may_be_globe: bool) -> "Geography":
        """A local projection whose unit is as long as a degree of latitude, so that sizes keep their meaning."""
        points = places.ordered[np.isfinite(places.ordered).all(axis=1)]
        degrees = points if places.crs is None or places.is_guess else converted(points, places.crs, crs)
        if not len(degrees) or not could_be_degrees(degrees).all():
            return cls(crs)
        width = longitude_span(degrees[:, 0])[1]
        if np.abs(degrees[:, 1]).max() <= NEAR_EQUATOR and np.ptp(degrees[:, 0]) < min(width + 1e-6, WIDEST):
            return cls(crs)
        geography, distortion = cls.local_to(Places(degrees, crs), DEGREE)
        if distortion <= MOST_DISTORTION:
            return geography
        return cls(as_crs(WGS84), is_globe=True) if may_be_globe and degrees.shape[1] == 2 else cls(crs)

    @classmethod
    def local_to(cls, places: Places, unit: float = 1.0) -> tuple["Geography", float]:
        """A local projection for places in any system or in plain degrees, and its distortion."""
        source = places.crs or as_crs(WGS84)
        is_usual = source.is_geographic and source.axis_info[0].unit_name == "degree"
        geodetic = source.to_2d() if is_usual else as_crs(WGS84)
        points = places.ordered[np.isfinite(places.ordered).all(axis=1)]
        if not len(points) or (places.crs is None and not could_be_degrees(points).all()):
            raise InputError(
                "crs='local' needs longitudes and latitudes, in this order, or a source that has a CRS. For "
                "coordinates that are projected already, give their system, as in crs=32632."
            )
        degrees = converted(points[:, :2], source, geodetic)
        require_latitudes(degrees[:, 1])
        crs, distortion = local_projection(degrees, geodetic, unit)
        return cls(crs), distortion

    @cached_property
    def is_local(self) -> bool:
        return self.crs is not None and self.crs.name == LOCAL_NAME

    @cached_property
    def speaks_degrees(self) -> bool:
        """Whether the user's functions and maps are in degrees, though the mesh is not."""
        return self.is_globe or (self.is_local and metres_in(self.crs) != 1)

    @property
    def functions_crs(self) -> Any:
        """The system of the coordinates that `for_functions` gives."""
        return self.shown_crs if self.speaks_degrees else self.crs

    @cached_property
    def is_flat_in_degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic and not self.is_globe

    @cached_property
    def shown_crs(self) -> Any:
        """The system of the coordinates that `shown` gives."""
        return self.crs.geodetic_crs if self.is_local else self.crs

    def with_data(self, crs: Any, names: Sequence[str] | None, is_guess: bool) -> "Geography":
        """That of a fit to such data. A mesh without a system takes theirs, and their names label its axes."""
        places = Places(np.zeros((0, 2)), crs, names, is_guess)
        if self.crs is None and places.is_swapped and crs is not None:
            raise InputError(
                f"The domain has no coordinate system, so it is unclear which way round {list(names or ())} lie on it. "
                f"Make it with {option('crs', 4326)} and the longitude first."
            )
        if self.crs is None:
            return replace(self, crs=crs, names=names)
        if crs is None:
            return replace(self, names=places.ordered_names)
        shows_theirs = crs.is_geographic and self.shown_crs.is_geographic
        return replace(self, names=places.ordered_names if shows_theirs else None)

    def located(self, given: Any, dim: int, name: str) -> Floats:
        """The user's points in the coordinates (n, dim) of the mesh. Those of the mesh stay as they are."""
        given = selected(given, self.names)
        places = Places.of(given, name) if given is not None else Places(as_points(None, dim, name))
        if places.has_heights and (dim == 2 or self.is_globe):
            places = replace(places, coordinates=places.coordinates[:, :2])
        if self.is_globe:
            return self._on_globe(places, name)
        # Without a system, and in an older saved fit, the mesh's axes are in the order of the fitted columns.
        is_swapped = self.crs is None or Places(places.coordinates, names=self.names).is_swapped
        if self.crs is None or places.crs is None or (is_swapped and places.is_guess):
            points = as_points(places.coordinates if is_swapped else places.ordered, dim, name)
            if self.is_local and places.crs is None and (is_plain := could_be_degrees(points)).any():
                points[is_plain] = converted(points[is_plain], self.shown_crs, self.crs)
        else:
            source = self.shown_crs if places.is_guess and self.shown_crs.is_geographic else places.crs
            points = converted(as_points(places.ordered, dim, name), source, self.crs)
        if self.is_flat_in_degrees and self.middle is not None and not is_swapped:
            points[:, 0] = np.where(
                could_be_degrees(points), wrapped(points[:, 0], self.middle), points[:, 0]
            )
        return points

    def shapes(self, shapes: Any, crs: Any) -> Any:
        """An array of shapely geometries in the mesh's system, or for the globe in degrees."""
        import shapely

        from pdereg.geometry.date_line import moved_shapes, rejoined, unwrapped

        takes_degrees = self.crs is not None and self.shown_crs.is_geographic
        if crs is None and takes_degrees and could_be_degrees(shapely.get_coordinates(shapes)).all():
            crs = self.shown_crs
        if crs is None or self.crs is None:
            return shapes
        moved = shapes = unwrapped(shapes) if crs.is_geographic else shapes
        if not is_same_crs(crs, self.crs):
            moved = moved_shapes(shapes, crs, self.crs)
            # Rounding may pinch a hairline gap, and a cut along a meridian closes.
            broken = shapely.is_valid(shapes) & ~shapely.is_valid(moved)
            moved[broken] = shapely.make_valid(moved[broken], method="structure", keep_collapsed=False)
        if self.is_flat_in_degrees and self.middle is not None:
            is_beyond = (np.abs(shapely.bounds(moved)[:, ::2] - self.middle) > 180).any(axis=1)
            moved[is_beyond] = [rejoined(area, self.middle) for area in moved[is_beyond]]
        return moved

    def shown(self, points: Floats) -> Floats:
        """Points of the mesh as the user knows them: for a local projection or the globe, in degrees."""
        if self.is_globe:
            return in_degrees(points)
        if not self.is_local:
            return points
        degrees = converted(points, self.crs, self.shown_crs)
        return np.column_stack([wrapped(degrees[:, 0], central_meridian(self.crs)), degrees[:, 1:]])

    def for_functions(self, points: Floats) -> Floats:
        """Points of the mesh as the user's functions get them."""
        return self.shown(points) if self.speaks_degrees else points

    def column_names(self, dim: int) -> list[str]:
        """For the coordinates that `shown` gives, of a mesh that has `dim`."""
        count = 2 if self.is_globe else dim
        if self.names is not None and len(self.names) >= count:
            return list(self.names[:count])
        return (["longitude", "latitude", "z"] if self.is_globe or self.is_local else ["x", "y", "z"])[:count]

    def axis_labels(self, dim: int) -> list[str]:
        """The same, with what the system says of the coordinates that the user did not name."""
        names = self.column_names(dim)
        if self.names is not None or self.crs is None:
            return names
        if self.shown_crs.is_geographic:
            return ["longitude (°)", "latitude (°)", *names[2:]]
        unit = self.crs.axis_info[0].unit_name.replace("metre", "m")
        return [f"x ({unit})", f"y ({unit})", *names[2:]]

    @property
    def description(self) -> str:
        if self.is_local:
            unit = "degrees of latitude" if self.speaks_degrees else "metres"
            return f"local projection in {unit} ({self.crs.coordinate_operation.method_name})"
        code = self.crs.to_authority(min_confidence=100)
        return f"{self.crs.name} ({':'.join(code)})" if code else self.crs.name

    def _on_globe(self, places: Places, name: str) -> Floats:
        given = places.ordered
        if given.shape[1:] == (3,) and places.is_guess:
            given = given[:, :2]
        elif given.shape[-1:] == (3,) and (np.abs(np.linalg.norm(given, axis=-1) / RADIUS - 1) < 0.3).all():
            return given.reshape(-1, 3).copy()
        elif given.shape[-1:] not in ((2,), (0,)):
            raise InputError(
                f"{name} must have shape (n, 2), longitudes and latitudes, but has {given.shape}."
            )
        degrees = converted(as_points(given, 2, name), places.crs or self.crs, self.crs)
        require_latitudes(degrees[:, 1])
        return on_sphere(degrees)


def enclosed(places: Places) -> Places:
    """Those that a new domain is to hold. Heights make it a volume, if all have one and they differ."""
    if not places.has_heights:
        return places
    flat, heights = places.coordinates[:, :2], places.coordinates[:, 2]
    if len(np.unique(heights)) <= 1 or np.isnan(heights[~np.isnan(flat[:, 0])]).any():
        return replace(places, coordinates=flat)
    if len(np.unique(flat, axis=0)) == len(np.unique(places.coordinates, axis=0)):
        warn(
            "The points have heights, so the domain is a volume, though no point lies above another. For a map, "
            "give a border as the domain, or drop the heights, as with geopandas' force_2d."
        )
    return places


def is_local_request(crs: Any) -> bool:
    return isinstance(crs, str) and crs.lower() == "local"


def declared_crs(crs: Any) -> Any:
    """The system that a mesh is said to be in already."""
    if is_local_request(crs):
        raise InputError(
            "crs='local' is for from_polygon, around, graded and from_arrays, which project their input. Here, give "
            "the system that the coordinates are in."
        )
    return as_crs(crs)


def is_globe_mesh(crs: Any, nodes: Floats, cell_dim: int) -> bool:
    """A surface with the Earth's radius, whose system is in degrees, is the globe."""
    if crs is None or not crs.is_geographic or (nodes.shape[1], cell_dim) != (3, 2):
        return False
    return bool((np.abs(np.linalg.norm(nodes, axis=1) / RADIUS - 1) < 1e-3).all())

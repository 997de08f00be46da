"""The one area that a border or a mask describes, in the system of its domain. Nothing here is collective."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import as_pandas, as_shapes
from pdereg.base.errors import InputError
from pdereg.base.systems import WGS84, Places, as_crs, could_be_degrees, crs_of, is_on_earth, longitude_span
from pdereg.geometry.date_line import rejoined, unwrapped
from pdereg.geometry.geography import Geography, is_local_request
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.geometry.shapes import (
    Features,
    describes_features,
    read_features,
    ring_polygon,
    valid_area,
)
from pdereg.tables.rasters.raster import Raster, as_raster, is_raster


def united_area(shape: Any, name: str, usual_crs: Any = None) -> tuple[Any, Places]:
    """The one non-empty polygon or multipolygon that features, a list of them, or a ring describe; and its corners.

    Those without a system are in the `usual_crs`, if that is one in degrees and they could be.
    """
    shape = as_pandas(shape)
    crs = crs_of(shape)
    is_guess = False
    members: Any
    if isinstance(shape, Regions):
        members = shapes_of(shape)
    elif describes_features(shape):
        members, _, crs = read_features(shape, name)
    elif hasattr(shape, "columns") and "geometry" in shape.columns:
        members = list(as_shapes(shape["geometry"]))
    elif _is_list_of_sources(shape := list(shape) if isinstance(shape, Iterator) else shape):
        members, crs = _in_one_system([read_features(source, name) for source in shape], crs)
    else:
        ring = Places.of(shape, name)
        members = [ring_polygon(ring if ring.crs is None else ring.ordered, name)]
        crs, is_guess = ring.crs, ring.is_guess
    shapes = np.array([shapely.Polygon() if one is None else one for one in members], dtype=object)
    if (system := crs or usual_crs) is not None and system.is_geographic:
        members = (
            unwrapped(shapes) if could_be_degrees(shapely.get_coordinates(shapes).round(6)).all() else shapes
        )
    several = len(members) > 1
    areas = [valid_area(one, f"Feature {i} of {name}" if several else name) for i, one in enumerate(members)]
    area = shapely.union_all(areas)
    if area.is_empty:
        raise InputError(f"{name} is empty. Pass a polygon that has an area.")
    return area, Places(shapely.get_coordinates(area), crs, is_guess=is_guess)


def _is_list_of_sources(shape: Any) -> bool:
    # Iterating over a table would give the names of its columns.
    is_list = np.iterable(shape) and not hasattr(shape, "columns") and not isinstance(shape, Places)
    return is_list and len(shape) > 0 and all(map(describes_features, shape))


def _in_one_system(sources: list[Features], crs: Any) -> tuple[list[Any], Any]:
    """That of the first that has one."""
    crs = crs or next((source.crs for source in sources if source.crs is not None), None)
    moved = [Geography(crs).shapes(np.array(source.shapes, dtype=object), source.crs) for source in sources]
    return [shape for shapes in moved for shape in shapes], crs


def placed_area(shape: Any, name: str, crs: Any) -> tuple[Any, Geography]:
    """The `united_area` as a domain with that `crs=` has it, which is in degrees for the globe."""
    area, corners = united_area(shape, name, as_crs(WGS84 if is_local_request(crs) else crs))
    along = shapely.segmentize(
        area, np.ptp(corners.coordinates, axis=0).max() / 200
    )  # long edges count all along
    corners = replace(corners, coordinates=shapely.get_coordinates(along))
    geography = Geography.for_source(corners, crs, may_be_globe=True)
    if geography.crs is None:
        return area, geography
    source = None if corners.is_guess and geography.shown_crs.is_geographic else corners.crs
    if geography.is_globe:
        return _on_globe(area, source), geography
    is_in_degrees = geography.is_local if source is None else source.is_geographic
    if is_in_degrees and geography.crs.is_projected and np.ptp(corners.coordinates[:, 0]) > 180:
        area = shapely.segmentize(rejoined(area, longitude_span(corners.coordinates[:, 0])[0]), 90.0)
    return geography.shapes(np.array([area]), source)[0], geography


def masked_area(mask: Any, invert: bool) -> Any:
    """The area in degrees between ±180 that a mask of the globe leaves to the field."""
    if is_raster(mask):
        area = _on_globe(*_area_of_cells(as_raster(mask)))
    else:
        area, corners = united_area(mask, "mask", as_crs(WGS84))
        area = _on_globe(area, corners.crs)
    return shapely.box(-180, -90, 180, 90).difference(area) if invert else area


def _on_globe(area: Any, crs: Any) -> Any:
    area = Geography(as_crs(WGS84), is_globe=True).shapes(np.array([area]), crs)[0]
    if not could_be_degrees(np.round(shapely.get_coordinates(area), 6)).all():
        raise InputError(f"mask must be in degrees, or have a CRS, but spans {area.bounds}.")
    # Files stop a hair short of the date line and of the poles, which would leave a wall there.
    edges = np.array([180.0, 90.0])
    snapped = shapely.transform(
        area, lambda p: np.where(np.abs(np.abs(p) - edges) < 2e-3, np.sign(p) * edges, p)
    )
    return rejoined(shapely.make_valid(snapped, method="structure", keep_collapsed=False), 0.0)


def _area_of_cells(raster: Raster) -> tuple[Any, Any]:
    """The cells whose value is over a half, and the raster's system."""
    if raster.shape or len(raster.axes) > 2:
        raise InputError(f"mask must have one value at each place, but {raster.name} has more. Select one.")
    axes, values = raster.window({})
    x, y = axes["x"], axes["y"]
    is_in_degrees = raster.crs is None or raster.crs.is_geographic
    south, north = (np.clip(ends, -90, 90) if is_in_degrees else ends for ends in (y.lower, y.upper))
    is_inside = values.T > 0.5
    for ends in product((x.lower, x.upper), (y.lower, y.upper)):
        corners = np.stack(np.meshgrid(*ends), axis=-1)[is_inside]
        is_inside[is_inside] = is_on_earth(corners, raster.crs)
    changes = np.diff(is_inside, prepend=False, append=False, axis=1)
    row, column = np.nonzero(changes)
    runs = shapely.box(x.lower[column[::2]], south[row[::2]], x.upper[column[1::2] - 1], north[row[::2]])
    if not len(runs):
        raise InputError(
            f"mask has no value over 0.5 in {raster.name}. Give one that is true where the field is."
        )
    area = shapely.union_all(runs)
    return shapely.segmentize(area, 90.0) if is_in_degrees else area, raster.crs

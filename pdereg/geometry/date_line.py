"""Shapes in degrees that cross the date line or go round a pole. Nothing here is collective."""

from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.systems import (
    WGS84,
    as_crs,
    central_meridian,
    converted,
    converted_bounds,
    has_cut,
    metres_in,
)

_SURELY_CROSSES = 270.0  # degrees of longitude, from one vertex to the next
_WHOLE_TURN = 359.99
_STRAIGHT = 10_000.0  # metres, or a tenth of a degree: the length of an edge that stays straight
_TORN = 100 * _STRAIGHT


def moved_shapes(shapes: Any, source: Any, target: Any) -> Any:
    """An array of shapes in another system. Those that lie across a projection's cut are divided there."""

    def move(shapes: Any, source: Any) -> Any:
        dense = shapely.segmentize(shapes, 0.1 if source.is_geographic else _STRAIGHT / metres_in(source))
        return shapely.transform(dense, lambda points: converted(points, source, target))

    moved = move(shapes, source)
    if target.is_geographic:
        return unwrapped(moved, is_dense=True)
    if has_cut(target):
        points, owner = shapely.get_coordinates(moved, return_index=True)
        jumps = (np.abs(np.diff(points, axis=0)).max(axis=1) * metres_in(target) > _TORN) & (
            np.diff(owner) == 0
        )
        torn = np.unique(owner[1:][jumps])
        degrees = moved_shapes(shapes[torn], source, target.geodetic_crs)
        divided = [rejoined(shape, central_meridian(target), 180 - 1e-7) for shape in degrees]
        moved[torn] = move(np.array(divided, dtype=object), target.geodetic_crs)
    return moved


def near_box(area: Any, source: Any, bounds: Floats, target: Any) -> Any:
    """In the projection `target`, the part of an area near its `bounds`. Far away, it may turn inside out."""
    earth = as_crs(WGS84)
    low, high = converted_bounds(bounds, target, earth)
    (west, south), (east, north) = low - (high - low) / 10, high + (high - low) / 10
    degrees = moved_shapes(np.array([area]), source, earth)[0]
    if east - west < 360:
        degrees = rejoined(degrees, (west + east) / 2, (east - west) / 2)
    near = shapely.make_valid(degrees).intersection(shapely.box(-1080, south, 1080, north))
    return moved_shapes(np.array([near]), earth, target)[0]


def unwrapped(shapes: Any, is_dense: bool = False) -> Any:
    """An array of shapes whose longitudes run on past the date line, so that each is drawn as it lies.

    If they were made `is_dense`, every edge takes the shorter way round. A ring that circles a pole holds it.
    """
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    jumps = (np.abs(np.diff(points[:, 0])) > 180) & (np.diff(owner) == 0)
    result = shapes.copy()
    for row in np.unique(owner[1:][jumps]):
        result[row] = shapely.segmentize(_unwrapped(shapes[row], is_dense), 90.0)
    return result


def rejoined(area: Any, centre: float, reach: float = 180.0) -> Any:
    """A shape in degrees within `reach` of the `centre`. Parts that were cut at the date line become one again."""
    if area.is_empty:
        return area
    west, _, east, _ = area.bounds
    frame = shapely.box(centre - reach, -90, centre + reach, 90)
    turns = range(
        int(np.floor((centre - reach - east) / 360)), int(np.ceil((centre + reach - west) / 360)) + 1
    )
    copies = [
        shapely.transform(area, lambda points, turn=turn: points + np.array([360 * turn, 0]))
        for turn in turns
    ]
    parts = shapely.get_parts(shapely.intersection(shapely.make_valid(copies), frame))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == shapely.get_dimensions(area)])


def _unwrapped(shape: Any, is_dense: bool) -> Any:
    if hasattr(shape, "geoms"):
        return type(shape)(_flat(_unwrapped(part, is_dense) for part in shape.geoms))
    if shape.geom_type != "Polygon":
        return shapely.transform(
            shape, lambda points: _run_on(points, 180.0 if is_dense else _SURELY_CROSSES)
        )
    shell, *holes = (_inside(shapely.get_coordinates(ring), is_dense) for ring in shapely.get_rings(shape))
    for hole in holes:
        west, _, east, _ = shell.bounds
        shell = shapely.make_valid(shell, method="structure").difference(rejoined(hole, (west + east) / 2))
    return shell


def _flat(shapes: Any) -> list[Any]:
    return list(shapely.get_parts(list(shapes)))


def _run_on(points: Floats, longest: float) -> Floats:
    """With the edges from that length on going the other way round."""
    steps = np.diff(points[:, 0], prepend=points[:1, 0])
    turns = np.cumsum(np.where(np.abs(steps) >= longest, np.round(steps / 360), 0))
    return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])


def _inside(ring: Floats, is_dense: bool) -> Any:
    """The polygon within a closed ring."""
    written = shapely.Polygon(ring)
    short = _run_on(ring, 180.0 if is_dense else _SURELY_CROSSES)
    winds = abs(short[0, 0] - short[-1, 0]) > 180
    if not is_dense and written.is_valid and _is_as_written(written, short, winds):
        return written
    if not winds:
        return shapely.Polygon(short[:-1])
    pole = np.copysign(90.0, np.trapezoid(short[:, 1], short[:, 0]) / (short[-1, 0] - short[0, 0]))
    # From the vertex nearest to the pole, the way there crosses no edge.
    start = int(np.argmax(short[:-1, 1] * pole))
    turn = np.array([short[-1, 0] - short[0, 0], 0.0]).round()
    rim = np.vstack([short[start:-1], short[: start + 1] + turn])
    cap = shapely.Polygon([*rim, (rim[-1, 0], pole), (rim[0, 0], pole)])
    return rejoined(shapely.make_valid(cap, method="structure", keep_collapsed=False), 0.0)


def _is_as_written(written: Any, short: Floats, winds: bool) -> bool:
    """Whether a ring that is valid on the map means that. It is an error if it may as well cross the date line."""
    longitudes = shapely.get_coordinates(written)[:, 0]
    jumps = np.abs(np.diff(longitudes))
    jumps = jumps[jumps > 180]
    if not len(jumps) or (jumps.min() > _WHOLE_TURN and (winds or np.ptp(short[:, 0]) < 360 - _WHOLE_TURN)):
        return True
    crosses = jumps.max() >= _SURELY_CROSSES
    # A box runs anticlockwise round its inside, so one that is drawn clockwise is the rest of its band.
    is_box = len(np.unique(longitudes)) == 2
    if winds or (is_box and crosses == written.exterior.is_ccw):
        raise InputError(
            f"A polygon has an edge that spans {jumps.max():g}° of longitude, which may go either way round the Earth. "
            "If it crosses the date line, let the longitudes run on past 180. If not, add a vertex at its middle."
        )
    return not crosses

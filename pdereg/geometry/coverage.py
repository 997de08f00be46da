"""How much of each cell of a rectilinear grid a polygon covers. Nothing here is collective."""

from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import Floats, runs


def covered_areas(area: Any, x: Floats, y: Floats) -> Floats:
    """The exact areas (len(x) − 1, len(y) − 1) of a valid polygon within the cells between those rising edges.

    By Green's theorem: each piece of its border adds the trapezium below it to its own cell and to all cells below.
    """
    rings = shapely.get_rings(shapely.orient_polygons(shapely.get_parts(shapely.get_parts(area))))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    sides = np.flatnonzero(ring[:-1] == ring[1:])
    starts, ends = _cut(*_cut(points[sides], points[sides + 1], x, 0), y, 1)
    middles = (starts + ends) / 2
    column = np.searchsorted(x, middles[:, 0], side="right") - 1
    row = np.searchsorted(y, middles[:, 1], side="right") - 1
    counts = (column >= 0) & (column < len(x) - 1) & (row >= 0)
    column, row, widths = column[counts], row[counts], (starts - ends)[counts, 0]
    # The last row stands for all that is above the grid.
    shape = (len(x) - 1, len(y))
    cell = np.ravel_multi_index((column, row), shape)
    own = np.bincount(cell, widths * (middles[counts, 1] - y[row]), np.prod(shape)).reshape(shape)
    above = np.bincount(cell, widths, np.prod(shape)).reshape(shape)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    areas = own[:, :-1] + above * np.diff(y)
    return np.where(areas > 1e-9 * areas.max(initial=0.0), areas, 0.0)


def _cut(starts: Floats, ends: Floats, lines: Floats, axis: int) -> tuple[Floats, Floats]:
    """Segments (n, 2), cut wherever that coordinate passes one of the `lines`."""
    low, high = np.sort([starts[:, axis], ends[:, axis]], axis=0)
    first = np.searchsorted(lines, low, side="right")
    crossings = np.maximum(np.searchsorted(lines, high) - first, 0)
    segment, line = runs(first, crossings)
    shares = (lines[line] - starts[segment, axis]) / (ends - starts)[segment, axis]
    every = np.arange(len(starts))
    segment, shares = np.r_[every, segment, every], np.r_[0.0 * every, shares, 1.0 + 0 * every]
    order = np.lexsort([shares, segment])
    segment = segment[order]
    points = starts[segment] + shares[order, None] * (ends - starts)[segment]
    goes_on = segment[:-1] == segment[1:]
    return points[:-1][goes_on], points[1:][goes_on]

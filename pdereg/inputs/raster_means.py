"""The mean of a raster over regions and over intervals of time. Nothing here is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.systems import ground_jacobians
from pdereg.tables.rasters.axes import Axis
from pdereg.tables.rasters.raster import Raster

MOST_AT_ONCE = 20_000_000  # cells of a raster
_SCALE_SAMPLES = 17


def over_area(
    raster: Raster, area: Any, crs: Any, spans: Mapping[str, tuple[float, float]]
) -> tuple[Floats, Axis | None]:
    """The mean over the cells with data, by their areas on the ground within a polygon in its system `crs`.

    It is (1,), or one for each time around the `spans`, and then the axis of those times comes with it.
    """
    from pdereg.geometry.date_line import rejoined

    times = raster.axes["t"].around(*spans["t"]) if "t" in spans else None
    sums, weights = np.zeros((2, 1 if times is None else len(times)))
    if crs is not None and crs.is_geographic:
        area = rejoined(area, raster.axes["x"].middle)
    if not area.is_empty:
        west, south, east, north = area.bounds
        x, y = raster.axes["x"].around(west, east), raster.axes["y"].around(south, north)
        strip = max(MOST_AT_ONCE // (len(x) * len(sums)), 1)
        for first in range(0, len(y), strip):
            rows = y[first : first + strip]
            axes, values = raster.window({**spans, "x": (west, east), "y": (rows.nodes[0], rows.nodes[-1])})
            values = values.reshape(len(x), -1, len(sums))[:, np.searchsorted(axes["y"].nodes, rows.nodes)]
            areas = _ground_areas(area, x, rows, crs)
            sums += np.tensordot(areas, np.nan_to_num(values), 2)
            weights += np.tensordot(areas, ~np.isnan(values), 2)
    return np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0), times


def over_intervals(axis: Axis, values: Floats, intervals: Floats) -> Floats:
    """The means (n,) over `intervals` (n, 2) of series (n, len(axis)), as far as those have data.

    Values for whole cells count by their overlap. Those for moments are joined by lines.
    """
    start, end = intervals.T[:, :, None]
    if axis.has_cells:
        weights = np.maximum(np.minimum(end, axis.upper) - np.maximum(start, axis.lower), 0.0)
    else:
        weights = _hat_integrals(axis, end) - _hat_integrals(axis, start)
    weights = weights * ~np.isnan(values)
    total = weights.sum(axis=1)
    return np.sum(weights * np.nan_to_num(values), axis=1) / np.where(total > 0, total, np.nan)


def _hat_integrals(axis: Axis, until: Floats) -> Floats:
    """(n, len(axis)) the integral of each node's share of the line, which is level beyond the outer nodes."""
    nodes = axis.nodes
    steps = np.diff(nodes)
    passed = np.clip((until - nodes[:-1]) / steps, 0, 1)
    before = np.clip(until, axis.lower[0], nodes[0]) - axis.lower[0]
    after = np.clip(until, nodes[-1], axis.upper[-1]) - nodes[-1]
    return np.hstack([before, steps * passed**2 / 2]) + np.hstack([steps * passed * (1 - passed / 2), after])


def _ground_areas(area: Any, x: Axis, y: Axis, crs: Any) -> Floats:
    """(len(x), len(y)), up to a factor that is the same for all of a raster."""
    import shapely
    from scipy.interpolate import make_interp_spline

    from pdereg.geometry.coverage import covered_areas

    edges = [np.unique([axis.lower, axis.upper]) for axis in (x, y)]
    # Bounds may leave gaps between the cells.
    cells = np.ix_(
        *(
            np.searchsorted(one, (axis.lower + axis.upper) / 2) - 1
            for one, axis in zip(edges, (x, y), strict=True)
        )
    )
    if crs is None:
        return covered_areas(area, *edges)[cells]
    if crs.is_geographic:

        def heights(latitudes: Floats) -> Floats:
            return np.sin(np.radians(latitudes.clip(-90, 90)))

        area = shapely.transform(area.segmentize(0.1), lambda p: np.column_stack([p[:, 0], heights(p[:, 1])]))
        return covered_areas(area, edges[0], heights(edges[1]))[cells]
    samples = [np.linspace(one[0], one[-1], _SCALE_SAMPLES) for one in edges]
    points = np.stack(np.meshgrid(*samples, indexing="ij"), axis=-1)
    with np.errstate(invalid="ignore"):
        scales = np.abs(np.linalg.det(ground_jacobians(points.reshape(-1, 2), crs))).reshape(points.shape[:2])
    scales[~np.isfinite(scales)] = np.nanmedian(scales)  # beyond the projection's reach
    for dim, axis in enumerate((x, y)):
        scales = make_interp_spline(samples[dim], scales, k=1, axis=dim)(axis.nodes)
    return covered_areas(area, *edges)[cells] / scales

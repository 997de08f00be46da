"""Covariates that are given as rasters, and read at each row's place and time. Nothing here is collective."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_pandas
from pdereg.base.errors import InputError
from pdereg.base.systems import converted, is_same_crs, wrapped
from pdereg.geometry.geography import Geography
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.raster_means import MOST_AT_ONCE, over_area, over_intervals
from pdereg.physics.clock import Clock
from pdereg.tables.rasters.axes import Axis, dims_by_axis
from pdereg.tables.rasters.raster import Raster, as_raster, is_raster, variables_on


def split_rasters(covariates: Any, names: Sequence[str] | None) -> tuple[Any, dict[str, Raster]]:
    """What is left of `covariates`, or None, and those that are rasters, by name. `names` are the coordinates'."""
    names = names or ()
    if hasattr(covariates, "data_vars") and {"x", "y"} <= (dims := dims_by_axis(covariates, names)).keys():
        on_grid = variables_on(covariates, [dims["x"], dims["y"]])
        covariates = {name: Raster(covariates, names, [name]) for name in on_grid}
    elif is_raster(covariates):
        covariates = {getattr(covariates, "name", None) or "x0": covariates}
    if not isinstance(covariates, Mapping):
        return covariates, {}
    is_grid = {name: is_raster(one) or len(getattr(one, "dims", ())) > 1 for name, one in covariates.items()}
    if not any(is_grid.values()):
        return covariates, {}
    rasters = {str(name): as_raster(one, names) for name, one in covariates.items() if is_grid[name]}
    for name, raster in rasters.items():
        if raster.shape:
            raise InputError(
                f"The covariate {name!r} has {np.prod(raster.shape)} bands or variables. Select one, as in "
                "'file.nc:name' or 'file.tif:1'."
            )
    return {name: one for name, one in covariates.items() if not is_grid[name]} or None, rasters


def with_columns(covariates: Any, columns: Mapping[str, Floats]) -> Any:
    """The table or the dict `covariates`, which may be None, with those `columns` too."""
    covariates = as_pandas(covariates)
    if not columns:
        return covariates
    if covariates is None or isinstance(covariates, Mapping):
        return {**(covariates or {}), **columns}
    if not hasattr(covariates, "assign"):
        raise InputError(
            f"Beside the rasters {list(columns)}, covariates must be a table or a dict of columns."
        )
    return covariates.assign(**columns)


def sampled(
    rasters: Mapping[str, Raster],
    where: Floats | Regions,
    geography: Geography,
    times: Floats | None,
    clock: Clock,
    factors: Collection[str],
) -> dict[str, Floats]:
    """Each raster at points (n, d) of the mesh, or its mean over regions and intervals. NaN where it has no data.

    Those that are `factors` hold classes, so they give the value of the cell.
    """
    if not rasters:
        return {}
    times = None if times is None else np.broadcast_to(times, (len(where), *times.shape[1:]))
    columns = {}
    for name, raster in rasters.items():
        known = "xy" if isinstance(where, Regions) or geography.is_globe else "xyz"[: where.shape[1]]
        if extra := [
            one.dim for axis, one in raster.axes.items() if axis not in known + "t" * (times is not None)
        ]:
            raise InputError(
                f"The covariate {name!r} varies along {extra[0]!r}, which the model lacks. Select one."
            )
        moments = times if "t" in raster.axes else None
        if moments is not None:
            clock.require_kind(raster.axes["t"].kind, f"The times of {raster.name}")
        if name in factors and (isinstance(where, Regions) or (moments is not None and moments.ndim > 1)):
            raise InputError(
                f"The raster {name!r} holds classes, which have no mean over a region or an interval. Give a column."
            )
        crs = raster.system_beside(geography.shown_crs if geography.is_local else None) or geography.crs
        with raster.held_open() as held:
            if isinstance(where, Regions):
                columns[name] = _over_regions(held, where, geography, crs, moments)
            else:
                columns[name] = _at_points(
                    held, _along_axes(held, where, geography, crs), moments, name in factors
                )
    return columns


def _over_regions(
    raster: Raster, regions: Regions, geography: Geography, crs: Any, times: Floats | None
) -> Floats:
    import shapely

    from pdereg.geometry.date_line import near_box
    from pdereg.geometry.shapes import valid_area

    if not all(isinstance(shape, shapely.Geometry) for shape in shapes_of(regions)):
        raise InputError(
            "A raster is averaged only over polygons. For cells, give the covariate as a column."
        )
    rows_of = defaultdict(list)  # A region often has many rows, one for each time.
    for row, shape in enumerate(shapes_of(regions)):
        if times is None or np.isfinite(times[row]).all():
            rows_of[shape].append(row)
    values = np.full(len(regions), np.nan)
    for shape, rows in rows_of.items():
        area = valid_area(shape, f"Region {regions.names[rows[0]]}")
        if geography.crs is not None and crs.is_projected and not is_same_crs(crs, geography.crs):
            area = near_box(area, geography.crs, raster.bounds, crs)
        else:
            area = Geography(crs).shapes(np.array([area]), geography.crs)[0]
        area = shapely.make_valid(area, method="structure", keep_collapsed=False)
        spans = {} if times is None else {"t": (times[rows].min(), times[rows].max())}
        series, axis = over_area(raster, area, crs, spans)
        if times is None or axis is None:
            values[rows] = series[0]
        elif times.ndim == 2:
            values[rows] = over_intervals(axis, series[None], times[rows])
        else:
            values[rows] = _interpolated([axis], series, [times[rows]], False)
    return values


def _along_axes(raster: Raster, points: Floats, geography: Geography, crs: Any) -> dict[str, Floats]:
    points = geography.shown(points) if geography.is_globe else points
    points = points if geography.crs is None else converted(points, geography.crs, crs)
    along = {axis: column for axis, column in zip("xyz", points.T, strict=False) if axis in raster.axes}
    if (
        raster.points_down
        and raster.axes["z"].nodes[0] >= 0
        and np.nanmax(along["z"], initial=-np.inf) <= 0
        and (along["z"] < 0).any()
    ):
        raise InputError(
            f"{raster.name} has positive depths, but the rows' are negative. Change the sign of one."
        )
    if crs is not None and crs.is_geographic:
        along["x"] = wrapped(along["x"], raster.axes["x"].middle)
    return along


def _at_points(raster: Raster, along: dict[str, Floats], times: Floats | None, is_factor: bool) -> Floats:
    """At moments (n,), or over intervals (n, 2). A window that would be too large is halved."""
    spread = along | ({} if times is None else {"t": times})
    values = np.full(len(along["x"]), np.nan)
    rows = np.flatnonzero(np.isfinite(np.column_stack(list(spread.values()))).all(axis=1))
    if not len(rows):
        return values
    spans = {axis: (places[rows].min(), places[rows].max()) for axis, places in spread.items()}
    counts = {axis: len(raster.axes[axis].around(*span)) for axis, span in spans.items()}
    has_series = times is not None and times.ndim == 2
    size = max(np.prod(list(counts.values()), dtype=float), len(rows) * counts["t"] if has_series else 0)
    if size > MOST_AT_ONCE and len(rows) > 1:
        longest = spread[max(counts, key=counts.__getitem__)].reshape(len(values), -1)[rows, 0]
        for half in np.array_split(rows[np.argsort(longest)], 2):
            part = {axis: places[half] for axis, places in along.items()}
            values[half] = _at_points(raster, part, None if times is None else times[half], is_factor)
        return values
    axes, grid = raster.window(spans)
    at = along if has_series else spread
    found = _interpolated(
        [axes[axis] for axis in at], grid, [places[rows] for places in at.values()], is_factor
    )
    values[rows] = over_intervals(axes["t"], found, spread["t"][rows]) if has_series else found
    return values


def _interpolated(axes: list[Axis], grid: Floats, along: list[Floats], is_factor: bool) -> Floats:
    """Multilinear among the nodes that have data, along the first axes of `grid`. It is NaN where a place's cell is."""
    lows, shares, cells = [], [], []
    is_covered = np.ones(len(along[0]), dtype=bool)
    for axis, x in zip(axes, along, strict=True):
        low = np.clip(np.searchsorted(axis.nodes, x) - 1, 0, len(axis) - 2)
        step = np.diff(axis.nodes)[low]
        cell = low + (x >= axis.lower[low + 1])
        is_covered &= (x >= axis.lower[cell] - 1e-6 * step) & (x <= axis.upper[cell] + 1e-6 * step)
        lows.append(low)
        cells.append(cell)
        shares.append(np.clip((x - axis.nodes[low]) / step, 0, 1))
    by_row = (slice(None), *[None] * (grid.ndim - len(axes)))
    own = np.where(is_covered[by_row], grid[tuple(cells)], np.nan)
    if is_factor:
        return own
    sums, weights = np.zeros((2, *own.shape))
    for corner in product((0, 1), repeat=len(axes)):
        steps = np.array(corner)[:, None]
        at_corner = grid[tuple(np.array(lows) + steps)]
        weight = np.where(steps, shares, 1 - np.array(shares)).prod(axis=0)[by_row] * ~np.isnan(at_corner)
        sums += weight * np.nan_to_num(at_corner)
        weights += weight
    return np.divide(sums, weights, out=own, where=~np.isnan(own) & (weights > 0))

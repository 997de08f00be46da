"""Covariates that are given as rasters, and read at each row's place and time. Nothing here is collective."""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_pandas
from pdereg.base.errors import InputError
from pdereg.base.systems import converted
from pdereg.geometry.geography import Geography
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.physics.clock import Clock
from pdereg.tables.rasters import Raster, as_raster, is_raster

_ACROSS_REGION = 24  # points along each side of a region's box
_MOST_AT_ONCE = 20_000_000  # nodes of a raster


def split_rasters(covariates: Any, geography: Geography) -> tuple[Any, dict[str, Raster]]:
    """What is left of `covariates`, or None, and those that are rasters, by name."""
    names = geography.names or ()
    if hasattr(covariates, "data_vars") and is_raster(covariates):
        kept = [name for name, one in covariates.data_vars.items() if one.ndim >= 2]
        mappings = [name for name, one in covariates.data_vars.items() if one.ndim == 0]
        covariates = {name: covariates[[name, *mappings]] for name in kept}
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
    """Each raster at points (n, d) of the mesh, or its mean over regions. NaN where it has no data.

    Those that are `factors` hold classes, so they give the value of the nearest node.
    """
    if not rasters:
        return {}
    points, row = _within(where) if isinstance(where, Regions) else (geography.for_functions(where), None)
    if times is not None:
        times = np.broadcast_to(times.mean(axis=1) if times.ndim == 2 else times, len(where))
        times = times if row is None else times[row]
    columns = {}
    for name, raster in rasters.items():
        if row is not None and name in factors:
            raise InputError(
                f"The raster {name!r} holds classes, which have no mean over a region. Give a column."
            )
        values = _at(raster, _along_axes(name, raster, points, geography, times), clock, name in factors)
        if row is not None:
            known = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                values = np.bincount(row[known], values[known], len(where)) / np.bincount(
                    row, known, len(where)
                )
        columns[name] = values
    return columns


def _within(regions: Regions) -> tuple[Floats, Any]:
    """Evenly spread points in the regions, and the row of each."""
    import shapely

    shares = (np.arange(_ACROSS_REGION) + 0.5) / _ACROSS_REGION
    unit = np.array(list(product(shares, shares)))
    found = [np.zeros((0, 2))]
    for shape in shapes_of(regions):
        if not isinstance(shape, shapely.Geometry):
            raise InputError(
                "A raster is averaged only over polygons. For cells, give the covariate as a column."
            )
        lower, upper = np.reshape(shape.bounds, (2, 2))
        points = lower + unit * (upper - lower)
        points = points[shapely.contains_xy(shape, points)]
        found.append(points if len(points) else shapely.get_coordinates(shape.representative_point()))
    return np.vstack(found), np.repeat(np.arange(len(regions)), [len(points) for points in found[1:]])


def _along_axes(
    name: str, raster: Raster, points: Floats, geography: Geography, times: Floats | None
) -> dict[str, Floats]:
    own = raster.crs
    if own is None and geography.is_local and np.abs(raster.axes["y"]).max() <= 90:
        own = geography.shown_crs
    if own is not None and geography.crs is not None:
        points = converted(points, geography.crs, own)
    along = dict(zip("xyz", points.T, strict=False)) | ({} if times is None else {"t": times})
    if (system := own or geography.crs) is not None and system.is_geographic:
        along["x"] = raster.own_longitudes(along["x"])
    if extra := [raster.dims[axis] for axis in raster.axes if axis not in along]:
        raise InputError(
            f"The covariate {name!r} varies along {extra[0]!r}, which the model lacks. Select one."
        )
    return {axis: along[axis] for axis in raster.axes}


def _at(raster: Raster, along: dict[str, Floats], clock: Clock, is_factor: bool) -> Floats:
    """Multilinear among the nodes that have data. A place counts as missing if its nearest node is."""
    values = np.full(len(along["x"]), np.nan)
    rows = np.flatnonzero(np.isfinite(np.column_stack(list(along.values()))).all(axis=1))
    if not len(rows):
        return values
    spans = {axis: (along[axis][rows].min(), along[axis][rows].max()) for axis in along if axis != "t"}
    if raster.is_global:
        del spans["x"]
    counts = [np.ptp(np.searchsorted(raster.axes[axis], span)) + 2 for axis, span in spans.items()]
    if np.prod(counts, dtype=float) > _MOST_AT_ONCE and counts[-1] > 8:
        axis = list(spans)[-1]
        is_lower = along[axis] <= np.clip(spans[axis], *raster.axes[axis][[0, -1]]).mean()
        for half in (is_lower, ~is_lower):
            values[half] = _at(raster, {name: one[half] for name, one in along.items()}, clock, is_factor)
        return values
    axes, grid = raster.window(spans)
    if "t" in axes:
        axes["t"] = Clock(clock.dated, elapsed=clock.elapsed).read(axes["t"], f"The times of {raster.name}")
    values[rows] = _interpolated(list(axes.values()), grid, [along[axis][rows] for axis in axes], is_factor)
    return values


def _interpolated(axes: list[Floats], grid: Floats, along: list[Floats], is_factor: bool) -> Floats:
    lows = [
        np.clip(np.searchsorted(axis, x) - 1, 0, len(axis) - 2) for axis, x in zip(axes, along, strict=True)
    ]
    shares = np.array(
        [(x - axis[low]) / np.diff(axis)[low] for axis, x, low in zip(axes, along, lows, strict=True)]
    )
    # A node stands for the cell around it, which reaches half a step beyond the last.
    is_covered = (np.abs(shares - 0.5) <= 1 + 1e-9).all(axis=0)
    shares = np.clip(shares.round() if is_factor else shares, 0, 1)
    is_covered &= ~np.isnan(grid[tuple(np.array(lows) + (shares > 0.5))])
    sums, weights = np.zeros((2, len(is_covered)))
    for corner in product((0, 1), repeat=len(axes)):
        steps = np.array(corner)[:, None]
        at_corner = grid[tuple(np.array(lows) + steps)]
        weight = np.where(steps, shares, 1 - shares).prod(axis=0) * ~np.isnan(at_corner)
        sums += weight * np.nan_to_num(at_corner)
        weights += weight
    return np.where(is_covered, sums / np.where(is_covered, weights, 1.0), np.nan)

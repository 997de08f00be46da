"""Meshes of flat cells: a footprint along the long axes, repeated in layers across the short ones.

The nodes stand in columns. Flat cells that did not would give a field that only varies along the domain a
false gradient across it, as large as they are flat, and would leave multigrid no lines to coarsen along.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.geometry.meshing.cloud_axes import CloudAxes
from pdereg.geometry.meshing.hulls import MARGIN_SHARES, mesh_hull
from pdereg.geometry.meshing.sizing import evaluated, few_digits, require_lengths
from pdereg.geometry.proportions import THIN
from pdereg.geometry.simplices import MeshArrays, refuse_too_many

# By the number of long axes: how many steps each gets for one across a short axis.
_STEPS_ALONG = {1: 6.0, 2: 1.5}
_FINEST_LAYER = 2e-6  # Of the longest extent. Below it, rounding in A hides the waves along the domain.
_GROWTH = 0.4  # Of a layer's thickness with its distance from the data.
_STRAYS = 0.025  # The share of the points at each end that may lie far from the rest.
_BULK_STEPS = 16
_SAMPLES = 1025

type _Sizes = Callable[[Floats], Floats]


def _layered_axes(axes: CloudAxes, h: Any) -> Booleans:
    """The short axes, and any along which an `h` for each axis is short."""
    if not isinstance(h, np.ndarray):
        return axes.short
    return axes.short | (THIN * h < h[~axes.short].max())


def mesh_in_layers(points: Floats, axes: CloudAxes, margins: Floats | None, h: Any, nodes: int) -> MeshArrays:
    """Cells around points (n, d), which are given along `axes` as are `margins`, `h` and the result.

    By default there are about `nodes` nodes. Only an `h` for each axis can make the layers thicker.
    """
    if margins is None:
        margins = _default_margins(axes, len(points))
    if not margins[axes.flat].all():
        raise InputError(
            f"points do not spread along every axis, so with {option('margin', 0)} they enclose nothing. "
            "Give a positive margin, or leave it out."
        )
    margins = np.where(axes.flat, np.maximum(margins, _FINEST_LAYER * axes.extents.max()), margins)
    if callable(h):
        require_lengths(evaluated(h, points), points @ axes.directions.T)
    lower = points.min(axis=0)
    upper = points.max(axis=0)
    thicknesses = _default_thicknesses(axes, margins, nodes)
    if h is not None and not callable(h):
        _refuse_too_fine(_cells_needed(axes, margins, thicknesses, h))

    def levels(axis: int, step: float, growth: float) -> Floats:
        """Positions along one axis, `step` apart among the data, unless `h` says otherwise."""
        ends = (lower[axis] - margins[axis], upper[axis] + margins[axis])
        if isinstance(h, np.ndarray):
            return _spaced(np.array(ends), np.full(2, h[axis]))
        where, sizes = _sizes_along(points[:, axis], ends, step, growth)
        if callable(h):
            sizes = np.fmin(sizes, _least_across(h, [axis], lower, upper)(where[:, None]))
        elif isinstance(h, float):
            sizes = np.minimum(sizes, h)
        return _spaced(where, sizes)

    is_layered = _layered_axes(axes, h)
    long = np.flatnonzero(~is_layered).tolist()
    short = np.flatnonzero(is_layered).tolist()
    stacks = [levels(axis, thicknesses[axis], _GROWTH) for axis in short]
    columns = max(round(nodes / np.prod([len(stack) for stack in stacks])), 8)
    if len(long) == 1:
        length = axes.extents[long[0]] + 2 * margins[long[0]]
        stacks.insert(0, levels(long[0], length / columns if h is None else length, 0.0))
        mesh = MeshArrays(np.zeros((1, 0)), np.zeros((1, 1), dtype=np.int64))  # One point.
    else:
        if callable(h):
            h = _least_across(h, long, lower, upper)
        elif isinstance(h, np.ndarray):
            h = h[long]
        mesh = mesh_hull(points[:, long], margins[long], h, columns)
    for stack in stacks:
        mesh = _extruded(mesh, stack)
    return MeshArrays(mesh.nodes[:, np.argsort(long + short)], mesh.cells)


def _default_margins(axes: CloudAxes, count: int) -> Floats:
    """The spacing of the data, in coordinates that make the cloud round."""
    share = np.clip(count ** (-1 / np.sum(~axes.flat)), *MARGIN_SHARES)
    extents = np.where(axes.short, axes.extents, axes.extents.max())
    extents[axes.flat] = axes.extents[~axes.flat].min()
    return share * extents


def _default_thicknesses(axes: CloudAxes, margins: Floats, nodes: int) -> Floats:
    """For each short axis, the thickness of the layers among the data. A flat axis needs only two."""
    long = min(int(np.sum(~axes.short)), 2)
    layers = (nodes / _STEPS_ALONG[long] ** long) ** (1 / len(margins))
    # Three of the layers are in a default margin.
    thicknesses = np.where(axes.flat, margins, axes.extents / (layers - 3))
    return np.maximum(thicknesses, _FINEST_LAYER * axes.extents.max())


def _least_across(h: _Sizes, kept: list[int], lower: Floats, upper: Floats) -> _Sizes:
    """A function of the `kept` coordinates: the least of `h` over a few values of the others."""
    others = np.delete(np.arange(len(lower)), kept)
    positions = list(product(*(np.linspace(lower[axis], upper[axis], 5) for axis in others)))

    def least(where: Floats) -> Floats:
        points = np.empty((len(positions), len(where), len(lower)))
        points[:, :, kept] = where
        points[:, :, others] = np.array(positions)[:, None]
        return np.fmin.reduce(evaluated(h, points.reshape(-1, len(lower))).reshape(len(positions), -1))

    return least


def _sizes_along(
    values: Floats, ends: tuple[float, float], step: float, growth: float
) -> tuple[Floats, Floats]:
    """Rising positions between the `ends`, and the sizes there: `step` among the `values`, and more beyond.

    A few stray points make any cloud thin. The bulk of the others then gets steps of its own.
    """
    whole = np.array([values.min(), values.max()])
    bulk = np.quantile(values, [_STRAYS, 1 - _STRAYS])
    where = np.union1d(_samples(whole, ends), _samples(bulk, ends))
    sizes = step + growth * np.abs(where - np.clip(where, *whole))
    if THIN * np.ptp(bulk) < np.ptp(whole) and np.ptp(bulk) > _BULK_STEPS * _FINEST_LAYER * np.ptp(whole):
        near_bulk = np.ptp(bulk) / _BULK_STEPS + _GROWTH * np.abs(where - np.clip(where, *bulk))
        sizes = np.minimum(sizes, near_bulk)
    return where, sizes


def _samples(inner: Floats, ends: tuple[float, float]) -> Floats:
    """Positions that resolve both an `inner` range and the way to the `ends`, which may be far longer."""
    shares = np.geomspace(1e-6, 1, _SAMPLES)
    outside = [start + shares * (end - start) for start, end in zip(inner, ends, strict=True)]
    return np.concatenate([np.linspace(inner[0], inner[1], _SAMPLES), *outside])


def _spaced(where: Floats, sizes: Floats) -> Floats:
    """Positions from the first of `where` to the last, whose gaps follow the `sizes` there."""
    steps = cumulative_trapezoid(1 / sizes, where, initial=0)
    _refuse_too_fine(steps[-1])
    count = max(int(few_digits(steps[-1]) + 0.63), 1)
    return np.interp(np.linspace(0, steps[-1], count + 1), steps, where)


def _extruded(base: MeshArrays, levels: Floats) -> MeshArrays:
    """Simplices of one more dimension: a copy of the nodes at each level, and the prisms between them cut up.

    Each simplex climbs from one level to the next at one corner. The corners are taken in the order of their
    numbers, so that neighbouring prisms cut their common side alike.
    """
    count = len(levels)
    width = base.cells.shape[1]
    _refuse_too_fine(len(base.cells) * width * (count - 1.0))
    nodes = np.column_stack([np.repeat(base.nodes, count, axis=0), np.tile(levels, len(base.nodes))])
    below = count * np.sort(base.cells, axis=1)[:, None] + np.arange(count - 1)[:, None]
    below = below.reshape(-1, width)
    pieces = [np.hstack([below[:, : corner + 1], below[:, corner:] + 1]) for corner in range(width)]
    return MeshArrays(nodes, np.stack(pieces, axis=1).reshape(-1, width + 1))


def _cells_needed(axes: CloudAxes, margins: Floats, thicknesses: Floats, h: Floats | float) -> float:
    """About how many cells the lengths `h` make: d! in each brick."""
    steps = np.maximum((axes.extents + 2 * margins) / h, 1)
    if isinstance(h, float):
        steps = np.where(axes.short, np.maximum(steps, axes.extents / thicknesses), steps)
    return math.factorial(len(steps)) * float(steps.prod())


def _refuse_too_fine(cells: float) -> None:
    refuse_too_many(cells, "This h", "h is in the units of the coordinates: give a larger one.")

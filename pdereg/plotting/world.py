"""Longitude and latitude in pictures: the globe laid flat, and the graticule of a local projection."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.sphere import in_degrees, unrolled
from pdereg.plotting.canvas import MUTED
from pdereg.plotting.patches import Patch

_SAMPLES = 120


def middle_of(domain: MeshedDomain) -> float:
    """The map's middle longitude: 180 for a domain that reaches the date line but not Greenwich. Collective."""
    longitudes = np.abs(in_degrees(domain.mesh.geometry.x)[:, 0])
    is_pacific = anywhere(domain.comm, longitudes > 170) and not anywhere(domain.comm, longitudes < 20)
    return 180.0 if is_pacific else 0.0


def around_middle(degrees: Floats, middle: float) -> Floats:
    """Points (n, 2) with their longitudes within 180° of the `middle`."""
    return np.column_stack([degrees[:, 0] % 360, degrees[:, 1]]) if middle else degrees


def flat_patch(patch: Patch, middle: float) -> Patch:
    """A patch of the globe in degrees. What crosses the edge of the map is there at both ends."""
    if middle:
        flat = flat_patch(replace(patch, points=patch.points * [-1, -1, 1]), 0.0)
        shift = np.array([middle, 0.0])
        return replace(flat, points=flat.points + shift, border=flat.outline + shift)
    corners, nodes = _with_polar_caps(unrolled(patch.points[patch.cells]), patch.cells)
    corners, rows = _at_both_ends(corners)
    nodes = nodes[rows].ravel()
    points = corners.reshape(-1, 2)
    # A node has one place for each end, and a pole one for each of its triangles.
    keys = nodes.astype(np.int64) * 2**21 + np.round(1000 * (points[:, 0] + 1000)).astype(np.int64)
    _, first, triangles = np.unique(keys, return_index=True, return_inverse=True)
    border = _at_both_ends(unrolled(patch.outline))[0] if patch.whole else np.zeros((0, 2, 2))
    return Patch(points[first], triangles.reshape(-1, 3), patch.values[nodes[first]], patch.whole, border)


def world_bounds(patch: Patch, middle: float) -> Floats:
    """Those of a flat patch, within one map of the world."""
    ends = [patch.points.min(axis=0, initial=360), patch.points.max(axis=0, initial=-180)]
    return np.clip(ends, [middle - 180, -90], [middle + 180, 90])


def draw_graticule(axes: Any, geography: Geography) -> None:
    """Meridians and parallels over axes in metres, whose ticks then say where those meet them."""
    x, y = (np.linspace(low, high, _SAMPLES) for low, high in (axes.get_xlim(), axes.get_ylim()))
    degrees = geography.shown(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    longitudes, latitudes = np.ma.masked_outside(degrees, -720, 720).T.reshape(2, _SAMPLES, _SAMPLES)
    for values, axis, along, edge in (
        (longitudes, axes.xaxis, x, longitudes[0]),
        (latitudes, axes.yaxis, y, latitudes[:, 0]),
    ):
        levels = MaxNLocator(5, steps=[1, 2, 3, 5, 10]).tick_values(values.min(), values.max())
        # Round a pole, the longitudes jump somewhere.
        has_jump = np.hypot(*np.gradient(values)) > 45
        lines = np.ma.masked_where(has_jump, values)
        axes.contour(
            x, y, lines, levels, colors=MUTED, linewidths=0.3, linestyles="solid", alpha=0.4, zorder=0.5
        )
        ticks = {
            place: level
            for level in levels
            for place in _crossings(along, np.ma.filled(edge, np.nan) - level)
        }
        shown = [level - 360 * np.round(level / 360) for level in ticks.values()]
        axis.set_ticks(list(ticks), [f"{level + 0.0:.8g}°".replace("-", "−") for level in shown])


def _crossings(places: Floats, values: Floats) -> Floats:
    before = np.flatnonzero(((values[:-1] < 0) != (values[1:] < 0)) & (np.abs(np.diff(values)) < 45))
    return places[before] - values[before] * np.diff(places)[before] / np.diff(values)[before]


def _with_polar_caps(corners: Floats, nodes: Integers) -> tuple[Floats, Integers]:
    """A pole is a line on this map, so a triangle that touches it needs a second one to fill its strip."""
    rows, pole = np.nonzero(np.abs(corners[:, :, 1]) > 90 - 1e-7)
    order = (pole[:, None] + np.arange(3)) % 3
    corners[rows, pole, 0] = corners[rows, order[:, 1], 0]
    caps = corners[rows[:, None], order[:, [0, 2, 0]]]
    caps[:, 2, 0] = caps[:, 1, 0]
    return np.concatenate([corners, caps]), np.concatenate([nodes, nodes[rows[:, None], order[:, [0, 2, 0]]]])


def _at_both_ends(corners: Floats) -> tuple[Floats, Any]:
    """The simplices (m, k, 2), then a copy of each that passes ±180°; and which one each is."""
    beyond = np.flatnonzero((np.abs(corners[:, :, 0]) > 180).any(axis=1))
    copies = corners[beyond]
    copies[:, :, 0] -= 360 * np.sign(copies[:, :, 0].mean(axis=1, keepdims=True))
    return np.concatenate([corners, copies]), np.concatenate([np.arange(len(corners)), beyond])

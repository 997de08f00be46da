"""Meshes around points that come with no boundary."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.geometry.checks import as_coordinates, require_finite
from pdereg.geometry.meshing.cloud_axes import CloudAxes
from pdereg.geometry.meshing.hulls import seed_hull
from pdereg.geometry.meshing.layers import mesh_in_layers
from pdereg.geometry.meshing.sizing import DEFAULT_NODES, checked_size
from pdereg.geometry.proportions import THIN
from pdereg.geometry.simplices import Seed, place

_MOST_DEFAULT_NODES = {2: 50_000, 3: 100_000}


def mesh_around(points: Any, margin: Any, h: Any) -> Seed:
    """Cells that cover the points and a `margin`: on their hull, or in layers if the cloud or `h` is thin."""
    points = as_coordinates(points, "points")
    require_finite(points, "points")
    count, dim = points.shape
    margins = None if margin is None else _checked_margins(margin, dim)
    h = checked_size(h, dim)
    if not np.ptp(points, axis=0).any() and (margins is None or not margins.all()):
        raise InputError(f"All points are at {place(points[0])}, which sets no size. Give a positive margin.")
    nodes = usual_node_count(count, dim)
    axes = CloudAxes.of(points)
    if not axes.is_thin:
        if not (isinstance(h, np.ndarray) and THIN * h.min() < h.max()):
            return seed_hull(points, margins, h, nodes)
        axes = CloudAxes(np.eye(dim), np.ptp(points, axis=0))
    mesh = mesh_in_layers(points @ axes.directions, axes, margins, _along(axes, h), nodes)
    return Seed(replace(mesh, nodes=mesh.nodes @ axes.directions.T))


def usual_node_count(sites: int, dim: int) -> int:
    return int(np.clip(sites, DEFAULT_NODES[dim], _MOST_DEFAULT_NODES[dim]))


def _checked_margins(margin: Any, dim: int) -> Floats:
    margins = as_floats(margin, "margin")
    if margins.shape not in ((), (dim,)) or not (np.isfinite(margins) & (margins >= 0)).all():
        raise InputError(
            f"margin must be a length of 0 or more, or one for each of the {dim} axes; got {margins.tolist()}."
        )
    return np.broadcast_to(margins, dim)


def _along(axes: CloudAxes, h: Any) -> Any:
    """`h` for points that are given along the cloud's axes."""
    if callable(h):
        return lambda points: h(points @ axes.directions.T)
    return h

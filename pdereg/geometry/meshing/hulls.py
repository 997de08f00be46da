"""Meshes around points that come with no boundary."""

from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.geometry.checks import as_coordinates, require_finite
from pdereg.geometry.meshing.filling import filled
from pdereg.geometry.meshing.remeshing import remeshed, remeshed_closely
from pdereg.geometry.meshing.sizing import DEFAULT_NODES, Frame, Size, few_digits, on_lattice
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.meshing.surfaces import oriented
from pdereg.geometry.simplices import MeshArrays, place, without_unused

_MOST_DEFAULT_NODES = {2: 50_000, 3: 100_000}
_THINNEST_MARGIN = 1e-5  # Of the extent. Below it, the faces of the rounded edges are lost in rounding.


def mesh_around(points: Any, margin: Any, h: Any) -> MeshArrays:
    """Cells that cover the convex hull of the points, grown by `margin`."""
    points = as_coordinates(points, "points")
    require_finite(points, "points")
    if margin is not None:
        margin = as_floats(margin, "margin")
        if margin.ndim or not 0 <= margin < np.inf:
            raise InputError(f"margin must be a length of 0 or more; got {margin}.")
    if not margin and not np.ptp(points, axis=0).any():
        raise InputError(f"All points are at {place(points[0])}, which sets no size. Give a positive margin.")
    count, dim = points.shape
    frame = Frame.around(np.array([points.min(axis=0) - (margin or 0), points.max(axis=0) + (margin or 0)]))
    points = frame.to_unit(points)
    if margin == 0:
        if len(_flat_directions(points, 1e-9)):
            raise InputError(
                f"points lie {'on a line' if dim == 2 else 'in a plane'}, so with {option('margin', 0)} they enclose "
                "nothing. Give a positive margin, or leave it out."
            )
    else:
        points = _grown(
            points, None if margin is None else max(float(margin) / frame.scale, _THINNEST_MARGIN)
        )
        frame = Frame(frame.origin, frame.scale)  # These points carry none of the user's rounding.
    boundary = _hull(points)
    size = Size.of(h, boundary, frame, int(np.clip(count, DEFAULT_NODES[dim], _MOST_DEFAULT_NODES[dim])))
    if margin == 0:
        return filled(remeshed_closely(boundary, size), size)
    return filled(remeshed(boundary, size, loose=True), size)


def _flat_directions(points: Floats, thickness: float) -> Floats:
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T
    return axes[np.ptp(centred @ axes.T, axis=0) < thickness]


def _grown(points: Floats, margin: float | None) -> Floats:
    """Points whose hull is that of the given ones, grown by the margin."""
    count, dim = points.shape
    step = 2.0 ** np.floor(np.log2(min(margin or 1, 0.05) / 301))
    points = on_lattice(points, step)
    for direction in _flat_directions(points, 8 * step):
        points = np.vstack([points - 8 * step * direction, points + 8 * step * direction])
    hull = ConvexHull(points)
    if margin is None:
        # The spacing of the data, since they say little about the field further out than that.
        margin = float(np.clip((hull.volume / count) ** (1 / dim), 0.05, 0.2))
    margin = float(few_digits(margin))
    vertices = points[hull.vertices]
    directions = _directions(dim)
    faces = points[hull.simplices] + margin * hull.equations[:, None, :dim]
    rounded = vertices[(directions @ vertices.T).argmax(axis=1)] + margin * directions
    return np.vstack([faces.reshape(-1, dim), rounded])


def _directions(dim: int) -> Floats:
    """Unit vectors spread evenly over the circle or the sphere."""
    if dim == 2:
        angles = (np.arange(48) + 0.5) * np.pi / 24
        return np.column_stack([np.cos(angles), np.sin(angles)])
    angles = np.arange(300) * np.pi * (3 - 5**0.5)
    heights = (np.arange(300) + 0.5) / 150 - 1
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _hull(points: Floats) -> Skin:
    hull = ConvexHull(points)
    if points.shape[1] == 3:
        triangles = np.unique(np.sort(hull.simplices, axis=1), axis=0)
        return oriented(*without_unused(points, triangles))
    ring = np.arange(len(hull.vertices))
    nodes = points[np.roll(hull.vertices, -hull.vertices.argmin())]
    return Skin(nodes, np.column_stack([ring, np.roll(ring, -1)]), np.zeros_like(ring))

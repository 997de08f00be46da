"""Meshes of the convex hull of some points, grown by a margin."""

from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.geometry.meshing.filling import filled
from pdereg.geometry.meshing.remeshing import remeshed, remeshed_closely
from pdereg.geometry.meshing.seeds import coarse_seed, seed_within
from pdereg.geometry.meshing.sizing import Frame, Size, few_digits, on_lattice
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.meshing.surfaces import oriented
from pdereg.geometry.simplices import MeshArrays, Seed, without_unused

MARGIN_SHARES = (0.05, 0.2)  # Of the extent: the least and the greatest default margin.
_THINNEST_MARGIN = 1e-5  # Of the extent. Below it, the faces of the rounded edges are lost in rounding.
_WIDEST_CELL = 1.37  # Of a seed, in margins.


def mesh_hull(points: Floats, margins: Floats | None, h: Any, nodes: int) -> MeshArrays:
    """Cells that cover the hull of points (n, d), grown by an ellipsoid with the half-axes `margins` (d,).

    `h` has passed `checked_size`, and by default gives about `nodes` nodes.
    """
    boundary, size = _sized_hull(points, margins, h, nodes)
    if _is_bare(margins):
        return filled(remeshed_closely(boundary, size), size)
    return _covered(boundary, size)


def seed_hull(points: Floats, margins: Floats | None, h: Any, nodes: int) -> Seed:
    """As `mesh_hull`, but a fine mesh is left for refinement to finish."""
    boundary, size = _sized_hull(points, margins, h, nodes)
    if _is_bare(margins):
        return seed_within(boundary, size)
    frame = size.frame
    reach = MARGIN_SHARES[0] if margins is None else margins / frame.scale

    def mesh_at(coarse: Size) -> MeshArrays | None:
        # Cells much wider than the margin would stand out beyond its rounded edges.
        is_resolved = coarse(boundary.nodes).max() < _WIDEST_CELL * np.min(reach * frame.stretch)
        return _covered(boundary, coarse) if is_resolved else None

    return coarse_seed(boundary, size, mesh_at) or Seed(_covered(boundary, size))


def _is_bare(margins: Floats | None) -> bool:
    return margins is not None and not margins.any()


def _covered(boundary: Skin, size: Size) -> MeshArrays:
    return filled(remeshed(boundary, size, loose=True), size)


def _sized_hull(points: Floats, margins: Floats | None, h: Any, nodes: int) -> tuple[Skin, Size]:
    reach = 0.0 if margins is None else margins
    frame = Frame.around(np.array([points.min(axis=0) - reach, points.max(axis=0) + reach]))
    points = frame.to_unit(points)
    if margins is not None:
        _require_volume(points, margins)
    if not _is_bare(margins):
        points = _grown(
            points, None if margins is None else np.maximum(margins / frame.scale, _THINNEST_MARGIN)
        )
        frame = Frame(frame.origin, frame.scale)  # These points carry none of the user's rounding.
    frame = frame.with_round_cells(h, np.ptp(points, axis=0))
    boundary = _hull(points * frame.stretch)
    return boundary, Size.of(h, boundary, frame, nodes)


def _require_volume(points: Floats, margins: Floats) -> None:
    """Refuse points that are flat in a direction in which they get no margin."""
    bare = points[:, margins == 0]
    if bare.size and len(_flat_directions(bare, 1e-9)):
        raise InputError(
            f"points lie {'on a line' if len(margins) == 2 else 'in a plane'}, so with {option('margin', 0)} "
            "they enclose nothing. Give a positive margin, or leave it out."
        )


def _flat_directions(points: Floats, thickness: float) -> Floats:
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T
    return axes[np.ptp(centred @ axes.T, axis=0) < thickness]


def _grown(points: Floats, margins: Floats | None) -> Floats:
    """Points whose hull is that of the given ones, grown by the margins (d,)."""
    count, dim = points.shape
    narrowest = MARGIN_SHARES[0] if margins is None else min(margins.min(), MARGIN_SHARES[0])
    step = 2.0 ** np.floor(np.log2(narrowest / 301))
    points = on_lattice(points, step)
    for direction in _flat_directions(points, 8 * step):
        points = np.vstack([points - 8 * step * direction, points + 8 * step * direction])
    hull = ConvexHull(points)
    if margins is None:
        # The spacing of the data, since they say little about the field further out than that.
        margins = np.full(dim, np.clip((hull.volume / count) ** (1 / dim), *MARGIN_SHARES))
    margins = few_digits(margins)
    shape = margins / margins.max()
    vertices = points[hull.vertices]
    directions = spread_directions(dim)
    # The ellipsoid's point margins·u, for a unit vector u, has the normal u/margins.
    normals = hull.equations[:, None, :dim]
    shrinkage = np.linalg.norm(shape * normals, axis=2) / np.linalg.norm(normals, axis=2)
    faces = points[hull.simplices] + margins * (shape * normals / shrinkage[:, None])
    rounded = vertices[(directions / shape @ vertices.T).argmax(axis=1)] + margins * directions
    return np.vstack([faces.reshape(-1, dim), rounded])


def spread_directions(dim: int, count: int | None = None) -> Floats:
    """Unit vectors spread evenly over the circle or the sphere; by default enough to make a hull look round."""
    count = count or {2: 48, 3: 300}[dim]
    if dim == 2:
        angles = (np.arange(count) + 0.5) * np.pi / (count / 2)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    angles = np.arange(count) * np.pi * (3 - 5**0.5)
    heights = (np.arange(count) + 0.5) / (count / 2) - 1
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

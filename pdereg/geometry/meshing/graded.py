"""Meshes that are fine where the data are, and coarse in a wide margin that keeps the boundary away from them."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, positive_count
from pdereg.geometry.checks import as_coordinates, require_finite
from pdereg.geometry.meshing.cloud_axes import CloudAxes
from pdereg.geometry.meshing.grading import size_by_density
from pdereg.geometry.meshing.hulls import mesh_hull, spread_directions
from pdereg.geometry.meshing.sizing import NODE_DENSITY
from pdereg.geometry.simplices import MARGIN_TAG, UNTAGGED, MeshArrays, place

_MARGIN = {2: 0.5, 3: 0.4}  # of the longest extent
_BORDER = {2: (0.05, 0.15), 3: (0.04, 0.08)}  # the least and the most of it that belongs to the map
_GROWTH = {2: 0.35, 3: 0.6}  # of the cells in the margin, for each unit of distance
_EVEN_NODES = {2: 1200, 3: 2000}  # that are spread over the whole map, with a share of the rest
_EVEN_SHARE = 0.15
_FINEST = 40  # times smaller than the cells in a gap
_NODES = {2: (1200, 30.0, 150_000), 3: (2000, 45.0, 100_000)}


def usual_nodes(sites: int, cell_dim: int) -> int:
    """A small sample needs several nodes for each site, and a large one has less detail than it has sites."""
    least, factor, most = _NODES[cell_dim]
    return int(np.clip(round(factor * sites**0.62, -2), least, most))


def graded_cell_dim(points: Floats) -> int:
    """That of the mesh that these points (n, d) get."""
    require_finite(points, "points")
    return 2 if _sphere_through(np.unique(points, axis=0)) else points.shape[1]


def mesh_graded(points: Any, nodes: int | None, flatness: float) -> MeshArrays:
    """See `Domain.graded`."""
    points = as_coordinates(points, "points")
    require_finite(points, "points")
    sites = np.unique(points, axis=0)
    if len(sites) == 1:
        raise InputError(f"All points are at {place(sites[0])}, which sets no size. Give a domain.")
    if nodes is not None:
        positive_count("nodes", nodes)
    if not (isinstance(flatness, Real) and 0 <= float(flatness) <= 1):
        raise InputError(f"flatness must be between 0 and 1, but is {flatness!r}.")
    if sphere := _sphere_through(sites):
        return _mesh_sphere(*sphere, max(nodes or usual_nodes(len(sites), 2), 100))
    # A thin cloud is meshed as if it were round, so that its cells have its proportions.
    axes = CloudAxes.of(sites)
    stretch = np.where(axes.short & ~axes.flat, axes.extents.max() / np.maximum(axes.extents, 1e-300), 1.0)
    stretch **= flatness
    turn = axes.directions if axes.is_thin else np.eye(len(stretch))
    mesh = _mesh_round((sites @ turn) * stretch, nodes or usual_nodes(*sites.shape))
    return replace(mesh, nodes=(mesh.nodes / stretch) @ turn.T)


def _mesh_round(sites: Floats, nodes: int) -> MeshArrays:
    count, dim = sites.shape
    extent = np.ptp(sites, axis=0).max()
    directions = spread_directions(dim)
    reaches = np.array([np.max(sites @ direction) for direction in directions])

    def beyond_hull(where: Floats) -> Floats:
        distances = np.full(len(where), -np.inf)
        for direction, reach in zip(directions, reaches, strict=True):
            np.maximum(distances, where @ direction - reach, out=distances)
        return distances

    border = extent * np.clip(count ** (-1 / dim), *_BORDER[dim])
    lower = sites.min(axis=0) - border
    sides = np.ptp(sites, axis=0) + 2 * border
    samples = lower + sides * np.random.default_rng(0).random((4000, dim))
    measure = sides.prod() * np.mean(beyond_hull(samples) < border)
    even_nodes = min(nodes, _EVEN_NODES[dim] + _EVEN_SHARE * nodes)
    in_gaps = (NODE_DENSITY[dim] * measure / even_nodes) ** (1 / dim)
    near_data = _size_near(sites, nodes, in_gaps)

    def size(where: Floats) -> Floats:
        return near_data(where) + _GROWTH[dim] * np.maximum(beyond_hull(where) - border, 0.0)

    mesh = mesh_hull(sites, np.full(dim, _MARGIN[dim] * extent), size, nodes)
    is_margin = (beyond_hull(mesh.nodes) > border)[mesh.cells].all(axis=1)
    return replace(mesh, cell_tags=np.where(is_margin, 1, UNTAGGED), tag_names={MARGIN_TAG: (dim, 1)})


def _size_near(sites: Floats, nodes: int, in_gaps: float) -> Callable[[Floats], Floats]:
    """Two nodes for each site of a sample that is small enough for that."""
    sample = sites[np.random.default_rng(0).permutation(len(sites))[: max(nodes // 2, 2)]]
    return size_by_density(sample, smallest=in_gaps / _FINEST, largest=in_gaps)


def _sphere_through(sites: Floats) -> tuple[Floats, float] | None:
    """Its centre and radius, if the sites lie all round one."""
    if sites.shape[1] != 3 or len(sites) < 20:
        return None
    mean = sites.mean(axis=0)
    offsets = sites - mean
    centre = np.linalg.lstsq(2 * offsets, np.sum(offsets**2, axis=1))[0]
    radii = np.linalg.norm(offsets - centre, axis=1)
    radius = float(radii.mean())
    is_all_round = np.linalg.eigvalsh(np.cov(offsets.T))[0] > 0.02 * radius**2
    return (mean + centre, radius) if is_all_round and np.ptp(radii) < 1e-3 * radius else None


def _mesh_sphere(centre: Floats, radius: float, nodes: int) -> MeshArrays:
    directions = spread_directions(3, nodes)
    return MeshArrays(centre + radius * directions, ConvexHull(directions).simplices)

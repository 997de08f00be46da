"""The part of a domain that pictures and tables show: all of it, but for a margin."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import ConvexHull

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import anywhere, collected, from_root
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import MeshedDomain, map_cells

_ROUNDING = 1e-7  # of the map's width across a side


@dataclass(frozen=True, eq=False)
class MapOutline:
    """The convex hull of the centres of the map's cells. Without a margin it has no sides.

    The cells' own border is a saw, and its teeth reach far into the margin. The outline is the same on every
    rank, and its methods are not collective.

    Attributes:
        bounds: (2, d) the lower and upper corners of the map.
        corners, sides: (n, d) points, and the (s, d) rows of them that make each edge or triangle.
        normals: (s, d) pointing outwards, and as long as one over the map's width in their direction.
    """

    bounds: Floats
    corners: Floats
    sides: Integers
    normals: Floats

    def heights(self, points: Floats, side: int) -> Floats:
        """How far each of the points (n, d) is beyond one side: negative within, and exactly 0 on it."""
        heights = (points - self.corners[self.sides[side, 0]]) @ self.normals[side]
        return np.where(np.abs(heights) < _ROUNDING, 0.0, heights)

    def contains(self, points: Floats) -> Booleans:
        """Whether each of the domain's points (n, d) is on the map."""
        inside = np.ones(len(points), dtype=bool)
        for side in range(len(self.sides)):
            inside &= self.heights(points, side) <= 0
        return inside


_OUTLINES: WeakKeyDictionary[MeshedDomain, MapOutline] = WeakKeyDictionary()


def has_margin(domain: MeshedDomain) -> bool:
    """Collective on first use."""
    return len(outline_of(domain).sides) > 0


def outline_of(domain: MeshedDomain) -> MapOutline:
    """Collective on first use."""
    if domain not in _OUTLINES:
        _OUTLINES[domain] = _traced(domain)
    return _OUTLINES[domain]


def _traced(domain: MeshedDomain) -> MapOutline:
    comm = domain.comm
    shown = map_cells(domain)
    nothing = np.zeros((0, domain.dim))
    whole = MapOutline(domain.bounds, nothing, nothing.astype(np.int64), nothing)
    if domain.dim > domain.cell_dim or not anywhere(comm, ~shown):
        return whole
    corners = owned_cells(domain.mesh)[shown].T
    centres = np.asarray(sum(domain.mesh.geometry.x[corner, : domain.dim] for corner in corners)) / len(
        corners
    )
    if comm.size > 1 and _has_room(centres):
        centres = _convex_outline(centres).corners
    shares = collected(comm, centres)

    def trace() -> MapOutline:
        points = np.concatenate(shares or [])
        return _convex_outline(points) if _has_room(points) else whole

    return from_root(comm, trace)


def _has_room(points: Floats) -> bool:
    count, dim = points.shape
    if count <= dim:
        return False
    rounding = 1e3 * np.finfo(float).eps * np.abs(points).max() * np.sqrt(count)
    return bool(np.linalg.matrix_rank(points - points[0], tol=rounding) == dim)


def _convex_outline(points: Floats) -> MapOutline:
    # Qhull gets a round cloud, as it would lose the sides of a thin or a distant one in rounding.
    rounded, spreads, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    hull = ConvexHull(rounded)
    used, sides = np.unique(hull.simplices, return_inverse=True)
    normals = hull.equations[:, :-1]
    widths = np.ptp(rounded[used] @ normals.T, axis=0)
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    normals = (normals / widths[:, None] / spreads) @ directions
    return MapOutline(bounds, points[used], sides.reshape(hull.simplices.shape), normals)

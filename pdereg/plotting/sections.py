"""The parts of a field that can be seen: its sheet, slices, isosurfaces and the skin of its domain.

Each rank cuts its own cells, and rank 0 gets the triangles. `values` are at the local dofs, ghosts included.
Fields end at the outline of the map. Every public function is collective.
"""

from itertools import combinations

import dolfinx
import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.map_outline import has_margin, outline_of
from pdereg.geometry.meshed import MeshedDomain, map_cells
from pdereg.plotting.patches import MOST_TRIANGLES, Patch, gather, gather_map
from pdereg.plotting.slicing import Slicing

_SMOOTH_TRIANGLES = 20_000  # colours are blended within a triangle, which is right only in small ones
_MOST_SPLITS = 24

# By how many of a tetrahedron's sorted corners are below the level: the edges that each triangle joins.
_CROSSINGS = (
    (1, [[0, 1], [0, 2], [0, 3]]),
    (2, [[0, 2], [0, 3], [1, 3]]),
    (2, [[0, 2], [1, 3], [1, 2]]),
    (3, [[0, 3], [1, 3], [2, 3]]),
)
# A quadratic tetrahedron as eight linear ones, in Basix's numbering.
_EIGHTHS = np.array(
    [
        [0, 7, 8, 9],
        [1, 5, 6, 9],
        [2, 4, 6, 8],
        [3, 4, 5, 7],
        [4, 9, 5, 6],
        [4, 9, 6, 8],
        [4, 9, 8, 7],
        [4, 9, 7, 5],
    ]
)


def skin(domain: MeshedDomain) -> Patch:
    """The mesh's own triangles, or those on the boundary of a solid."""
    mesh = domain.mesh
    nodes = domain.mesh.geometry.x[:, : domain.dim]
    triangles = owned_cells(mesh)
    if domain.cell_dim == 3:
        mesh.topology.create_connectivity(2, 3)
        mesh.topology.create_connectivity(3, 2)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        triangles = dolfinx.mesh.entities_to_geometry(mesh, 2, facets).reshape(-1, 3)
    return gather(domain, Patch(nodes, triangles, np.zeros(len(nodes))))


def map_skin(domain: MeshedDomain) -> Patch:
    """The same for the map alone, within its outline."""
    outline = outline_of(domain)
    if domain.cell_dim == 3 and has_margin(domain):
        return Patch(outline.corners, outline.sides, np.zeros(len(outline.corners)))
    return skin(domain).clipped(outline)


def map_faces(domain: MeshedDomain) -> Patch:
    """The map's cells as they are: its triangles, or those around each rank's share of its tetrahedra."""
    nodes = domain.mesh.geometry.x[:, : domain.dim]
    triangles = owned_cells(domain.mesh)[map_cells(domain)]
    if domain.cell_dim == 3:
        faces = np.sort(triangles[:, list(combinations(range(4), 3))].reshape(-1, 3), axis=1)
        faces, counts = np.unique(faces, axis=0, return_counts=True)
        triangles = faces[counts == 1]
    return gather(domain, Patch(nodes, triangles, np.zeros(len(nodes))))


def sheet(basis: Basis, values: Floats, detail: int = 1) -> Patch:
    """The whole of a field on triangles or segments, of which there are `detail` times as many as it needs itself."""
    width = basis.domain.cell_dim + 1
    if basis.domain.num_cells * basis.degree**2 > MOST_TRIANGLES:
        return gather_map(basis.domain, Patch(basis.points, basis.cell_dofs[:, :width], values))
    count = len(basis.cell_dofs)
    return _sampled(
        basis, values, np.arange(count), np.broadcast_to(np.eye(width), (count, width, width)), detail
    )


def cross_section(basis: Basis, values: Floats, slicing: Slicing, axis: int, detail: int = 1) -> Patch:
    """A solid's field on the plane of `slicing` that lies across its direction `axis`."""
    lower, upper = slicing.bounds[:, axis]
    position = slicing.through[axis]
    heights = slicing.measured(basis.points)[:, axis] - position
    heights[np.abs(heights) < 1e-9 * (upper - lower)] = 0.0
    # A face that lies in the plane is taken from the cell below it, and the lowest faces have none.
    heights *= 1 if position > (lower + upper) / 2 else -1
    return _sampled(basis, values, *_cut(heights, basis.cell_dofs[:, :4]), detail)


def isosurface(basis: Basis, values: Floats, level: float) -> Patch:
    """Where a solid's field equals `level`."""
    cells = basis.cell_dofs[_crossed(values - level, basis.cell_dofs)]
    if basis.degree == 2:
        cells = cells[:, _EIGHTHS].reshape(-1, 4)
    which, corners = _cut(values - level, cells)
    points = (corners @ basis.points[cells[which]]).reshape(-1, 3)
    triangles = np.arange(len(points)).reshape(-1, 3)
    return gather_map(basis.domain, Patch(points, triangles, np.full(len(points), level)))


def _crossed(heights: Floats, cells: Integers) -> Integers:
    return np.flatnonzero((heights < 0)[cells].any(axis=1) & (heights >= 0)[cells].any(axis=1))


def _cut(heights: Floats, tetrahedra: Integers) -> tuple[Integers, Floats]:
    """The triangles on which `heights` is 0: their tetrahedra (t,), and barycentric corners (t, 3, 4)."""
    crossed = _crossed(heights, tetrahedra)
    at_corners = heights[tetrahedra[crossed]]
    order = np.argsort(at_corners, axis=1)
    below = (at_corners < 0).sum(axis=1)
    cells = []
    corners = []
    for count, edges in _CROSSINGS:
        rows = np.flatnonzero(below == count)
        low, high = np.moveaxis(order[rows][:, edges], 2, 0)
        depth = -at_corners[rows[:, None], low]
        height = at_corners[rows[:, None], high]
        share = (depth / (depth + height))[..., None]
        cells.append(crossed[rows])
        corners.append((1 - share) * np.eye(4)[low] + share * np.eye(4)[high])
    return np.concatenate(cells), np.concatenate(corners)


def _sampled(basis: Basis, values: Floats, cells: Integers, corners: Floats, detail: int) -> Patch:
    """The field on triangles within `cells`, each split until the picture is smooth."""
    count = max(basis.domain.comm.allreduce(len(cells)), 1)
    width = corners.shape[2]
    splits = int(
        np.clip(np.sqrt(detail * _SMOOTH_TRIANGLES / count), basis.degree, _MOST_SPLITS * np.sqrt(detail))
    )
    lattice, triangles = _lattice(splits) if corners.shape[1] == 3 else _chain(splits)
    weights = lattice @ corners
    dofs = basis.cell_dofs[cells]
    points = (weights @ basis.points[dofs[:, :width]]).reshape(-1, basis.domain.dim)
    if basis.degree > 1 and len(cells):
        table = basis.space.element.basix_element.tabulate(0, weights.reshape(-1, width)[:, 1:].copy())
        weights = table.reshape(len(cells), len(lattice), -1)
    sampled = np.einsum("tpk,tk->tp", weights, values[dofs[:, : weights.shape[2]]])
    triangles = (triangles + len(lattice) * np.arange(len(cells))[:, None, None]).reshape(
        -1, corners.shape[1]
    )
    return gather_map(basis.domain, Patch(points, triangles, sampled.ravel()))


def _lattice(splits: int) -> tuple[Floats, Integers]:
    """The barycentric points and the triangles of a triangle whose edges are cut into `splits` parts."""
    steps = [(i, j) for i in range(splits + 1) for j in range(splits + 1 - i)]
    number = {step: index for index, step in enumerate(steps)}
    triangles = []
    for i, j in steps:
        upright = [(i, j), (i + 1, j), (i, j + 1)]
        inverted = [(i + 1, j), (i + 1, j + 1), (i, j + 1)]
        for triangle in (upright, inverted):
            if all(corner in number for corner in triangle):
                triangles.append([number[corner] for corner in triangle])
    return np.array([(splits - i - j, i, j) for i, j in steps]) / splits, np.array(triangles)


def _chain(splits: int) -> tuple[Floats, Integers]:
    """The same for a segment."""
    shares = np.linspace(0, 1, splits + 1)
    return np.column_stack([1 - shares, shares]), np.arange(splits)[:, None] + np.arange(2)

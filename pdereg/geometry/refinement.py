"""Uniform refinement whose cells, and their order, do not depend on the number of ranks.

DOLFINx's own refinement breaks ties between edges by their parallel numbering.
"""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import Exchange
from pdereg.geometry import distribution
from pdereg.geometry.simplices import refuse_too_many

# A simplex's points are its corners, then the middles of these edges: the order of a quadratic element.
_EDGES = {1: [(0, 1)], 2: [(1, 2), (0, 2), (0, 1)], 3: [(2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)]}
_CHILDREN: dict[int, list[tuple[int, ...]]] = {
    1: [(0, 2), (2, 1)],
    2: [(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)],
    3: [(0, 9, 8, 7), (9, 1, 6, 5), (8, 6, 2, 4), (7, 5, 4, 3)],
}
# A tetrahedron without its corners is an octahedron: four more children around one of three diagonals.
_DIAGONALS = np.array([(8, 5), (9, 4), (7, 6)])
_AROUND_DIAGONAL = np.array(
    [
        [(9, 8, 7, 5), (9, 8, 6, 5), (8, 7, 5, 4), (8, 6, 5, 4)],
        [(9, 8, 7, 4), (9, 7, 5, 4), (9, 6, 5, 4), (9, 8, 6, 4)],
        [(9, 8, 7, 6), (9, 7, 6, 5), (7, 6, 5, 4), (8, 7, 6, 4)],
    ]
)


def refine_mesh(
    mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None
) -> distribution.TaggedMesh:
    """Halve every edge. The k = 4 or 8 children of cell i are numbered k·i to k·i + k − 1. Collective."""
    comm = mesh.comm
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_global
    refuse_too_many(
        count * 2**dim, f"Refining {count:,} cells", "Keep this mesh, or use more ranks.", comm.size
    )

    # The degrees of freedom of quadratic elements number the new nodes across the ranks.
    dofmap = dolfinx.fem.functionspace(mesh, ("Lagrange", 2)).dofmap
    points = dofmap.list
    index_map = dofmap.index_map
    nodes = np.empty((index_map.size_local + index_map.num_ghosts, mesh.geometry.dim))
    nodes[points[:, : dim + 1]] = mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0]]
    for middle, (first, second) in enumerate(_EDGES[dim], start=dim + 1):
        nodes[points[:, middle]] = (nodes[points[:, first]] + nodes[points[:, second]]) / 2
    node_numbers = index_map.local_to_global(np.arange(len(nodes), dtype=np.int32))

    # Cells are numbered as they are handed in, so they visit the rank that holds their stretch of numbers.
    numbers = distribution.cell_numbers(mesh)
    order = np.argsort(numbers)
    numbers = numbers[order]
    visit = Exchange(comm, np.bincount(numbers * comm.size // count, minlength=comm.size))
    arrival = np.argsort(visit.forward(numbers))
    children = visit.forward(node_numbers[_children(nodes, points[order], dim)])[arrival]
    homes = visit.forward(np.full(len(numbers), comm.rank, dtype=np.int32))[arrival]
    owners = np.repeat(homes, 2**dim)
    fine = distribution.build_mesh(comm, nodes[: index_map.size_local], children.reshape(-1, dim + 1), owners)

    if cell_tags is not None:
        parents = order[np.searchsorted(numbers, fine.topology.original_cell_index // 2**dim)]
        cell_tags = distribution.tag_cells(fine, distribution.owned_cell_tags(mesh, cell_tags)[parents])
    if facet_tags is not None:
        cells, opposite, values = distribution.owned_tagged_facets(mesh, facet_tags)
        facet_points = points[cells[:, None], _facet_points(dim)[opposite]]
        facets = node_numbers[facet_points[:, _CHILDREN[dim - 1]]].reshape(-1, dim)
        facet_tags = distribution.tag_facets(fine, facets, np.repeat(values, 2 ** (dim - 1)))
    return fine, cell_tags, facet_tags


def _children(nodes: Floats, points: Integers, dim: int) -> Integers:
    """The corners (m, children, dim + 1) of each cell's children."""
    outer = points[:, _CHILDREN[dim]]
    if dim == 2:
        return outer
    lengths = np.linalg.norm(nodes[points[:, _DIAGONALS[:, 0]]] - nodes[points[:, _DIAGONALS[:, 1]]], axis=2)
    # The shortest diagonal keeps the quality. Rounding must not decide a tie.
    shortest = (lengths <= 1.000001 * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
    inner = points[np.arange(len(points))[:, None, None], _AROUND_DIAGONAL[shortest]]
    return np.concatenate([outer, inner], axis=1)


def _facet_points(dim: int) -> Integers:
    """The points of the facet opposite each corner, in the order of the facet's own points."""
    rows = []
    for opposite in range(dim + 1):
        corners = [corner for corner in range(dim + 1) if corner != opposite]
        middles = [dim + 1 + _EDGES[dim].index((corners[a], corners[b])) for a, b in _EDGES[dim - 1]]
        rows.append(corners + middles)
    return np.array(rows)

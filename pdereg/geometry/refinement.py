"""Uniform refinement whose nodes, cells, and their order do not depend on the number of ranks.

DOLFINx's own refinement breaks ties between edges by their parallel numbering.
"""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from pdereg.base.arrays import Floats, Integers
from pdereg.geometry import distribution
from pdereg.geometry.lineage import Lineage, record_lineage
from pdereg.geometry.pieces import Piece, Roll, join_pieces
from pdereg.geometry.simplices import refuse_too_many

# A simplex's points are its corners, then the middles of these edges: the order of a quadratic element.
_EDGES: dict[int, list[tuple[int, int]]] = {
    1: [(0, 1)],
    2: [(1, 2), (0, 2), (0, 1)],
    3: [(2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)],
}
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
    mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None, times: int = 1
) -> distribution.TaggedMesh:
    """Halve every edge, `times` times. The k children of cell i are numbered k·i to k·i + k − 1. Collective."""
    comm = mesh.comm
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_global
    children = 2 ** (dim * times)
    refuse_too_many(
        count * children, f"Refining {count:,} cells", "Keep this mesh, or use more ranks.", comm.size
    )
    piece = distribution.piece_of(mesh)
    facets, values = _tagged_sides(mesh, piece, facet_tags)
    coarsest = mesh, cell_tags, facet_tags
    # Old nodes keep their rows, and each level adds those between them.
    ends = np.tile(np.arange(len(piece.nodes), dtype=np.int32)[:, None], 2)
    depths = np.zeros(len(ends), dtype=np.int8)
    for _ in range(times):
        piece, facets, between = _halved(comm, piece, facets)
        ends, depths = np.vstack([ends, between], dtype=np.int32), np.pad(depths + 1, (0, len(between)))
    fine = join_pieces(comm, piece)

    if cell_tags is not None:
        inherited = np.repeat(distribution.owned_cell_tags(mesh, cell_tags), children)
        cell_tags = distribution.tag_cells(fine, inherited)
    if facet_tags is not None:
        inherited = np.repeat(values, children // 2**times)
        facet_tags = distribution.tag_simplices(fine, piece.node_numbers[facets], inherited)
    numbers = piece.node_numbers

    def ancestry(wanted: Integers) -> tuple[Integers, Integers]:
        order = np.argsort(numbers)
        rows = order[np.searchsorted(numbers[order], wanted)]
        return depths[rows], numbers[ends[rows]]

    def coarser() -> distribution.TaggedMesh:
        return coarsest if times == 1 else refine_mesh(*coarsest, times - 1)

    record_lineage(fine, Lineage(coarser, ancestry, times, (cell_tags, facet_tags)))
    return fine, cell_tags, facet_tags


def _tagged_sides(mesh: Mesh, piece: Piece, tags: MeshTags | None) -> tuple[Integers, Integers]:
    """The piece's tagged facets (k, dim), as rows of its nodes, and their tags (k,). Collective."""
    dim = mesh.topology.dim
    if tags is None:
        return np.empty((0, dim), dtype=np.int32), np.empty(0, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim - 1)
    sides = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: len(piece.cells)]
    _, first, tagged = np.intersect1d(sides, tags.indices, return_indices=True)
    cells, numbers = np.divmod(first, dim + 1)
    on_facet = np.arange(dim + 1) != distribution.corner_opposite(numbers, dim)[:, None]
    return piece.cells[cells][on_facet].reshape(-1, dim), tags.values[tagged]


def _halved(comm: MPI.Comm, piece: Piece, facets: Integers) -> tuple[Piece, Integers, Integers]:
    """The children of the piece's cells and of some of its `facets`, and the ends (k, 2) of new nodes. Collective."""
    dim = piece.cells.shape[1] - 1
    count = len(piece.nodes)
    edges, middles = np.unique(_edge_keys(piece.cells, count), return_inverse=True)
    # Each new node lies midway between two old ones, which are the same for a corner.
    ends = np.vstack([np.tile(np.arange(count)[:, None], 2), np.column_stack(np.divmod(edges, count))])
    nodes = (piece.nodes[ends[:, 0]] + piece.nodes[ends[:, 1]]) / 2
    most = comm.allreduce(int(piece.node_numbers.max(initial=0)), op=MPI.MAX)
    node_numbers = Roll(comm, _edge_keys(piece.node_numbers[ends], most + 1)[:, 0]).places()

    points = np.hstack([piece.cells, count + middles.reshape(-1, len(_EDGES[dim]))]).astype(np.int32)
    cells = _children(nodes, points, dim).reshape(-1, dim + 1)
    cell_numbers = (piece.cell_numbers[:, None] * 2**dim + np.arange(2**dim)).ravel()
    if dim > 1:  # the end of a segment stays as it is
        facet_points = np.hstack([facets, count + np.searchsorted(edges, _edge_keys(facets, count))])
        facets = facet_points[:, _CHILDREN[dim - 1]].reshape(-1, dim)
    return Piece(nodes, cells, node_numbers, cell_numbers), facets, ends[count:]


def _edge_keys(simplices: Integers, num_nodes: int) -> Integers:
    """One integer for each edge of each simplex, (m, edges), whichever end comes first."""
    first, second = (simplices[:, end] for end in np.transpose(_EDGES[simplices.shape[1] - 1]))
    return np.minimum(first, second).astype(np.int64) * num_nodes + np.maximum(first, second)


def _children(nodes: Floats, points: Integers, dim: int) -> Integers:
    """The corners (m, children, dim + 1) of each cell's children."""
    outer = points[:, _CHILDREN[dim]]
    if dim < 3:
        return outer
    lengths = np.linalg.norm(nodes[points[:, _DIAGONALS[:, 0]]] - nodes[points[:, _DIAGONALS[:, 1]]], axis=2)
    # The shortest diagonal keeps the quality. Rounding must not decide a tie.
    shortest = (lengths <= 1.000001 * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
    inner = points[np.arange(len(points))[:, None, None], _AROUND_DIAGONAL[shortest]]
    return np.concatenate([outer, inner], axis=1)

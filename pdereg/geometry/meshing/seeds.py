"""Coarse meshes that become the wanted one when their edges are halved, which is far quicker than gmsh."""

from collections.abc import Callable

import numpy as np

from pdereg.geometry.meshing.edits import NEGLIGIBLE
from pdereg.geometry.meshing.filling import filled
from pdereg.geometry.meshing.remeshing import remeshed_closely, remeshed_exactly
from pdereg.geometry.meshing.sizing import CELL_DENSITY, NODE_DENSITY, Size
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.simplices import MeshArrays, Seed, longest_edges, measures

_MOST_UNREFINED = {
    2: 52_000,
    3: 104_000,
}  # Nodes. gmsh's own cells are a little better, so defaults get those.
_FEWEST_NODES = 5_300  # Of a seed. gmsh makes these in under a second.
_STEEPEST = 0.47  # The slope of a size that gmsh still follows with good cells.
_NODES_FOR_A_HALVING = 11  # Short edges bring extra cells, which must stay a small share.
_POOR = {2: 0.29, 3: 0.053}  # A cell's measure, over that of the regular cell on its longest edge.
_POOR_SHARE = 4.7e-4


def coarse_seed(boundary: Skin, size: Size, mesh_at: Callable[[Size], MeshArrays | None]) -> Seed | None:
    """The coarsest seed of a mesh of this `size`, or None if refining would not give that mesh's like.

    `mesh_at` fills the boundary at a larger size, or returns None if the boundary would suffer by that.
    """
    for halvings in range(_most_halvings(boundary, size), 0, -1):
        mesh = mesh_at(size.times(2**halvings))
        if mesh is not None and _is_well_shaped(mesh, size):
            return Seed(mesh, halvings)
    return None


def seed_within(boundary: Skin, size: Size) -> Seed:
    """Cells that fill a plain boundary exactly, or that cover one with much detail finer than the size."""

    def mesh_at(coarse: Size) -> MeshArrays | None:
        outline = coarse_boundary(boundary, size, coarse)
        return None if outline is None else filled(outline, coarse)

    return coarse_seed(boundary, size, mesh_at) or Seed(filled(remeshed_closely(boundary, size), size))


def coarse_boundary(boundary: Skin, size: Size, coarse: Size) -> Skin | None:
    """The same shape with edges of the `coarse` size, or None if it has too much detail for that."""
    ratios = boundary.lengths / size(boundary.middles)
    coarse_ratios = boundary.lengths / coarse(boundary.middles)
    if ((coarse_ratios < NEGLIGIBLE) & (ratios >= NEGLIGIBLE)).any():
        return None  # A side that must stay would be merged away.
    return remeshed_exactly(boundary, coarse, _node_count(boundary, coarse) / _NODES_FOR_A_HALVING)


def _node_count(boundary: Skin, size: Size) -> float:
    return NODE_DENSITY[boundary.dim] * size.scaled_measure


def _most_halvings(boundary: Skin, size: Size) -> int:
    """A seed must not be tiny. Its size is steeper than the wanted one, by the factor that it is larger."""
    nodes = _node_count(boundary, size)
    if nodes <= _MOST_UNREFINED[boundary.dim]:
        return 0
    factor = (nodes / _FEWEST_NODES) ** (1 / boundary.dim)
    if size.slope:
        factor = min(factor, _STEEPEST / size.slope)
    return int(np.log2(max(factor, 1)))


def _is_well_shaped(mesh: MeshArrays, size: Size) -> bool:
    """Children are as flat as their parents, so parts of the domain that are thinner than a cell rule a seed out."""
    nodes = size.frame.to_unit(mesh.nodes)
    dim = nodes.shape[1]
    shapes = CELL_DENSITY[dim] * measures(nodes, mesh.cells) / longest_edges(nodes, mesh.cells) ** dim
    return bool(np.mean(shapes < _POOR[dim]) <= _POOR_SHARE)

"""Where a mesh came from. A box and a refined mesh have coarser levels, which spare a fit much work."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from dolfinx.mesh import Mesh, MeshTags

from pdereg.base.arrays import Integers
from pdereg.geometry.distribution import TaggedMesh

_FEWEST_NODES = 2000  # a smaller mesh would only keep its parent's communicators busy


@dataclass(frozen=True, eq=False)
class Lineage:
    """Nodes are known by their `input_global_indices`.

    Attributes:
        coarser: Makes the mesh with edges twice as long. Collective.
        ancestry: For some of this rank's nodes (n,): how many coarser levels have each (n,), and the two nodes
            (n, 2) of the next level that it lies between.
        levels: How many coarser levels the `ancestry` knows.
        tags: The mesh's own tags of cells and facets, which the coarser one's stand for.
    """

    coarser: Callable[[], TaggedMesh]
    ancestry: Callable[[Integers], tuple[Integers, Integers]]
    levels: int
    tags: tuple[MeshTags | None, MeshTags | None] = (None, None)


_KNOWN: WeakKeyDictionary[Mesh, Lineage] = WeakKeyDictionary()


def record_lineage(mesh: Mesh, lineage: Lineage) -> None:
    if mesh.topology.index_map(0).size_global >= _FEWEST_NODES:
        _KNOWN[mesh] = lineage


def lineage_of(mesh: Mesh) -> Lineage | None:
    return _KNOWN.get(mesh)

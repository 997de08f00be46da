"""The region of space that a field lives on, with its mesh."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Booleans, Floats, Integers, listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, from_root, on_root, total
from pdereg.base.rows import Sharing
from pdereg.geometry.cell_kinds import CELL_KINDS, CellKind
from pdereg.geometry.checks import checked_snap, checked_tag_names
from pdereg.geometry.distribution import gather_mesh, owned_cells
from pdereg.geometry.geography import Geography, declared_crs, is_globe_mesh
from pdereg.geometry.lineage import lineage_of
from pdereg.geometry.locate import Locator
from pdereg.geometry.proportions import Proportions
from pdereg.geometry.refinement import refine_mesh
from pdereg.geometry.simplices import MARGIN_TAG, measures
from pdereg.geometry.sphere import RADIUS

_MOST_MOVED = 0.005
_COARSER: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class MeshedDomain:
    """All that the layers below `pdereg.Domain` know of a domain.

    Attributes:
        mesh: The DOLFINx mesh, distributed over `comm`.
        dim: The number of coordinates, 2 or 3.
        cell_dim: 1 for segments, 2 for triangles, 3 for tetrahedra.
        cell_tags, facet_tags: DOLFINx `MeshTags`, or None.
        tag_names: The (entity dimension, integer tag) of each named group.
        num_nodes, num_cells: Counts over all ranks.
        crs: The coordinate system, as a `pyproj.CRS`, or None.
        snap: How far a point may lie from a network or a surface. None is 0.3 of the nearest cell's longest edge.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        tag_names: Mapping[str, tuple[int, int]] | None = None,
        crs: Any = None,
        snap: float | None = None,
    ) -> None:
        """Wrap a DOLFINx mesh of straight segments, triangles or tetrahedra in float64. Collective."""
        _require_supported(mesh)
        self.mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.dim: int = mesh.geometry.dim
        self.cell_dim: int = mesh.topology.dim
        self.cell_tags = _checked_tags(cell_tags, "cell_tags", mesh, self.cell_dim)
        self.facet_tags = _checked_tags(facet_tags, "facet_tags", mesh, self.cell_dim - 1)
        self.tag_names = checked_tag_names(tag_names)
        self.snap = checked_snap(snap, self.dim, self.cell_dim)
        self.num_nodes: int = mesh.topology.index_map(0).size_global
        self.num_cells: int = mesh.topology.index_map(self.cell_dim).size_global
        self.crs = from_root(self.comm, lambda: declared_crs(crs))
        self.geography = _geography_of(self)

    @cached_property
    def measure(self) -> float:
        """The length, the area or the volume. Collective on first use."""
        return total(self.comm, measures(self.mesh.geometry.x[:, : self.dim], owned_cells(self.mesh)).sum())

    @property
    def bounds(self) -> Floats:
        """The lower and upper corners (2, dim) of the bounding box. Collective on first use."""
        return self._bounds.copy()

    @cached_property
    def _bounds(self) -> Floats:
        nodes = self.mesh.geometry.x[:, : self.dim]
        lower = total(self.comm, nodes.min(axis=0, initial=np.inf), MPI.MIN)
        return np.array([lower, total(self.comm, nodes.max(axis=0, initial=-np.inf), MPI.MAX)])

    @cached_property
    def proportions(self) -> Proportions:
        """How far the domain and its cells are from round. Collective on first use."""
        return Proportions.of(self.mesh, self.measure)

    @cached_property
    def locator(self) -> Locator:
        """Finds the cells that hold points. Collective on first use."""
        return Locator(self.mesh, self.snap)

    def contains(self, points: Any) -> Booleans:
        """Whether each of rank 0's (n, dim) points is in the domain: (n,) on every rank. Collective."""
        points = on_root(self.comm, lambda: self.geography.located(points, self.dim, "points"))
        sharing = Sharing(self.comm, 0 if points is None else len(points), distributed=False)
        return sharing.give(self.locator.locate(sharing.take(points)).found)

    def tagged(self, tag: int | str, dim: int) -> Integers:
        """This rank's cells or facets (by `dim`), ghosts included, with a tag or a tag's name. Collective."""
        agreed(self.comm, tag=tag, dim=dim)
        if dim not in (self.cell_dim, self.cell_dim - 1):
            raise InputError(
                f"dim must be {self.cell_dim} for cells or {self.cell_dim - 1} for facets; got {dim!r}."
            )
        entity, tags = ("cell", self.cell_tags) if dim == self.cell_dim else ("facet", self.facet_tags)
        if tags is None:
            raise InputError(
                f"No {entity} has the tag {tag!r}, because the domain has no {entity} tags. "
                "Read a mesh file that has them, or pass them to Domain.from_arrays."
            )
        named = {name: value for name, (of_dim, value) in self.tag_names.items() if of_dim == dim}
        value = named.get(tag) if isinstance(tag, str) else tag
        found = tags.indices[tags.values == value] if isinstance(value, Integral) else tags.indices[:0]
        if not anywhere(self.comm, len(found)):
            names = {value: f"{value} ({name!r})" for name, value in named.items()}
            present = np.unique(np.concatenate(self.comm.allgather(np.unique(tags.values))))
            known = listing([names.get(value, value) for value in present.tolist()], most=20)
            raise InputError(f"No {entity} has the tag {tag!r}. The {entity} tags are: {known or 'none'}.")
        return found

    def refine(self) -> Self:
        """A new domain with every edge halved and the tags kept. Collective.

        Cell i becomes cells k·i to k·i + k − 1, where k is 2 for segments, 4 for triangles and 8 for tetrahedra.
        """
        mesh, *tags = refine_mesh(self.mesh, self.cell_tags, self.facet_tags)
        if self.geography.is_globe:
            mesh.geometry.x[:] *= RADIUS / np.linalg.norm(mesh.geometry.x, axis=1, keepdims=True)
        return type(self)(mesh, *tags, tag_names=self.tag_names, crs=self.crs, snap=self.snap)

    def to_arrays(self) -> dict[str, Any] | None:
        """The keyword arguments of `from_arrays` that rebuild this domain, on rank 0. Collective.

        Other ranks get None. Cells are in their original order, and nodes in the order of
        `mesh.geometry.input_global_indices`. Tags that the domain lacks are None. `crs` and `snap` are there if
        it has them.
        """
        arrays = gather_mesh(self.mesh, self.cell_tags, self.facet_tags)
        if arrays is None:
            return None
        found = vars(arrays) | {"tag_names": dict(self.tag_names), "crs": self.crs, "snap": self.snap}
        return {
            name: value for name, value in found.items() if value is not None or name not in ("crs", "snap")
        }


def _geography_of(domain: MeshedDomain) -> Geography:
    """Collective."""
    if domain.crs is not None and domain.crs.is_projected:
        return Geography(domain.crs)
    nodes = domain.mesh.geometry.x[:, : domain.dim]
    if not anywhere(domain.comm, not is_globe_mesh(domain.crs, nodes, domain.cell_dim)):
        return Geography(domain.crs, is_globe=True)
    return Geography(domain.crs, middle=float(domain.bounds[:, 0].mean()))


def coarser_domain[D: MeshedDomain](domain: D) -> D | None:
    """The same domain with edges twice as long, if the mesh's lineage has it. Collective on first use."""
    if domain not in _COARSER:
        _COARSER[domain] = None
        lineage = lineage_of(domain.mesh)
        tags = (domain.cell_tags, domain.facet_tags)
        if lineage and all(own is known for own, known in zip(tags, lineage.tags, strict=True)):
            coarse = type(domain)(
                *lineage.coarser(), tag_names=domain.tag_names, crs=domain.crs, snap=domain.snap
            )
            # The nodes may have been moved since.
            slack = _MOST_MOVED * np.ptp(domain.bounds, axis=0)
            is_alike = abs(coarse.measure / domain.measure - 1) < _MOST_MOVED
            _COARSER[domain] = (
                coarse if is_alike and (abs(coarse.bounds - domain.bounds) <= slack).all() else None
            )
    return _COARSER[domain]


def term_dim(domain: MeshedDomain) -> int:
    """The number of components of a vector, and of coordinates that a user's function gets: 2 on the globe."""
    return 2 if domain.geography.is_globe else domain.dim


def cell_kind(domain: MeshedDomain) -> CellKind:
    return CELL_KINDS[domain.cell_dim]


def map_cells(domain: MeshedDomain) -> Booleans:
    """Which of the cells that this rank owns are part of the map, and not of a margin. Not collective."""
    shown = np.ones(domain.mesh.topology.index_map(domain.cell_dim).size_local, dtype=bool)
    if MARGIN_TAG in domain.tag_names and domain.cell_tags is not None:
        margin = domain.cell_tags.find(domain.tag_names[MARGIN_TAG][1])
        shown[margin[margin < len(shown)]] = False
    return shown


def shape_name(domain: MeshedDomain) -> str:
    return {1: "network", 2: "surface", 3: "solid"}[domain.cell_dim]


def describe(domain: MeshedDomain) -> str:
    """Such as '2D, 121 nodes, 200 triangles'."""
    where = f"{shape_name(domain)} in {domain.dim}D" if domain.dim > domain.cell_dim else f"{domain.dim}D"
    parts = [
        "the globe" if domain.geography.is_globe else where,
        f"{domain.num_nodes:,} nodes",
        f"{domain.num_cells:,} {cell_kind(domain).plural}",
    ]
    if names := [name for name in domain.tag_names if name != MARGIN_TAG]:
        parts.append(f"tags {listing(names)}")
    if domain.snap is not None:
        parts.append(f"points snap within {domain.snap:.3g}")
    return ", ".join(parts)


def domain_lines(geography: Geography, domain: MeshedDomain, more: str = "") -> list[tuple[str, str]]:
    """Labels and texts for a summary."""
    system = [] if geography.crs is None else [("CRS", geography.description)]
    return [("Domain", describe(domain) + more), *system]


def _require_supported(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a DOLFINx mesh; got {type(mesh).__name__}. "
            "For other input use Domain.from_arrays, Domain.from_polygon or Domain.read."
        )
    shapes = [shape.name for shape in mesh.topology.entity_types[-1]]
    if shapes not in [[kind.name] for kind in CELL_KINDS.values()]:
        raise InputError(f"mesh has {' and '.join(shapes)} cells. Mesh it with triangles or tetrahedra.")
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise InputError(f"mesh has curved cells of degree {degree}. Use straight cells, of degree 1.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"mesh has {mesh.geometry.x.dtype} coordinates. Create it with dtype=np.float64.")


def _checked_tags(tags: Any, name: str, mesh: Mesh, dim: int) -> MeshTags | None:
    if tags is None:
        return None
    if not isinstance(tags, MeshTags):
        raise InputError(f"{name} must be DOLFINx MeshTags or None; got {type(tags).__name__}.")
    if tags.dim != dim:
        raise InputError(f"{name} must mark entities of dimension {dim}, but marks dimension {tags.dim}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"{name} belongs to another mesh. Create the tags on this one.")
    return tags

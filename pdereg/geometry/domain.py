"""The region of space that a field lives on, with its mesh."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats, Integers, listing
from pdereg.base.errors import InputError, warn
from pdereg.base.parallel import anywhere, on_root, total
from pdereg.geometry.checks import checked_mesh, checked_tag_names
from pdereg.geometry.distribution import gather_mesh, owned_cells, scatter_mesh
from pdereg.geometry.locate import Locator
from pdereg.geometry.meshing.box import box_mesh
from pdereg.geometry.meshing.mesh_files import read_mesh, surface_arrays
from pdereg.geometry.refinement import refine_mesh
from pdereg.geometry.simplices import MeshArrays, measures

type MeshSize = float | Callable[[Floats], Any] | None


class Domain:
    """A plane region, a curved surface or a solid, meshed with triangles or tetrahedra.

    The constructors are collective. They use the arguments of rank 0; other ranks pass the same or None.

    Attributes:
        mesh: The DOLFINx mesh, distributed over `comm`.
        dim: The number of coordinates, 2 or 3.
        cell_dim: 2 for triangles, 3 for tetrahedra.
        cell_tags, facet_tags: DOLFINx `MeshTags`, or None.
        tag_names: The (entity dimension, integer tag) of each named group.
        num_nodes, num_cells: Counts over all ranks.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        tag_names: Mapping[str, tuple[int, int]] | None = None,
    ) -> None:
        """Wrap a DOLFINx mesh of straight triangles or tetrahedra in float64."""
        _require_supported(mesh)
        self.mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.dim: int = mesh.geometry.dim
        self.cell_dim: int = mesh.topology.dim
        self.cell_tags = _checked_tags(cell_tags, "cell_tags", mesh, self.cell_dim)
        self.facet_tags = _checked_tags(facet_tags, "facet_tags", mesh, self.cell_dim - 1)
        self.tag_names = checked_tag_names(tag_names)
        self.num_nodes: int = mesh.topology.index_map(0).size_global
        self.num_cells: int = mesh.topology.index_map(self.cell_dim).size_global

    @classmethod
    def from_arrays(
        cls,
        nodes: Any,
        cells: Any,
        *,
        cell_tags: Any = None,
        facets: Any = None,
        facet_tags: Any = None,
        tag_names: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """A domain from its nodes and cells. `mesh.topology.original_cell_index` is the row in `cells`.

        Args:
            nodes: (n, 2) or (n, 3) coordinates. Unused nodes and a constant z column are dropped.
            cells: (m, 3) triangles or (m, 4) tetrahedra, as rows of `nodes` counted from 0 or from 1.
            cell_tags: (m,) integers, negative for a cell without a tag.
            facets: (k, 2) edges of the triangles or (k, 3) faces of the tetrahedra, to be tagged.
            facet_tags: (k,) integers.
            tag_names: The (entity dimension, integer tag) of each name.
        """
        return cls._build(comm, lambda: MeshArrays(nodes, cells, cell_tags, facets, facet_tags, tag_names))

    @classmethod
    def box(cls, lower: Any, upper: Any, cells: Any, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Self:
        """A rectangle or a box between two corners, built in parallel.

        `cells` is the number of steps along every axis, or one number for each axis.
        """
        return cls(box_mesh(comm, lower, upper, cells))

    @classmethod
    def from_polygon(cls, shape: Any, h: MeshSize = None, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Self:
        """Triangles on a polygon, which may have holes and several parts.

        A plain polygon is tiled exactly. One with much detail finer than `h`, such as a coast, is
        simplified outwards only, so the mesh still holds all of it.

        Args:
            shape: A shapely geometry, a GeoJSON path or dict, an object with `__geo_interface__`, a list of
                those, or a (k, 2) ring of points. Several features are united.
            h: The typical edge length, or a function from (n, 2) points to (n,) lengths. The default gives
                about 1,500 nodes.
        """

        def make() -> MeshArrays:
            from pdereg.geometry.meshing.polygons import mesh_polygon

            return mesh_polygon(shape, h)

        return cls._build(comm, make)

    @classmethod
    def from_surface(
        cls, nodes: Any, triangles: Any = None, h: MeshSize = None, *, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """Tetrahedra inside a closed surface, which may have cavities and several parts.

        A surface with much detail finer than `h` is coarsened outwards only, so the mesh still holds all of
        the solid. Any other is filled exactly.

        Args:
            nodes: (n, 3) coordinates, or the path of a file of triangles, such as STL or PLY.
            triangles: (m, 3) rows of `nodes`, in any orientation. Left out with a path.
            h: The typical edge length, or a function from (n, 3) points to (n,) lengths. The default gives
                about 10,000 nodes.
        """

        def make() -> MeshArrays:
            from pdereg.geometry.meshing.surfaces import mesh_surface

            return mesh_surface(*surface_arrays(nodes, triangles), h)

        return cls._build(comm, make)

    @classmethod
    def around(
        cls, points: Any, margin: float | None = None, h: MeshSize = None, *, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """A convex domain for data that come with no boundary.

        Args:
            points: (n, 2) or (n, 3) sites.
            margin: The length by which their convex hull is grown. The default is their mean spacing, kept
                between 5% and 20% of their extent.
            h: The typical edge length, or a function from (n, d) points to (n,) lengths. The default gives
                about one node for each site: from 1,500 to 50,000 in 2D, and from 10,000 to 100,000 in 3D.
        """

        def make() -> MeshArrays:
            from pdereg.geometry.meshing.hulls import mesh_around

            return mesh_around(points, margin, h)

        return cls._build(comm, make)

    @classmethod
    def read(cls, path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Self:
        """The mesh in a gmsh, XDMF or VTK file, with its tags, or the surface in an STL, PLY or OBJ file."""
        notes: list[str] = []
        domain = cls._build(comm, lambda: read_mesh(path, notes))
        for note in comm.bcast(notes):
            warn(note)
        return domain

    @classmethod
    def _build(cls, comm: MPI.Comm, make: Callable[[], MeshArrays]) -> Self:
        arrays = on_root(comm, lambda: checked_mesh(make()))
        return cls(*scatter_mesh(comm, arrays), tag_names=comm.bcast(arrays and arrays.tag_names))

    @cached_property
    def measure(self) -> float:
        """The area or the volume. Collective on first use."""
        return total(self.comm, measures(self.mesh.geometry.x[:, : self.dim], owned_cells(self.mesh)).sum())

    @cached_property
    def bounds(self) -> Floats:
        """The lower and upper corners (2, dim) of the bounding box. Collective on first use."""
        nodes = self.mesh.geometry.x[:, : self.dim]
        lower = total(self.comm, nodes.min(axis=0, initial=np.inf), MPI.MIN)
        return np.array([lower, total(self.comm, nodes.max(axis=0, initial=-np.inf), MPI.MAX)])

    @cached_property
    def locator(self) -> Locator:
        """Finds the cells that hold points. Collective on first use."""
        return Locator(self.mesh)

    def contains(self, points: Any) -> Booleans:
        """Whether each of rank 0's (n, dim) points is in the domain: (n,) on every rank. Collective."""
        return self.locator.contains(points)

    def tagged(self, tag: int | str, dim: int) -> Integers:
        """This rank's cells or facets (by `dim`), ghosts included, with a tag or a tag's name. Collective."""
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

        Cell i becomes cells k·i to k·i + k − 1, where k is 4 for triangles and 8 for tetrahedra.
        """
        return type(self)(*refine_mesh(self.mesh, self.cell_tags, self.facet_tags), tag_names=self.tag_names)

    def to_arrays(self) -> dict[str, Any] | None:
        """The keyword arguments of `from_arrays` that rebuild this domain, on rank 0. Collective.

        Other ranks get None. Cells are in their original order, and nodes in the order of
        `mesh.geometry.input_global_indices`. Tags that the domain lacks are None.
        """
        arrays = gather_mesh(self.mesh, self.cell_tags, self.facet_tags)
        return None if arrays is None else vars(arrays) | {"tag_names": dict(self.tag_names)}

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw the mesh, as `Fit.plot` does: a matplotlib Figure on rank 0, else None. Collective."""
        from pdereg.plotting.pictures import plot_domain

        return plot_domain(self, path, options)

    def __repr__(self) -> str:
        kind = "surface in 3D" if self.dim > self.cell_dim else f"{self.dim}D"
        cells = "triangles" if self.cell_dim == 2 else "tetrahedra"
        names = f", tags {listing(list(self.tag_names))}" if self.tag_names else ""
        return f"<Domain: {kind}, {self.num_nodes:,} nodes, {self.num_cells:,} {cells}{names}>"


def _require_supported(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a DOLFINx mesh; got {type(mesh).__name__}. "
            "For other input use Domain.from_arrays, Domain.from_polygon or Domain.read."
        )
    shapes = [shape.name for shape in mesh.topology.entity_types[-1]]
    if shapes not in (["triangle"], ["tetrahedron"]):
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

"""The domain that users hold: the ways to make one, and its picture."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Self

from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import held_back, warn
from pdereg.base.parallel import on_root
from pdereg.geometry.checks import checked_mesh
from pdereg.geometry.distribution import scatter_mesh
from pdereg.geometry.meshed import MeshedDomain, describe
from pdereg.geometry.meshing.box import box_mesh
from pdereg.geometry.meshing.mesh_files import read_mesh, surface_arrays
from pdereg.geometry.meshing.shared_reading import read_in_shares
from pdereg.geometry.refinement import refine_mesh
from pdereg.geometry.seams import warn_of_seams
from pdereg.geometry.simplices import MeshArrays, Seed

type Lengths = float | Sequence[float] | Floats
type MeshSize = Lengths | Callable[[Floats], Any] | None


class _InterruptedError(Exception):
    """Ctrl-C on rank 0, on its way to the others."""


class Domain(MeshedDomain):
    """A plane region, a curved surface or a solid, meshed with triangles or tetrahedra.

    The constructors are collective. They use the arguments of rank 0; other ranks pass the same or None.
    The figures and the operations are those of `MeshedDomain`.
    """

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
        arrays = MeshArrays(
            nodes, cells, cell_tags=cell_tags, facets=facets, facet_tags=facet_tags, tag_names=tag_names
        )

        def make() -> Seed:
            mesh = checked_mesh(arrays)
            warn_of_seams(mesh)
            return Seed(mesh)

        return cls._build(comm, make, is_checked=True)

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
            h: The typical edge length, one for each axis, or a function from (n, 2) points to (n,) lengths.
                The default gives about 1,500 nodes.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.polygons import mesh_polygon

            return mesh_polygon(shape, h)

        return cls._build(comm, make)

    @classmethod
    def from_surface(
        cls, nodes: Any, triangles: Any = None, h: MeshSize = None, *, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """Tetrahedra inside a closed surface, which may have cavities and several parts.

        A surface with much detail finer than `h` is coarsened outwards only, so the mesh still holds all of
        the solid. Any other is filled exactly. Doubled triangles and small holes are repaired, with a warning.

        Args:
            nodes: (n, 3) coordinates, or the path of a file of triangles, such as STL or PLY.
            triangles: (m, 3) rows of `nodes`, in any orientation. Left out with a path.
            h: The typical edge length, one for each axis, or a function from (n, 3) points to (n,) lengths.
                The default gives about 10,000 nodes.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.surfaces import mesh_surface

            return mesh_surface(*surface_arrays(nodes, triangles), h)

        return cls._build(comm, make)

    @classmethod
    def around(
        cls,
        points: Any,
        margin: Lengths | None = None,
        h: MeshSize = None,
        *,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """A convex domain for data that come with no boundary.

        A thin cloud gets layers of flat cells. If it is tilted, the axes of `margin` and `h` turn with it.

        Args:
            points: (n, 2) or (n, 3) sites.
            margin: The length by which their convex hull is grown, or one for each axis. The default is their
                mean spacing, kept between 5% and 20% of their extent (along each axis, for a thin cloud).
            h: The typical edge length, one for each axis, or a function from (n, d) points to (n,) lengths.
                The default gives about one node for each site: from 1,500 to 50,000 in 2D, and from 10,000
                to 100,000 in 3D.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.clouds import mesh_around

            return mesh_around(points, margin, h)

        return cls._build(comm, make)

    @classmethod
    def graded(
        cls, points: Any, nodes: int | None = None, *, flatness: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """The domain of `autofit`: fine where the (n, d) `points` are, and coarse in a wide margin around them.

        The margin keeps the boundary from distorting a field with a range, and pictures leave it out. Points that
        lie all round a sphere get its surface.

        Args:
            nodes: About how many lie among the points. The default grows with the number of sites.
            flatness: For a thin cloud. Its cells have the cloud's own proportions at 1, and are round at 0.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.graded import mesh_graded

            return Seed(mesh_graded(points, nodes, flatness))

        return cls._build(comm, make)

    @classmethod
    def read(cls, path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Self:
        """The mesh in a file, with its tags: gmsh, XDMF, VTK, Abaqus, Exodus, Medit and more; or an STL, PLY or OBJ.

        Other shapes of cell are split into triangles or tetrahedra, and curved cells are made straight, with a
        warning. All ranks read a big XDMF file together.
        """
        if (mesh := read_in_shares(comm, path)) is not None:
            return cls(*mesh)
        return cls._build(comm, lambda: Seed(read_mesh(path)), is_checked=True)

    @classmethod
    def _build(cls, comm: MPI.Comm, make: Callable[[], Seed], is_checked: bool = False) -> Self:
        """Run `make` on rank 0, give its warnings to all ranks, and spread and refine its mesh."""

        def checked() -> Seed:
            try:
                seed = make()
                return seed if is_checked else Seed(checked_mesh(seed.mesh), seed.halvings)
            except KeyboardInterrupt:  # The other ranks wait in MPI, where only an error reaches them.
                raise _InterruptedError from None

        try:
            with held_back() as notes:
                seed = on_root(comm, checked)
        except _InterruptedError:
            raise KeyboardInterrupt from None
        tag_names, halvings, notes = comm.bcast(seed and (seed.mesh.tag_names, seed.halvings, notes))
        for note in notes:
            warn(note)
        mesh = scatter_mesh(comm, seed.mesh if seed else None)
        return cls(*(refine_mesh(*mesh, halvings) if halvings else mesh), tag_names=tag_names)

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw the mesh, as `Fit.plot` does: a matplotlib Figure on rank 0, else None. Collective."""
        from pdereg.plotting.pictures import plot_domain

        return plot_domain(self, path, options)

    def __repr__(self) -> str:
        return f"<Domain: {describe(self)}>"

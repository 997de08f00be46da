"""The domain that users hold: the ways to make one, and its picture."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from pdereg.base import html
from pdereg.base.parallel import from_root, on_root
from pdereg.base.systems import WGS84, Places, converted
from pdereg.geometry.checks import checked_mesh
from pdereg.geometry.distribution import scatter_mesh
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain, describe, domain_lines
from pdereg.geometry.meshing.box import box_mesh
from pdereg.geometry.meshing.mesh_files import read_mesh, surface_arrays
from pdereg.geometry.meshing.shared_reading import read_in_shares
from pdereg.geometry.refinement import refine_mesh
from pdereg.geometry.seams import warn_of_seams
from pdereg.geometry.simplices import MeshArrays, Seed
from pdereg.io.domain_sources import Lengths, MeshSize, globe_seed, placed, sizes_on
from pdereg.io.pickling import packed_domain, unpacked_domain
from pdereg.tables.sidecars import read_sidecar


class _InterruptedError(Exception):
    """Ctrl-C on rank 0, on its way to the others."""


class Domain(MeshedDomain):
    """A network, a plane region, a curved surface or a solid, meshed with segments, triangles or tetrahedra.

    The constructors are collective. They use the arguments of rank 0; other ranks pass the same or None.
    The figures and the operations are those of `MeshedDomain`.

    A domain has the coordinate system of its source. `crs=`, in any form that pyproj reads, says which that is, or
    converts a source that has one. Degrees are projected, with a degree of latitude as the unit of length.
    `crs="local"` makes that unit the metre.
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
        crs: Any = None,
        snap: float | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """A domain from its nodes and cells. `mesh.topology.original_cell_index` is the row in `cells`.

        Args:
            nodes: (n, 2) or (n, 3) coordinates. Unused nodes and a constant z column are dropped.
            cells: (m, 2) segments, (m, 3) triangles or (m, 4) tetrahedra, as rows of `nodes` counted from 0 or
                from 1. A segment runs from its first node to its second.
            cell_tags: (m,) integers, negative for a cell without a tag.
            facets: (k, 1) ends of segments, (k, 2) edges of triangles or (k, 3) faces of tetrahedra, to be tagged.
            facet_tags: (k,) integers.
            tag_names: The (entity dimension, integer tag) of each name.
            snap: How far a point may lie from a network or a surface.
        """
        arrays = MeshArrays(
            nodes,
            cells,
            cell_tags=cell_tags,
            facets=facets,
            facet_tags=facet_tags,
            tag_names=tag_names,
            snap=snap,
        )

        def make() -> Seed:
            points, geography = placed(nodes, "nodes", crs)
            mesh = checked_mesh(replace(arrays, nodes=points))
            warn_of_seams(mesh)
            return Seed(mesh, crs=geography.crs)

        return cls._build(comm, make, is_checked=True)

    @classmethod
    def box(
        cls, lower: Any, upper: Any, cells: Any, *, crs: Any = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """A rectangle or a box between two corners, built in parallel.

        `cells` is the number of steps along every axis, or one number for each axis.
        """
        return cls(box_mesh(comm, lower, upper, cells), crs=crs)._projected()

    @classmethod
    def from_polygon(
        cls, shape: Any, h: MeshSize = None, *, crs: Any = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """Triangles on a polygon, which may have holes and several parts.

        A plain polygon is tiled exactly. One with much detail finer than `h`, such as a coast, is
        simplified outwards only, so the mesh still holds all of it.

        Args:
            shape: A GIS file, a GeoDataFrame, a shapely geometry, a GeoJSON dict, a list of those, or a (k, 2)
                ring of points. Several features are united.
            h: The typical edge length, one for each axis, or a function from (n, 2) points to (n,) lengths.
                The default gives about 1,500 nodes.
        """

        def make() -> Seed:
            from pdereg.geometry.areas import placed_area
            from pdereg.geometry.meshing.polygons import mesh_polygon
            from pdereg.geometry.meshing.sizing import DEFAULT_NODES

            area, geography = placed_area(shape, "shape", crs)
            if geography.is_globe:
                return globe_seed(h, DEFAULT_NODES[2] * 360 * 180 / area.area, area)
            return mesh_polygon(area, sizes_on(geography, h))._replace(crs=geography.crs)

        return cls._build(comm, make)

    @classmethod
    def from_lines(
        cls,
        lines: Any,
        h: float | None = None,
        *,
        gap: float | None = None,
        snap: float | None = None,
        bridges: Any = False,
        crs: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """A network of streets or rivers, which join where they cross or touch, and keep their directions.

        The tag of each segment is the row of its line, so `Regions.from_tags` gives whole lines.

        Args:
            lines: A GIS file, a GeoDataFrame, shapely lines, a GeoJSON dict, or (k, 2) arrays of vertices.
            h: The longest segment. The default gives at least 2,000 nodes, and three to a typical line.
            gap: The end of a line joins any line within this distance. The default is 2% of the median line's
                length, and at most 0.5% of the network's extent.
            snap: A point within this distance counts as the nearest place on the network. The default is h/2.
            bridges: True if lines that cross without sharing a vertex do not meet, as in OpenStreetMap. Or the
                lines that meet others only at their own ends: a flag for each, or the name of a column.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.networks import mesh_lines

            return mesh_lines(lines, h, gap=gap, snap=snap, bridges=bridges, crs=crs)

        return cls._build(comm, make)

    @classmethod
    def globe(
        cls, h: float = 300.0, mask: Any = None, *, invert: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> Self:
        """The Earth as a sphere. Points are longitudes and latitudes, and vectors are east and north.

        Args:
            h: The typical edge length in km, which is also the unit of length in the PDE.
            mask: Where the field lives, such as the sea: polygons as for `from_polygon`, or a raster that is
                true there. The mesh follows its border, so the field cannot cross even a narrow isthmus.
            invert: The field lives where the mask is not, such as the sea around polygons of land.
        """

        def make() -> Seed:
            from pdereg.geometry.areas import masked_area
            from pdereg.geometry.meshing.globe import mesh_globe

            return Seed(mesh_globe(h, None if mask is None else masked_area(mask, invert)), crs=WGS84)

        return cls._build(comm, make)

    @classmethod
    def from_surface(
        cls,
        nodes: Any,
        triangles: Any = None,
        h: MeshSize = None,
        *,
        crs: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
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

            return mesh_surface(*surface_arrays(nodes, triangles), h)._replace(crs=crs)

        return cls._build(comm, make)

    @classmethod
    def around(
        cls,
        points: Any,
        margin: Lengths | None = None,
        h: MeshSize = None,
        *,
        crs: Any = None,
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
            from pdereg.geometry.meshing.clouds import mesh_around, usual_node_count

            sites, geography = placed(points, "points", crs, is_cloud=True)
            if geography.is_globe:
                return globe_seed(h, usual_node_count(len(sites), 2))
            return mesh_around(sites, margin, sizes_on(geography, h))._replace(crs=geography.crs)

        return cls._build(comm, make)

    @classmethod
    def graded(
        cls,
        points: Any,
        nodes: int | None = None,
        *,
        flatness: float = 1.0,
        crs: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """The domain of `autofit`: fine where the (n, d) `points` are, and coarse in a wide margin around them.

        The margin keeps the boundary from distorting a field with a range, and pictures leave it out. Points that
        lie all round a sphere get its surface.

        Args:
            nodes: About how many lie among the points. The default grows with the number of sites.
            flatness: For a thin cloud. Its cells have the cloud's own proportions at 1, and are round at 0.
        """

        def make() -> Seed:
            from pdereg.geometry.meshing.graded import mesh_graded, usual_nodes

            sites, geography = placed(points, "points", crs, is_cloud=True)
            if geography.is_globe:
                return globe_seed(None, nodes or usual_nodes(len(sites), 2))
            return Seed(mesh_graded(sites, nodes, flatness), crs=geography.crs)

        return cls._build(comm, make)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        crs: Any = None,
        snap: float | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """The mesh in a file, with its tags: gmsh, XDMF, VTK, Abaqus, Exodus, Medit and more; or an STL, PLY or OBJ.

        Other shapes of cell are split into triangles or tetrahedra, and curved cells are made straight, with a
        warning. All ranks read a big XDMF file together. `crs` defaults to that in a file such as mesh.vtu.prj.
        A file of lines alone gives a network. `snap` is as for `from_arrays`.
        """
        system = from_root(comm, lambda: read_sidecar(path) if crs is None else crs)
        if (mesh := read_in_shares(comm, path)) is not None:
            return cls(*mesh, crs=system, snap=comm.bcast(snap))._projected()
        return cls._build(
            comm, lambda: Seed(replace(read_mesh(path), snap=snap), crs=system), is_checked=True
        )._projected()

    @classmethod
    def _build(cls, comm: MPI.Comm, make: Callable[[], Seed], is_checked: bool = False) -> Self:
        """Run `make` on rank 0, and spread and refine its mesh."""

        def checked() -> Seed:
            try:
                seed = make()
                return seed if is_checked else seed._replace(mesh=checked_mesh(seed.mesh))
            except KeyboardInterrupt:  # The other ranks wait in MPI, where only an error reaches them.
                raise _InterruptedError from None

        try:
            seed = on_root(comm, checked)
        except _InterruptedError:
            raise KeyboardInterrupt from None
        tag_names, snap, halvings = comm.bcast(seed and (seed.mesh.tag_names, seed.mesh.snap, seed.halvings))
        mesh = scatter_mesh(comm, seed.mesh if seed else None)
        mesh = refine_mesh(*mesh, halvings) if halvings else mesh
        return cls(*mesh, tag_names=tag_names, crs=seed and seed.crs, snap=snap)

    def _projected(self) -> Self:
        """A new mesh in degrees, moved to the projection that suits its bounds."""
        if not self.geography.is_flat_in_degrees:
            return self
        west, south, east, north = self.bounds[:, :2].ravel()
        spread = np.stack(np.meshgrid(np.linspace(west, east, 21), np.linspace(south, north, 21)), axis=-1)
        crs = Geography.for_source(Places(spread.reshape(-1, 2)), self.crs).crs
        if crs.is_geographic:
            return self
        self.mesh.geometry.x[:] = converted(self.mesh.geometry.x, self.crs, crs)
        tags = (self.cell_tags, self.facet_tags)
        return type(self)(self.mesh, *tags, tag_names=self.tag_names, crs=crs, snap=self.snap)

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw the mesh, as `Fit.plot` does: a matplotlib Figure on rank 0, else None. Collective."""
        from pdereg.plotting.pictures import plot_domain

        return plot_domain(self, path, options)

    def _repr_html_(self) -> str:
        return html.block("Domain", html.facts(domain_lines(self.geography, self)))

    def __reduce__(self) -> tuple[Any, ...]:
        return unpacked_domain, (packed_domain(self), type(self))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), tag_names=dict(self.tag_names))
        return other

    def __deepcopy__(self, _: Any) -> Self:
        """Nothing changes a mesh, so copies share it, and terms in UFL go on matching it."""
        return self.__copy__()

    def __repr__(self) -> str:
        return f"<Domain: {describe(self)}>"

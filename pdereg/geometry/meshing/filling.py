"""Filling a boundary with triangles or tetrahedra, by gmsh."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.geometry.meshing.crossings import crossings
from pdereg.geometry.meshing.gmsh_session import gmsh_model
from pdereg.geometry.meshing.remeshing import subdivided
from pdereg.geometry.meshing.sizing import Size, on_lattice
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.simplices import MeshArrays, longest_edges, place

# Defaults are spelled out too, since a session of the user's may have changed them.
_OPTIONS = {
    "General.NumThreads": 1,  # Threads make the mesh vary from run to run.
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
    "Mesh.Algorithm": 6,  # Frontal-Delaunay
    "Mesh.Algorithm3D": 10,  # HXT
    "Mesh.ElementOrder": 1,
    "Mesh.FlexibleTransfinite": 0,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.OptimizeThreshold": 0.3,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Renumber": 0,
    "Mesh.Smoothing": 3,
    "Mesh.SubdivisionAlgorithm": 0,
}
# HXT makes edges longer than the size that it is given.
_SIZE_FACTOR = {2: 1.0, 3: 0.75}
# gmsh's numbers for the types of element.
_TRIANGLE = 2
_TETRAHEDRON = 4


def filled(boundary: Skin, size: Size, clearance: float = 1.0) -> MeshArrays:
    """A mesh in the user's coordinates. `clearance` bounds the gaps between parts of the boundary."""
    dim = boundary.dim
    boundary = subdivided(boundary, size)
    size = size.graded_towards(boundary)
    boundary = subdivided(boundary, size)
    step = _rounding_step(boundary, size, clearance)
    options = {"Mesh.MeshSizeMax": size.uniform or 4, "Mesh.MeshSizeFactor": _SIZE_FACTOR[dim]}
    with gmsh_model(_OPTIONS | options) as gmsh:
        add = _add_polygons if dim == 2 else _add_solids
        add(gmsh, boundary, on_lattice(boundary.nodes, step))
        if size.uniform is None:
            _add_background(gmsh, *size.bricks(boundary))
        try:
            gmsh.model.mesh.generate(dim)
        except Exception as error:  # gmsh raises nothing more specific.
            raise InputError(f"gmsh could not fill the boundary ({error}). Try another h.") from None
        nodes, cells = _generated(gmsh, boundary)
    size(nodes)  # Refuses a function h that has no value somewhere inside.
    return MeshArrays(size.frame.to_user(nodes), _without_films(nodes, cells, len(boundary.nodes), step))


def _rounding_step(boundary: Skin, size: Size, clearance: float) -> float:
    """gmsh turns a change in the last digit into another mesh, so it only sees nodes on a lattice.

    The lattice must not make the boundary cross itself, on which gmsh may crash.
    """
    coarsest = 2.0 ** np.floor(np.log2(0.737 * min(boundary.lengths.min() / 2**10, clearance / 8, 2**-17)))
    for step in (coarsest, coarsest / 2**12, coarsest / 2**24):
        pairs, points = crossings(replace(boundary, nodes=on_lattice(boundary.nodes, step)))
        if not len(pairs):
            return step
    raise InputError(
        f"The boundary has detail near {place(size.frame.to_user(points[0]))} that is too fine to mesh, "
        "under a billionth of its extent. Merge the vertices or close the gap there."
    )


def _add_polygons(gmsh: Any, boundary: Skin, nodes: Floats) -> None:
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(nodes.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (start, end) in enumerate((boundary.facets + 1).tolist(), start=1):
        geo.mesh.setTransfiniteCurve(geo.addLine(start, end, tag), 2)
    for rings in boundary.parts():
        geo.addPlaneSurface([geo.addCurveLoop(np.flatnonzero(boundary.shells == ring) + 1) for ring in rings])
    geo.synchronize()
    # The nodes of the boundary keep their numbers.
    for tag, (x, y) in enumerate(nodes.tolist(), start=1):
        gmsh.model.mesh.addNodes(0, tag, [tag], [x, y, 0])


def _add_solids(gmsh: Any, boundary: Skin, nodes: Floats) -> None:
    geo = gmsh.model.geo
    added = np.zeros(len(nodes), dtype=bool)
    for shells in boundary.parts():
        loops = []
        for shell in shells:
            triangles = boundary.facets[boundary.shells == shell]
            new = np.unique(triangles[~added[triangles]])
            added[new] = True
            surface = gmsh.model.addDiscreteEntity(2)
            gmsh.model.mesh.addNodes(2, surface, new + 1, nodes[new].ravel())
            gmsh.model.mesh.addElementsByType(surface, _TRIANGLE, [], triangles.ravel() + 1)
            loops.append(geo.addSurfaceLoop([surface]))
        geo.addVolume(loops)
    geo.synchronize()


def _add_background(gmsh: Any, corners: Floats, sizes: Floats) -> None:
    """Hand over the size as data, so that gmsh never calls back into Python."""
    count, _, dim = corners.shape
    order = [0, 2, 3, 1] if dim == 2 else [0, 4, 6, 2, 1, 5, 7, 3]
    coordinates = np.zeros((count, 3, len(order)))
    coordinates[:, :dim] = corners[:, order].transpose(0, 2, 1)
    view = gmsh.view.add("pdereg size")
    data = np.hstack([coordinates.reshape(count, -1), sizes[:, order]])
    gmsh.view.addListData(view, "SQ" if dim == 2 else "SH", count, data.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _generated(gmsh: Any, boundary: Skin) -> tuple[Floats, Integers]:
    """The mesh, with the boundary's nodes back in their exact places."""
    dim = boundary.dim
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    nodes = np.full((int(tags.max()), dim), boundary.nodes[0])
    nodes[tags - 1] = coordinates.reshape(-1, 3)[:, :dim]
    nodes[: len(boundary.nodes)] = boundary.nodes
    cells = gmsh.model.mesh.getElementsByType(_TRIANGLE if dim == 2 else _TETRAHEDRON)[1]
    return nodes, cells.astype(np.int64).reshape(-1, dim + 1) - 1


def _without_films(nodes: Floats, cells: Integers, boundary_nodes: int, step: float) -> Integers:
    """Drop the cells that lie in a flat piece of the boundary, and had a thickness only through rounding."""
    suspects = np.flatnonzero((cells < boundary_nodes).all(axis=1))
    corners = nodes[cells[suspects]]
    thickness = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    thickness /= longest_edges(nodes, cells[suspects]) ** (nodes.shape[1] - 1)
    return np.delete(cells, suspects[thickness < 1e-3 * step], axis=0)

"""Filling a boundary with triangles or tetrahedra, by gmsh."""

from dataclasses import replace

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.geometry.meshing.crossings import crossings
from pdereg.geometry.meshing.gmsh_process import GmshError, run_gmsh
from pdereg.geometry.meshing.remeshing import subdivided
from pdereg.geometry.meshing.sizing import Size, on_lattice
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.simplices import MeshArrays, longest_edges, place

# Defaults are spelled out too, so that another version of gmsh gives the same mesh.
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


def filled(boundary: Skin, size: Size, clearance: float = 1.0) -> MeshArrays:
    """A mesh in the user's coordinates. `clearance` bounds the gaps between parts of the boundary."""
    dim = boundary.dim
    boundary = subdivided(boundary, size)
    size = size.graded_towards(boundary)
    boundary = subdivided(boundary, size)
    step = _rounding_step(boundary, size, clearance)
    options = {"Mesh.MeshSizeMax": size.uniform or 4, "Mesh.MeshSizeFactor": _SIZE_FACTOR[dim]}
    background = size.bricks(boundary) if size.uniform is None else None
    skin = (on_lattice(boundary.nodes, step), boundary.facets, boundary.shells, boundary.parts())
    try:
        nodes, cells = run_gmsh("fill", _OPTIONS | options, *skin, background)
    except GmshError as error:
        raise InputError(f"gmsh could not fill the boundary ({error}). Try another h.") from None
    nodes[: len(boundary.nodes)] = boundary.nodes  # Back in their exact places.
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


def _without_films(nodes: Floats, cells: Integers, boundary_nodes: int, step: float) -> Integers:
    """Drop the cells that lie in a flat piece of the boundary, and had a thickness only through rounding."""
    suspects = np.flatnonzero((cells < boundary_nodes).all(axis=1))
    corners = nodes[cells[suspects]]
    thickness = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    thickness /= longest_edges(nodes, cells[suspects]) ** (nodes.shape[1] - 1)
    return np.delete(cells, suspects[thickness < 1e-3 * step], axis=0)

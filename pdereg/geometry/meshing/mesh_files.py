"""Reading a mesh file, whatever its format, into arrays. Nothing here is collective."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Integers, listing
from pdereg.base.errors import InputError, held_back, warn
from pdereg.base.spelling import option
from pdereg.geometry.cell_kinds import CELL_KINDS, kind_of
from pdereg.geometry.checks import checked_mesh
from pdereg.geometry.meshing.formats.abaqus import read_abaqus
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents
from pdereg.geometry.meshing.formats.msh import read_msh
from pdereg.geometry.meshing.formats.others import read_exodus, read_with_meshio
from pdereg.geometry.meshing.formats.vtk import read_vtk
from pdereg.geometry.meshing.formats.xdmf import read_xdmf
from pdereg.geometry.meshing.splitting import as_simplices
from pdereg.geometry.seams import warn_of_seams
from pdereg.geometry.simplices import UNTAGGED, MeshArrays

_OF_MESHIO = {
    "avsucd": (".avs",),
    "cgns": (".cgns",),
    "dolfin": (".xml",),
    "flac3d": (".f3grid",),
    "h5m": (".h5m",),
    "mdpa": (".mdpa",),
    "med": (".med",),
    "medit": (".mesh", ".meshb"),
    "nastran": (".bdf", ".fem", ".nas"),
    "netgen": (".vol",),
    "off": (".off",),
    "permas": (".post", ".dato"),
    "su2": (".su2",),
    "tecplot": (".dat", ".tec"),
    "tetgen": (".ele", ".node"),
    "ugrid": (".ugrid",),
}
READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_msh,
    ".inp": read_abaqus,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys(
        (".vtk", ".vtu", ".pvtu", ".vtp", ".vti", ".vtr", ".vts", ".stl", ".ply", ".obj"), read_vtk
    ),
    **dict.fromkeys((".e", ".exo", ".ex2"), read_exodus),
    **{
        suffix: partial(read_with_meshio, name)
        for name, suffixes in _OF_MESHIO.items()
        for suffix in suffixes
    },
}
# These files repeat a vertex for each triangle, or for each piece, that uses it.
_WITH_REPEATED_NODES = (".stl", ".ply", ".obj", ".off", ".pvtu")
_SHAPE_NAMES = {(2, 4): "quadrilaterals", (3, 5): "pyramids", (3, 6): "wedges", (3, 8): "hexahedra"}


def read_mesh(path: Any) -> MeshArrays:
    """The checked cells of the highest dimension in a file, and their tags."""
    mesh = _read(path)
    try:
        mesh = checked_mesh(mesh)
    except InputError as error:
        raise InputError(f"The mesh in {os.fspath(path)!r} cannot be used: {error}") from None
    warn_of_seams(mesh)
    return mesh


def surface_arrays(nodes: Any, triangles: Any) -> tuple[Any, Any]:
    """The nodes and triangles as they were given, or those of the file that `nodes` names."""
    if not isinstance(nodes, str | os.PathLike):
        if triangles is None:
            raise InputError("triangles is missing. Pass nodes and triangles, or the path of a surface file.")
        return nodes, triangles
    if triangles is not None:
        raise InputError(
            f"triangles must be left out when a path is given. Pass the size by name, as {option('h')}."
        )
    with held_back():  # The surface is meshed anew, so its own cells and tags do not matter.
        mesh = _read(nodes)
    if mesh.cells.shape[1] != 3:
        raise InputError(f"{os.fspath(nodes)!r} already holds {kind_of(mesh.cells).plural}. Use Domain.read.")
    return mesh.nodes, mesh.cells


def _read(path: Any) -> MeshArrays:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a mesh file; got {type(path).__name__}.")
    path = Path(path).expanduser()
    name = f"path={str(path)!r}"
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{name} is not a file. Check the path.")
    if suffix not in READERS:
        raise InputError(f"{name} has an unknown format. Convert it to one of {', '.join(READERS)}.")
    try:
        return _assembled(READERS[suffix](path), suffix)
    except (ImportError, MemoryError):
        raise
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"{name} cannot be read ({error}). It may be damaged: write it again.") from None


def _assembled(contents: Contents, suffix: str) -> MeshArrays:
    weld = suffix in _WITH_REPEATED_NODES
    nodes = contents.nodes
    blocks = [block for block in contents.blocks if len(block.corners)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0 or (dim == 1 and suffix == ".msh" and _has_no_ends(blocks)):
        raise InputError(
            "holds no triangles or tetrahedra. Generate the mesh before writing it, or for a network use "
            "Domain.from_lines or Domain.from_arrays."
        )
    blocks = [block for block in blocks if block.dim >= dim - 1]
    if any(block.corners.min() < 0 or block.corners.max() >= len(nodes) for block in blocks):
        blocks = _counted_from_zero(blocks, len(nodes))
    _warn_of_changes([block for block in blocks if block.dim == dim])
    if weld:
        _, first, inverse = np.unique(nodes + 0.0, axis=0, return_index=True, return_inverse=True)
        blocks = [block._replace(corners=first[inverse][block.corners]) for block in blocks]
    blocks = [as_simplices(nodes, block, is_facet=block.dim < dim) for block in blocks]
    if weld:
        blocks = [_without_lines(block) for block in blocks]
    corners = dim + 1
    mesh = MeshArrays(nodes, *_merged(blocks, corners, "cells"))
    tagged = [block for block in blocks if block.tags is not None and block.corners.shape[1] == corners - 1]
    if tagged:
        facets, tags = _merged(tagged, corners - 1, "facets")
        if tags is not None:
            mesh.facets = facets[tags >= 0]
            mesh.facet_tags = tags[tags >= 0]
    mesh.tag_names = {name: group for name, group in contents.names.items() if group[0] >= corners - 2}
    return mesh


def _has_no_ends(blocks: list[CellGroup]) -> bool:
    """Then the lines are the edges of a shape that gmsh has not meshed yet."""
    lines = np.concatenate([block.corners for block in blocks if block.dim == 1])
    segments = np.unique(np.sort(lines, axis=1), axis=0)
    return bool(np.unique(segments, return_counts=True)[1].min() > 1)


def _counted_from_zero(blocks: list[CellGroup], num_nodes: int) -> list[CellGroup]:
    lowest = min(block.corners.min() for block in blocks)
    highest = max(block.corners.max() for block in blocks)
    if lowest < 1 or highest > num_nodes:
        raise InputError(f"refers to nodes {lowest} to {highest}, but has {num_nodes}. Write it again.")
    return [block._replace(corners=block.corners - 1) for block in blocks]


def _warn_of_changes(blocks: list[CellGroup]) -> None:
    if any(block.is_curved for block in blocks):
        warn(
            "The mesh has cells of second or higher order. Only their corners are used, so their sides are straight."
        )
    shapes = {(block.dim, block.corners.shape[1]) for block in blocks}
    if names := [name for shape, name in _SHAPE_NAMES.items() if shape in shapes]:
        warn(
            f"The mesh has {' and '.join(names)}, which were split into {CELL_KINDS[blocks[0].dim].plural}. "
            "They keep their tags, but the cells are numbered anew."
        )


def _without_lines(block: CellGroup) -> CellGroup:
    """Leave out the cells that have one node twice after welding, as at the poles of a sphere."""
    proper = np.diff(np.sort(block.corners, axis=1), axis=1).all(axis=1)
    return block._replace(
        corners=block.corners[proper], tags=None if block.tags is None else block.tags[proper]
    )


def _merged(blocks: list[CellGroup], corners: int, kind: str) -> tuple[Integers, Integers | None]:
    """Each simplex with that many corners once, in order of first mention, and its tag if any has one."""
    blocks = [block for block in blocks if block.corners.shape[1] == corners]
    simplices = np.concatenate([block.corners for block in blocks]).astype(np.int64)
    tags = np.concatenate(
        [np.full(len(one), UNTAGGED) if tags is None else tags for _, one, tags, _ in blocks]
    )
    values, group, counts = np.unique(tags, return_inverse=True, return_counts=True)
    # A simplex has one tag. That of its smallest group says most about it.
    preference = np.where(values < 0, len(tags) + 1, counts)[group]
    keys = np.sort(simplices, axis=1)
    order = np.lexsort((tags, preference, *keys.T))
    leads = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    kept = tags[order[leads]]
    lost = (tags[order] != kept[np.cumsum(leads) - 1]) & (tags[order] >= 0)
    if lost.any():
        warn(
            f"Some {kind} are in several groups, and keep only the tag of their smallest, so tags "
            f"{listing(np.unique(tags[order[lost]]))} miss some of their {kind}. Make the groups disjoint."
        )
    first = np.minimum.reduceat(order, np.flatnonzero(leads))
    return simplices[np.sort(first)], kept[np.argsort(first)] if (kept >= 0).any() else None

"""Reading a mesh file, whatever its format, into arrays. Nothing here is collective."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Integers, listing
from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.geometry.checks import checked_mesh
from pdereg.geometry.meshing.mesh_formats import CellGroup, Contents, read_gmsh, read_vtk, read_xdmf
from pdereg.geometry.simplices import UNTAGGED, MeshArrays

_VTK_SUFFIXES = (".vtk", ".vtu", ".pvtu", ".vtp", ".stl", ".ply", ".obj")
_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf} | dict.fromkeys(_VTK_SUFFIXES, read_vtk)
# These files repeat a vertex for each triangle, or for each piece, that uses it.
_WITH_REPEATED_NODES = (".stl", ".ply", ".obj", ".pvtu")


def read_mesh(path: Any, notes: list[str]) -> MeshArrays:
    """The checked cells of the highest dimension in a file, and their tags. Warnings are added to `notes`."""
    mesh = _read(path, notes)
    try:
        return checked_mesh(mesh)
    except InputError as error:
        raise InputError(f"The mesh in {os.fspath(path)!r} cannot be used: {error}") from None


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
    mesh = _read(nodes, [])
    if mesh.cells.shape[1] != 3:
        raise InputError(f"{os.fspath(nodes)!r} already holds tetrahedra. Use Domain.read.")
    return mesh.nodes, mesh.cells


def _read(path: Any, notes: list[str]) -> MeshArrays:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a mesh file; got {type(path).__name__}.")
    path = Path(path).expanduser()
    name = f"path={str(path)!r}"
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"{name} is not a file. Check the path.")
    if suffix not in _READERS:
        raise InputError(f"{name} has an unknown format. Convert it to one of {', '.join(_READERS)}.")
    try:
        return _assembled(_READERS[suffix](path), suffix in _WITH_REPEATED_NODES, notes)
    except (ImportError, MemoryError):
        raise
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"{name} cannot be read ({error}). It may be damaged: write it again.") from None


def _assembled(contents: Contents, weld: bool, notes: list[str]) -> MeshArrays:
    nodes = contents.nodes
    blocks = [block for block in contents.blocks if len(block.simplices)]
    corners = max((block.simplices.shape[1] for block in blocks), default=0)
    if corners < 3:
        raise InputError("holds no triangles or tetrahedra. Generate the mesh before writing it.")
    if weld:
        _, first, inverse = np.unique(nodes + 0.0, axis=0, return_index=True, return_inverse=True)
        blocks = [CellGroup(first[inverse][block.simplices], block.tags) for block in blocks]
        blocks = [_without_lines(block) for block in blocks]
    mesh = MeshArrays(nodes, *_merged(blocks, corners, "cells", notes))
    tagged = [block for block in blocks if block.tags is not None and block.simplices.shape[1] == corners - 1]
    if tagged:
        facets, tags = _merged(tagged, corners - 1, "facets", notes)
        if tags is not None:
            mesh.facets = facets[tags >= 0]
            mesh.facet_tags = tags[tags >= 0]
    mesh.tag_names = {name: group for name, group in contents.names.items() if group[0] >= corners - 2}
    return mesh


def _without_lines(block: CellGroup) -> CellGroup:
    """Leave out the cells that have one node twice after welding, as at the poles of a sphere."""
    proper = np.diff(np.sort(block.simplices, axis=1), axis=1).all(axis=1)
    return CellGroup(block.simplices[proper], None if block.tags is None else block.tags[proper])


def _merged(
    blocks: list[CellGroup], corners: int, kind: str, notes: list[str]
) -> tuple[Integers, Integers | None]:
    """Each simplex with that many corners once, in order of first mention, and its tag if any has one."""
    blocks = [block for block in blocks if block.simplices.shape[1] == corners]
    simplices = np.concatenate([block.simplices for block in blocks]).astype(np.int64)
    tags = np.concatenate([np.full(len(one), UNTAGGED) if tags is None else tags for one, tags in blocks])
    values, group, counts = np.unique(tags, return_inverse=True, return_counts=True)
    # A simplex has one tag. That of its smallest group says most about it.
    preference = np.where(values < 0, len(tags) + 1, counts)[group]
    keys = np.sort(simplices, axis=1)
    order = np.lexsort((tags, preference, *keys.T))
    leads = np.r_[True, np.diff(keys[order], axis=0).any(axis=1)]
    kept = tags[order[leads]]
    lost = (tags[order] != kept[np.cumsum(leads) - 1]) & (tags[order] >= 0)
    if lost.any():
        notes.append(
            f"Some {kind} are in several groups, and keep only the tag of their smallest, so tags "
            f"{listing(np.unique(tags[order[lost]]))} miss some of their {kind}. Make the groups disjoint."
        )
    first = np.minimum.reduceat(order, np.flatnonzero(leads))
    return simplices[np.sort(first)], kept[np.argsort(first)] if (kept >= 0).any() else None

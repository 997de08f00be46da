"""Reading a big XDMF mesh on all ranks together, so that none holds the whole of it.

Only a tidy file is read in this way. Anything that needs repair, a warning or an error is left to rank 0.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, from_root, total
from pdereg.base.rows import Rows
from pdereg.geometry.checks import require_distinct_solid_cells
from pdereg.geometry.distribution import TaggedMesh, tag_input_cells, tag_simplices
from pdereg.geometry.meshing.formats.contents import dim_and_corners, tag_array_name, tags_among
from pdereg.geometry.meshing.formats.xdmf import DataItem, XdmfGrid, xdmf_layout
from pdereg.geometry.pieces import Piece, Roll, curve_keys, deal_cells, join_pieces

_FEWEST_CELLS = 200_000  # Rank 0 reads fewer in a moment.
_SAMPLES = 1000  # From each rank, to place the cuts between the ranks.


class _Share(NamedTuple):
    """This rank's consecutive rows of a grid."""

    simplices: Integers
    tags: Integers | None
    tag_name: str | None


def read_in_shares(comm: MPI.Comm, path: Any) -> TaggedMesh | None:
    """The mesh at rank 0's `path`, or None if rank 0 must read it. Collective."""
    if comm.size == 1 or (path := from_root(comm, lambda: _xdmf_path(path))) is None:
        return None
    try:
        loaded = _load_share(comm, path)
    except Exception:  # Rank 0 will say what is wrong with the file.
        loaded = None
    tag_names = None if loaded is None else [share.tag_name for share in loaded[1]]
    if anywhere(comm, (tag_names != comm.bcast(tag_names)) or loaded is None):
        return None
    assert loaded is not None
    nodes, (cells, *others) = loaded
    share = deal_cells(comm, nodes, cells.simplices, _owners_along_curve(comm, nodes, cells.simplices))
    piece = _tidy(comm, share, comm.allreduce(len(nodes)))
    if piece is None:
        return None
    mesh = join_pieces(comm, piece)
    tags = {mesh.topology.dim: None if cells.tags is None else tag_input_cells(mesh, cells.tags)}
    for simplices, values, _ in others:
        if values is None or simplices.shape[1] < mesh.topology.dim:
            continue
        found = tag_simplices(mesh, simplices, values)
        owned = np.sum(found.indices < mesh.topology.index_map(found.dim).size_local)
        if tags.get(found.dim) is not None or total(comm, owned - np.sum(values >= 0)):
            return None  # Groups may overlap, or list what is no part of the mesh.
        tags[found.dim] = found
    # As on rank 0, an array without any tag is no tags.
    tags = {dim: one for dim, one in tags.items() if one is not None and anywhere(comm, len(one.indices))}
    return mesh, tags.get(mesh.topology.dim), tags.get(mesh.topology.dim - 1)


def _xdmf_path(path: Any) -> Path | None:
    is_xdmf = isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in (".xdmf", ".xmf")
    return Path(path).expanduser().absolute() if is_xdmf else None


def _load_share(comm: MPI.Comm, path: Path) -> tuple[Floats, list[_Share]] | None:
    """This rank's rows of the nodes and of each grid, if the file is big and plain. Not collective."""

    def my_rows(item: DataItem) -> Any:
        count = item.shape[0]
        return item.read(slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size))

    layout, (geometry, *_), grids = xdmf_layout(path)
    items = [geometry, *(grid.topology for grid in grids)]
    if layout not in ("XY", "XYZ") or any(item.storage != "HDF" or len(item.shape) != 2 for item in items):
        return None
    count, corners = grids[0].topology.shape
    if count < _FEWEST_CELLS or corners < 3 or geometry.shape[1] != len(layout):
        return None
    if not all(_is_plain(grid, corners) and (grid is grids[0] or grid.attributes) for grid in grids):
        return None
    nodes = my_rows(geometry).astype(float)
    shares = []
    for grid in grids:
        simplices = my_rows(grid.topology).astype(np.int64) - grid.first
        arrays = {name: my_rows(item) for name, item in grid.attributes.items()}
        tags = tags_among(arrays, len(simplices))
        if ((simplices < 0) | (simplices >= geometry.shape[0])).any():
            return None
        if tags is not None and (np.abs(tags) >= 2**31).any():
            return None
        shares.append(_Share(simplices, tags, tag_array_name(arrays, len(simplices))))
    return (nodes, shares) if np.isfinite(nodes).all() else None


def _is_plain(grid: XdmfGrid, most_corners: int) -> bool:
    dim, corners = dim_and_corners(grid.kind)
    return grid.topology.shape[1] == corners == dim + 1 <= most_corners


def _owners_along_curve(comm: MPI.Comm, nodes: Floats, cells: Integers) -> Integers:
    """Equal stretches of a curve through space. A cell follows its lowest node, so any repeats of it meet."""
    node_keys = curve_keys(comm, nodes)
    keys = Rows(comm, len(nodes)).fetch(lambda rows: node_keys[rows], cells.min(axis=1))
    sample = np.sort(keys)[:: len(keys) // _SAMPLES + 1]
    sample = np.sort(Rows(comm, len(sample)).gather(sample))
    return np.searchsorted(sample[np.arange(1, comm.size) * len(sample) // comm.size], keys)


def _tidy(comm: MPI.Comm, piece: Piece, num_nodes: int) -> Piece | None:
    """The piece without a constant z column, or None if any rank has a flaw. Collective."""
    heights = piece.nodes[:, -1]
    highest, depth, largest = total(
        comm,
        [heights.max(initial=-np.inf), -heights.min(initial=np.inf), np.abs(piece.nodes).max(initial=0)],
        MPI.MAX,
    )
    if piece.nodes.shape[1] == 3 and highest + depth <= 1e-14 * largest:
        piece = replace(piece, nodes=np.ascontiguousarray(piece.nodes[:, :2]))
    is_flawed = piece.cells.shape[1] > piece.nodes.shape[1] + 1
    if len(piece.cells) and not is_flawed:
        try:
            require_distinct_solid_cells(piece.nodes, piece.cells, "cells")
        except InputError:
            is_flawed = True
    # With as many places as nodes, no node is unused and no two coincide, as along a seam.
    places = Roll(comm, curve_keys(comm, piece.nodes)).places()
    is_flawed |= comm.allreduce(int(places.max(initial=0)), op=MPI.MAX) + 1 != num_nodes
    return None if anywhere(comm, is_flawed) else piece

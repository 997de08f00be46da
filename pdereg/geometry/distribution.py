"""From arrays to a distributed DOLFINx mesh, and back."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import collected
from pdereg.base.rows import Rows
from pdereg.geometry.pieces import Piece, Roll, deal_cells, join_pieces
from pdereg.geometry.simplices import UNTAGGED, MeshArrays

type TaggedMesh = tuple[Mesh, MeshTags | None, MeshTags | None]


def build_mesh(comm: MPI.Comm, nodes: Floats, cells: Integers, owners: Integers) -> Mesh:
    """A mesh without ghost cells, where cell i goes to rank `owners[i]`. Collective.

    Each rank passes consecutive rows of the nodes and of the cells, in the order of the ranks.
    """
    return join_pieces(comm, deal_cells(comm, nodes, cells, owners))


def scatter_mesh(comm: MPI.Comm, arrays: MeshArrays | None) -> TaggedMesh:
    """Spread the checked arrays of rank 0 over the ranks; the others pass None. Collective."""
    outline = None
    if arrays is not None:
        widths = (arrays.nodes.shape[1], arrays.cells.shape[1])
        outline = (*widths, arrays.cell_tags is not None, arrays.facets is not None)
    dim, corners, has_cell_tags, has_facets = comm.bcast(outline)
    if arrays is None:
        arrays = MeshArrays(np.empty((0, dim)), np.empty((0, corners), dtype=np.int64))
    owners = np.zeros(len(arrays.cells), dtype=np.int32)
    if comm.size > 1:
        centres = sum(arrays.nodes[corner] for corner in arrays.cells.T)
        _bisect(np.asarray(centres), np.arange(len(owners)), range(comm.size), owners)
    mesh = build_mesh(comm, arrays.nodes, arrays.cells, owners)

    cell_tags = np.empty(0, dtype=np.int32) if arrays.cell_tags is None else arrays.cell_tags
    facets = np.empty((0, corners - 1), dtype=np.int64) if arrays.facets is None else arrays.facets
    facet_tags = np.empty(0, dtype=np.int32) if arrays.facet_tags is None else arrays.facet_tags
    return (
        mesh,
        tag_input_cells(mesh, cell_tags) if has_cell_tags else None,
        tag_simplices(mesh, facets, facet_tags) if has_facets else None,
    )


def _bisect(centres: Floats, cells: Integers, ranks: range, owners: Integers) -> None:
    """Cut across the widest axis, again and again. Unlike graph partitioners, this copes with any count."""
    if len(ranks) == 1 or not len(cells):
        owners[cells] = ranks[0]
        return
    half = len(ranks) // 2
    cut = len(cells) * half // len(ranks)
    here = centres[cells]
    order = np.argpartition(here[:, here.std(axis=0).argmax()], cut)
    _bisect(centres, cells[order[:cut]], ranks[:half], owners)
    _bisect(centres, cells[order[cut:]], ranks[half:], owners)


def tag_cells(mesh: Mesh, values: Integers) -> MeshTags:
    """Mesh tags from one value for each local cell, negative where it has none."""
    cells = np.flatnonzero(values >= 0).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, mesh.topology.dim, cells, values[cells].astype(np.int32))


def tag_input_cells(mesh: Mesh, values: Integers) -> MeshTags:
    """Mesh tags from one value for each input cell, of which each rank passes consecutive rows. Collective."""
    values = values.astype(np.int32)
    numbers = np.asarray(mesh.topology.original_cell_index)
    return tag_cells(mesh, Rows(mesh.comm, len(values)).fetch(lambda rows: values[rows], numbers))


def tag_simplices(mesh: Mesh, simplices: Integers, values: Integers) -> MeshTags:
    """Mesh tags from facets or cells that any rank lists by their input node numbers. Collective."""
    dim = simplices.shape[1] - 1
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, local_values = dolfinx.io.distribute_entity_data(
        mesh, dim, simplices[values >= 0].astype(np.int64), values[values >= 0].astype(np.int32)
    )
    entities = dolfinx.graph.adjacencylist(np.ascontiguousarray(local, dtype=np.int32))
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, entities, local_values)


def owned_cells(mesh: Mesh) -> Integers:
    """The rows of `mesh.geometry.x` at the corners of each cell that this rank owns."""
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def cell_numbers(mesh: Mesh) -> Integers:
    """The row that each owned cell had in the input. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        numbers = np.asarray(mesh.topology.original_cell_index[: cells.size_local])
    except RuntimeError:
        numbers = np.empty(0, dtype=np.int64)
    # A submesh has no input order of its own.
    complete = len(numbers) == cells.size_local and (numbers < cells.size_global).all()
    return numbers if mesh.comm.allreduce(bool(complete), op=MPI.LAND) else np.arange(*cells.local_range)


def piece_of(mesh: Mesh) -> Piece:
    """The cells that this rank owns, in their order. Collective."""
    cells = owned_cells(mesh)
    used = np.zeros(len(mesh.geometry.x), dtype=bool)
    used[cells] = True
    return Piece(
        nodes=mesh.geometry.x[used, : mesh.geometry.dim],
        cells=(np.cumsum(used, dtype=np.int32) - 1)[cells],
        node_numbers=np.asarray(mesh.geometry.input_global_indices)[used],
        cell_numbers=cell_numbers(mesh),
    )


def owned_cell_tags(mesh: Mesh, tags: MeshTags) -> Integers:
    """One value for each owned cell, negative where it has none."""
    values = np.full(len(mesh.geometry.dofmaps[0]), UNTAGGED, dtype=np.int32)
    values[tags.indices] = tags.values
    return values[: len(owned_cells(mesh))]


def corner_opposite(facets: Integers, dim: int) -> Integers:
    """For the numbers of facets within their cells. Those of a segment are numbered as the corners that they are."""
    return 1 - facets if dim == 1 else facets


def owned_tagged_facets(mesh: Mesh, tags: MeshTags) -> tuple[Integers, Integers, Integers]:
    """For each tagged facet that this rank owns: a cell, the corner opposite, and the tag. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    owned = tags.indices < mesh.topology.index_map(dim - 1).size_local
    facets = tags.indices[owned]
    to_cells = mesh.topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    sides = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return cells, corner_opposite((sides[cells] == facets[:, None]).argmax(axis=1), dim), tags.values[owned]


def gather_mesh(mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None) -> MeshArrays | None:
    """The whole mesh on rank 0, with nodes and cells in their input order; None elsewhere. Collective."""
    geometry = mesh.geometry
    dim = mesh.topology.dim
    numbers = np.asarray(geometry.input_global_indices)
    owned = geometry.index_map().size_local
    local = {
        "node_numbers": numbers[:owned],
        "nodes": geometry.x[:owned, : geometry.dim],
        "cell_numbers": cell_numbers(mesh),
        "cells": numbers[owned_cells(mesh)],
    }
    if cell_tags is not None:
        local["cell_tags"] = owned_cell_tags(mesh, cell_tags)
    if facet_tags is not None:
        cells, opposite, local["facet_tags"] = owned_tagged_facets(mesh, facet_tags)
        on_facet = np.arange(dim + 1) != opposite[:, None]
        local["facets"] = numbers[geometry.dofmaps[0][cells][on_facet]].reshape(-1, dim)
    shares = collected(mesh.comm, local)
    if shares is None:
        return None

    whole = {name: np.concatenate([share[name] for share in shares]) for name in local}
    node_order = np.argsort(whole["node_numbers"])
    cell_order = np.argsort(whole["cell_numbers"])
    rows = np.empty(whole["node_numbers"].max() + 1, dtype=np.int64)
    rows[whole["node_numbers"][node_order]] = np.arange(len(node_order))
    arrays = MeshArrays(whole["nodes"][node_order], rows[whole["cells"][cell_order]])
    if cell_tags is not None:
        arrays.cell_tags = whole["cell_tags"][cell_order]
    if facet_tags is not None:
        facets = np.sort(rows[whole["facets"]], axis=1)
        order = np.lexsort(facets.T[::-1])
        arrays.facets = facets[order]
        arrays.facet_tags = whole["facet_tags"][order].astype(np.int32)
    return arrays


def boundary_facets(mesh: Mesh) -> Integers:
    """This rank's own facets that have only one cell. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    if topology.dim > 1:
        return facets
    # DOLFINx takes a node at which a network passes to another rank for a dead end.
    segments = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    nodes = np.unique(segments)
    roll = Roll(mesh.comm, topology.index_map(0).local_to_global(nodes))
    ranks = np.full(len(nodes), mesh.comm.rank)
    is_shared = roll.greatest(ranks) != -roll.greatest(-ranks)
    return np.setdiff1d(facets, nodes[is_shared])

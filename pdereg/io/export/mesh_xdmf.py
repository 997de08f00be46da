"""A mesh and its tags as XDMF, in their own order, which no rank has to hold whole."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pdereg.base.arrays import Integers
from pdereg.base.parallel import on_root, together, total
from pdereg.base.rows import Rows
from pdereg.geometry.distribution import owned_cell_tags, owned_tagged_facets, piece_of
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.pieces import Roll
from pdereg.geometry.simplices import upright
from pdereg.io.export.xdmf_text import require_no_colon, write_xdmf_text
from pdereg.io.staging import replacing

_BYTES_OF_LAYOUT = 50_000
_TOPOLOGY_TYPES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}

type _Datasets = dict[str, tuple[Rows, Any]]
"""By name, the rows of each array and this rank's share."""


def write_mesh_xdmf(path: Path, domain: MeshedDomain) -> None:
    """Write `path`, and the arrays in an .h5 file beside it. Collective."""
    import h5py

    require_no_colon(path)
    comm = domain.comm
    datasets = _datasets(domain)
    # HDF5 cannot close a file on a full disk.
    room = _BYTES_OF_LAYOUT + int(total(comm, sum(share.nbytes for _, share in datasets.values())))
    with replacing(path, comm, crs=domain.crs, room=room) as staged:
        # In turn, since h5py need not be built with MPI.
        for rank in range(comm.size):
            with together(comm):
                if rank == comm.rank:
                    with h5py.File(staged.with_suffix(".h5"), "a") as file:
                        for name, (rows, share) in datasets.items():
                            stored = file.require_dataset(name, (rows.count, *share.shape[1:]), share.dtype)
                            stored[rows.offset : rows.offset + rows.size] = share
        on_root(comm, lambda: write_xdmf_text(_description(staged.with_suffix(".h5").name, datasets), staged))


def _datasets(domain: MeshedDomain) -> _Datasets:
    comm = domain.comm
    mesh = domain.mesh
    piece = piece_of(mesh)
    node_numbers = Roll(comm, piece.node_numbers).places()  # Without gaps.

    def in_order(count: int, numbers: Integers, values: Any) -> tuple[Rows, Any]:
        rows = Rows.evenly(comm, count)
        local, moved = rows.send(numbers, values)
        share = np.empty((rows.size, *values.shape[1:]), dtype=values.dtype)
        share[local] = moved
        return rows, share

    cells = node_numbers[upright(piece.nodes, piece.cells)]
    datasets = {
        "nodes": in_order(domain.num_nodes, node_numbers, piece.nodes),
        "cells": in_order(domain.num_cells, piece.cell_numbers, cells),
    }
    if domain.cell_tags is not None:
        tags = owned_cell_tags(mesh, domain.cell_tags)
        datasets["cell_tags"] = in_order(domain.num_cells, piece.cell_numbers, tags)
    if domain.facet_tags is not None:
        inside, opposite, tags = owned_tagged_facets(mesh, domain.facet_tags)
        on_facet = np.arange(domain.cell_dim + 1) != opposite[:, None]
        facets = node_numbers[piece.cells[inside][on_facet]].reshape(-1, domain.cell_dim)
        if (rows := Rows(comm, len(facets))).count:
            datasets |= {"facets": (rows, facets), "facet_tags": (rows, tags.astype(np.int32))}
    return datasets


def _description(file: str, datasets: _Datasets) -> ElementTree.Element:
    def add_array(parent: ElementTree.Element, name: str) -> None:
        rows, share = datasets[name]
        dimensions = " ".join(map(str, (rows.count, *share.shape[1:])))
        ElementTree.SubElement(
            parent, "DataItem", Dimensions=dimensions, Format="HDF"
        ).text = f"{file}:/{name}"

    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    for name, tags in (("cells", "cell_tags"), ("facets", "facet_tags")):
        if name not in datasets:
            continue
        rows, share = datasets[name]
        grid = ElementTree.SubElement(domain, "Grid", Name=name, GridType="Uniform")
        topology = ElementTree.SubElement(
            grid,
            "Topology",
            TopologyType=_TOPOLOGY_TYPES[share.shape[1]],
            NumberOfElements=str(rows.count),
            NodesPerElement=str(share.shape[1]),
        )
        add_array(topology, name)
        axes = "XYZ"[: datasets["nodes"][1].shape[1]]
        add_array(ElementTree.SubElement(grid, "Geometry", GeometryType=axes), "nodes")
        if tags in datasets:
            add_array(ElementTree.SubElement(grid, "Attribute", Name="tags", Center="Cell"), tags)
    return root

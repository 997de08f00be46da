"""Fields as files for ParaView. Every rank writes its own part of the mesh, and all of it is collective."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import has_margin
from pdereg.geometry.meshed import MeshedDomain, cell_kind, map_cells
from pdereg.io.export.staging import explaining, staging
from pdereg.io.export.vtu import write_vtu

type ByName = Mapping[str, FieldValues]


def write_paraview(path: Path, fields: ByName, moments: Floats) -> None:
    """Write `fields`, which share their bases, at `moments` in the format that the suffix names."""
    basis = _first(fields).basis
    suffix = path.suffix.lower()
    if suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError(f"Cannot write {path}: this DOLFINx was built without ADIOS2. Use .xdmf or .pvd.")
    if suffix == ".xdmf" and ":" in str(path.resolve()):
        raise InputError(
            f"Cannot write {path}: XDMF cannot have a colon in its path. Rename it, or use .pvd."
        )
    with staging(basis.domain.comm, path) as staged:
        WRITERS[suffix](staged, fields, moments)


def _first(fields: ByName) -> FieldValues:
    return next(iter(fields.values()))


def _write_vtu(path: Path, fields: ByName, moments: Floats) -> None:
    """The format has no time, so each moment gets arrays of its own."""
    first = _first(fields)
    values = {
        name if len(moments) == 1 else f"{name} at {first.time.clock.show(moment)}": field.at_dofs(moment)
        for name, field in fields.items()
        for moment in moments
    }
    write_vtu(path, first.basis, values)


def _write_pvd(path: Path, fields: ByName, moments: Floats) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for step, moment in enumerate(moments):
        name = f"{path.stem}_{step:04d}.vtu"
        _write_vtu(path.with_name(name), fields, moments[step : step + 1])
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(moment)), part="0", file=name)
    on_root(_first(fields).domain.comm, lambda: _write_xml(root, path))


def _write_bp(path: Path, fields: ByName, moments: Floats) -> None:
    basis = _first(fields).basis
    functions = [fem.Function(basis.space, name=name) for name in fields]
    with dolfinx.io.VTXWriter(basis.domain.comm, path, functions, engine="BP4") as writer:
        for moment in moments:
            for function, field in zip(functions, fields.values(), strict=True):
                function.x.array[: basis.dofs.size] = field.at_dofs(moment)
                function.x.scatter_forward()
            writer.write(float(moment))


def _write_xdmf(path: Path, fields: ByName, moments: Floats) -> None:
    first = _first(fields)
    basis = first.basis
    comm = first.domain.comm
    space, sources = _matching_space(basis)
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(space.mesh)
        for name, field in fields.items():
            function = fem.Function(space, name=name)
            for step, moment in enumerate(moments):
                function.x.array[:] = basis.function(field.at_dofs(moment), name).x.array[sources]
                file.write_function(function, step)
        if has_margin(first.domain):
            margin = _margin_on(space.mesh, first.domain)
            for step in range(len(moments)):
                file.write_function(margin, step)
    comm.barrier()
    on_root(comm, lambda: _join_grids(path, None if first.time.is_steady else moments))


def _margin_on(mesh: Any, domain: MeshedDomain) -> fem.Function:
    """1 in the margin's cells and 0 in the map's, on the mesh of `_matching_space`."""
    is_margin = ~map_cells(domain)
    if mesh is not domain.mesh:
        first_cell = domain.mesh.topology.index_map(domain.cell_dim).local_range[0]
        is_margin = is_margin[mesh.topology.original_cell_index - first_cell]
    space = fem.functionspace(mesh, ("DG", 0))
    margin = fem.Function(space, name="margin")
    margin.x.array[space.dofmap.list[: len(is_margin), 0]] = is_margin
    return margin


def _matching_space(basis: Basis) -> tuple[Any, Integers]:
    """XDMF holds values at the mesh's nodes: a space on a mesh with a node for each dof, and those dofs."""
    domain = basis.domain
    if basis.degree == 1:
        return basis.space, np.arange(len(basis.global_dofs))
    element = basix.ufl.element("Lagrange", domain.mesh.basix_cell(), 2, shape=(domain.dim,))
    cells = basis.global_dofs[basis.cell_dofs].astype(np.int64)
    nodes = np.ascontiguousarray(basis.points[: basis.dofs.size])

    def stay(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(np.full((len(cells), 1), domain.comm.rank, np.int32))._cpp_object

    most_neighbours = cell_kind(domain).most_neighbours(domain.dim)
    mesh = dolfinx.mesh.create_mesh(domain.comm, cells, ufl.Mesh(element), nodes, stay, most_neighbours)
    space = fem.functionspace(mesh, ("Lagrange", 2))
    index_map = space.dofmap.index_map
    sources = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    first_cell = domain.mesh.topology.index_map(domain.cell_dim).local_range[0]
    sources[space.dofmap.list] = basis.cell_dofs[mesh.topology.original_cell_index - first_cell]
    return space, sources


def _join_grids(path: Path, moments: Floats | None) -> None:
    """DOLFINx writes a series for each function. Readers want one grid for each moment, with all of them."""
    root = ElementTree.parse(path).getroot()
    domain = root[0]
    mesh, *series = list(domain)
    domain.clear()
    if moments is not None:
        domain = ElementTree.SubElement(
            domain, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    for step, grids in enumerate(zip(*series, strict=True)):
        joined = deepcopy(mesh)
        if moments is not None:
            ElementTree.SubElement(joined, "Time", Value=repr(float(moments[step])))
        joined.extend([attribute for grid in grids for attribute in grid.findall("Attribute")])
        domain.append(joined)
    _write_xml(root, path)


def _write_xml(root: ElementTree.Element, path: Path) -> None:
    ElementTree.indent(root)
    with explaining(path):
        ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


WRITERS = {".xdmf": _write_xdmf, ".pvd": _write_pvd, ".vtu": _write_vtu, ".bp": _write_bp}

"""Fields as files for ParaView. Every rank writes its own part of the mesh, and all of it is collective."""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
from dolfinx import fem

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.map_outline import has_margin
from pdereg.geometry.meshed import map_cells
from pdereg.io.export.orientation import upright_space
from pdereg.io.export.staging import staging
from pdereg.io.export.vtu import write_vtu
from pdereg.io.export.xdmf_text import require_no_colon, write_xdmf_text, write_xml

type ByName = Mapping[str, FieldValues]


def write_paraview(path: Path, fields: ByName, moments: Floats) -> None:
    """Write `fields`, which share their bases, at `moments` in the format that the suffix names."""
    basis = _first(fields).basis
    suffix = path.suffix.lower()
    if suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError(f"Cannot write {path}: this DOLFINx was built without ADIOS2. Use .xdmf or .pvd.")
    if suffix == ".xdmf":
        require_no_colon(path)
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
    on_root(_first(fields).domain.comm, lambda: write_xml(root, path))


def _write_bp(path: Path, fields: ByName, moments: Floats) -> None:
    basis = _first(fields).basis
    space, sources, _ = upright_space(basis)
    functions = [fem.Function(space, name=name) for name in fields]
    with dolfinx.io.VTXWriter(basis.domain.comm, path, functions, engine="BP4") as writer:
        for moment in moments:
            for function, field in zip(functions, fields.values(), strict=True):
                function.x.array[:] = basis.function(field.at_dofs(moment), function.name).x.array[sources]
            writer.write(float(moment))


def _write_xdmf(path: Path, fields: ByName, moments: Floats) -> None:
    first = _first(fields)
    basis = first.basis
    comm = first.domain.comm
    space, sources, cells = upright_space(basis)
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(space.mesh)
        for name, field in fields.items():
            function = fem.Function(space, name=name)
            for step, moment in enumerate(moments):
                function.x.array[:] = basis.function(field.at_dofs(moment), name).x.array[sources]
                file.write_function(function, step)
        if has_margin(first.domain):
            margin = _margin_on(space.mesh, ~map_cells(first.domain)[cells])
            for step in range(len(moments)):
                file.write_function(margin, step)
    comm.barrier()
    on_root(comm, lambda: _join_grids(path, None if first.time.is_steady else moments))


def _margin_on(mesh: Any, is_margin: Booleans) -> fem.Function:
    """1 in the margin's cells and 0 in the map's."""
    space = fem.functionspace(mesh, ("DG", 0))
    margin = fem.Function(space, name="margin")
    margin.x.array[space.dofmap.list[:, 0]] = is_margin
    return margin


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
    write_xdmf_text(root, path)


WRITERS = {".xdmf": _write_xdmf, ".pvd": _write_pvd, ".vtu": _write_vtu, ".bp": _write_bp}

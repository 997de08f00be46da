"""Maps as files for ParaView. Every rank writes its own part of the mesh, and all of it is collective."""

from copy import deepcopy
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
from dolfinx import fem

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root, total
from pdereg.geometry.map_outline import has_margin
from pdereg.geometry.meshed import map_cells
from pdereg.io.companions import piece_name
from pdereg.io.export.orientation import upright_space
from pdereg.io.export.vtu import write_vtu
from pdereg.io.export.xdmf_text import require_no_colon, write_xdmf_text, write_xml
from pdereg.io.staging import replacing
from pdereg.results.maps import Map

_BYTES_OF_LAYOUT = 200_000  # besides the arrays, at most; and a tenth of that for each moment


def write_paraview(path: Path, shown: Map, moments: Floats) -> None:
    """Write a map at the nodes and at `moments`, in the format that the suffix names."""
    basis = shown.field.basis
    suffix = path.suffix.lower()
    if suffix == ".bp" and not dolfinx.has_adios2:
        raise InputError(f"Cannot write {path}: this DOLFINx was built without ADIOS2. Use .xdmf or .pvd.")
    if suffix == ".xdmf":
        require_no_colon(path)
    room = _most_bytes(shown, len(moments), repeats_mesh=suffix == ".bp") if suffix in (".xdmf", ".bp") else 0
    with replacing(path, basis.domain.comm, crs=basis.geography.crs, room=room) as staged:
        WRITERS[suffix](staged, shown, moments)


def _most_bytes(shown: Map, frames: int, repeats_mesh: bool) -> int:
    basis = shown.field.basis
    nodes, cells = len(basis.points), len(basis.cell_dofs)
    mesh = 8 * (5 * nodes + (basis.cell_dofs.shape[1] + 2) * cells)
    frame = 8 * (len(shown.titles) * nodes + cells) + _BYTES_OF_LAYOUT // 10 + repeats_mesh * mesh
    return int(total(basis.domain.comm, _BYTES_OF_LAYOUT + mesh + frames * frame))


def _write_vtu(path: Path, shown: Map, moments: Floats) -> None:
    """The format has no time, so each moment gets arrays of its own."""
    frames = [shown.at_dofs(moment) for moment in moments]
    values = {
        name if len(moments) == 1 else f"{name} at {shown.field.time.clock.show(moment)}": frame[name]
        for name in shown.titles
        for moment, frame in zip(moments, frames, strict=True)
    }
    write_vtu(path, shown.field.basis, values, shown.rows.held_values)


def _write_pvd(path: Path, shown: Map, moments: Floats) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for step, moment in enumerate(moments):
        name = piece_name(path, step)
        _write_vtu(path.with_name(name), shown, moments[step : step + 1])
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(moment)), part="0", file=name)
    on_root(shown.field.domain.comm, lambda: write_xml(root, path))


def _write_bp(path: Path, shown: Map, moments: Floats) -> None:
    basis = shown.field.basis
    space, sources, _ = upright_space(basis)
    functions = [fem.Function(space, name=name) for name in shown.titles]
    with dolfinx.io.VTXWriter(basis.domain.comm, path, functions, engine="BP4") as writer:
        for moment in moments:
            for function, values in zip(functions, shown.at_dofs(moment).values(), strict=True):
                function.x.array[:] = basis.function(values, function.name).x.array[sources]
            writer.write(float(moment))
    if shown.rows.note:
        on_root(
            basis.domain.comm, lambda: (path / "comment.txt").write_text(shown.rows.note, encoding="utf-8")
        )


def _write_xdmf(path: Path, shown: Map, moments: Floats) -> None:
    field = shown.field
    basis = field.basis
    comm = field.domain.comm
    space, sources, cells = upright_space(basis)
    functions = [fem.Function(space, name=name) for name in shown.titles]
    margin = [_margin_on(space.mesh, ~map_cells(field.domain)[cells])] if has_margin(field.domain) else []
    with dolfinx.io.XDMFFile(comm, path, "w") as file:
        file.write_mesh(space.mesh)
        for step, moment in enumerate(moments):
            for function, values in zip(functions, shown.at_dofs(moment).values(), strict=True):
                function.x.array[:] = basis.function(values, function.name).x.array[sources]
            for function in functions + margin:
                file.write_function(function, step)
    comm.barrier()
    on_root(comm, lambda: _join_grids(path, None if field.time.is_steady else moments, shown.rows.note))


def _margin_on(mesh: Any, is_margin: Booleans) -> fem.Function:
    """1 in the margin's cells and 0 in the map's."""
    space = fem.functionspace(mesh, ("DG", 0))
    margin = fem.Function(space, name="margin")
    margin.x.array[space.dofmap.list[:, 0]] = is_margin
    return margin


def _join_grids(path: Path, moments: Floats | None, note: str) -> None:
    """DOLFINx writes a series for each function. Readers want one grid for each moment, with all of them."""
    root = ElementTree.parse(path).getroot()
    domain = root[0]
    mesh, *series = list(domain)
    domain.clear()
    if note:
        domain.append(ElementTree.Comment(f" {note.replace('--', '- -')} "))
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

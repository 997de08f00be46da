"""One VTK file that all ranks write together, each its own nodes and cells."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.parallel import on_root, together
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import has_margin
from pdereg.geometry.meshed import cell_kind, map_cells
from pdereg.io.export.orientation import upright_cell_dofs

_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}
_LENGTH_BYTES = 8

type _Array = tuple[str, str, Rows, Any]
"""Its section of the file, its name, its rows, and this rank's share."""


def write_vtu(path: Path, basis: Basis, values: Mapping[str, Floats], held: Mapping[str, Any]) -> None:
    """Write the mesh with `values`, given at this rank's own dofs, any margin, and what is `held`. Collective."""
    comm = basis.domain.comm
    dofs = basis.dofs
    cells = Rows(comm, len(basis.cell_dofs))
    kind, order = cell_kind(basis.domain).vtk[basis.degree]
    arrays: list[_Array] = [
        ("Points", "Points", dofs, np.pad(basis.points[: dofs.size], ((0, 0), (0, 3 - basis.domain.dim)))),
        (
            "Cells",
            "connectivity",
            cells,
            basis.global_dofs[upright_cell_dofs(basis)[:, order]].astype(np.int64),
        ),
        ("Cells", "offsets", cells, (cells.indices.astype(np.int64) + 1) * len(order)),
        ("Cells", "types", cells, np.full(cells.size, kind, dtype=np.uint8)),
        *(("PointData", name, dofs, column) for name, column in values.items()),
    ]
    if has_margin(basis.domain):
        arrays.append(("CellData", "margin", cells, (~map_cells(basis.domain)).astype(np.uint8)))
    widths = [share.itemsize * int(np.prod(share.shape[1:])) for *_, share in arrays]
    lengths = [width * rows.count for width, (_, _, rows, _) in zip(widths, arrays, strict=True)]
    offsets = np.cumsum([0, *(length + _LENGTH_BYTES for length in lengths)]).tolist()
    head = _head(arrays, offsets, dofs.count, cells.count, held)

    def write_frame() -> None:
        with path.open("wb") as file:
            file.write(head)
            for length in lengths:
                file.write(np.uint64(length).tobytes())
                file.seek(length, 1)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")

    on_root(comm, write_frame)
    # In turn: on a network file system, writes that share a page would overwrite each other.
    for rank in range(comm.size):
        with together(comm):
            if rank == comm.rank:
                with path.open("r+b") as file:
                    for (_, _, rows, share), offset, width in zip(arrays, offsets, widths, strict=False):
                        file.seek(len(head) + offset + _LENGTH_BYTES + rows.offset * width)
                        file.write(share.tobytes())


def _head(arrays: list[_Array], offsets: list[int], nodes: int, cells: int, held: Mapping[str, Any]) -> bytes:
    constants = [
        f'<DataArray type="Float64" Name={quoteattr(name)} NumberOfTuples="1" format="ascii">'
        f"{value if isinstance(value, float) else 0}</DataArray>"
        for name, value in held.items()
    ]
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{sys.byteorder.title()}Endian" '
        'header_type="UInt64">',
        "<UnstructuredGrid>",
        *(["<FieldData>", *constants, "</FieldData>"] if held else []),
        f'<Piece NumberOfPoints="{nodes}" NumberOfCells="{cells}">',
    ]
    for section in dict.fromkeys(section for section, *_ in arrays):
        members = [
            (name, share, at)
            for (of, name, _, share), at in zip(arrays, offsets, strict=False)
            if of == section
        ]
        shown = f" Scalars={quoteattr(members[0][0])}" if section == "PointData" else ""
        components = ' NumberOfComponents="3"' if section == "Points" else ""
        lines.append(f"<{section}{shown}>")
        lines += [
            f'<DataArray type="{_TYPES[share.dtype.kind]}" Name={quoteattr(name)}{components} '
            f'format="appended" offset="{offset}"/>'
            for name, share, offset in members
        ]
        lines.append(f"</{section}>")
    return "\n".join([*lines, "</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]).encode()

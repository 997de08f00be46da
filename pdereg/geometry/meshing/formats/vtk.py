"""The files that VTK reads."""

import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError, warn
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents, tags_among
from pdereg.geometry.meshing.formats.others import read_with_meshio

# The cells of a grid list their corners row by row, and others around each face.
_OF_GRIDS = {"PIXEL": ("quad", [0, 1, 3, 2]), "VOXEL": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_CHAINS = {"POLY_VERTEX": ("vertex", 1), "POLY_LINE": ("line", 2), "TRIANGLE_STRIP": ("triangle", 3)}
_HIDDEN = 32  # The bit in vtkGhostType of a cell that is blanked.


def read_vtk(path: Path) -> Contents:
    import pyvista

    # VTK reports a damaged file, or an array that it skips, without raising.
    with (
        warnings.catch_warnings(record=True) as caught,
        pyvista.VtkErrorCatcher(send_to_logging=False) as said,
    ):
        warnings.simplefilter("always")
        with pyvista.vtk_verbosity("off"):
            data = pyvista.read(path)
    has_failed = said.error_events or any("error" in str(warning.message) for warning in caught)
    if has_failed and path.suffix.lower() == ".vtk":  # meshio writes types of integer that only it knows.
        return read_with_meshio("vtk", path)
    if has_failed or not data.n_cells:
        raise InputError("is damaged or holds no cells. Write it again.")
    grid = data.cast_to_unstructured_grid()
    nodes = np.array(grid.points, dtype=float)
    tags = tags_among(dict(grid.cell_data.items()), grid.n_cells)
    types = np.where(grid.cell_data.get("vtkGhostType", 0) & _HIDDEN, 0, grid.celltypes)
    offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
    lengths = np.diff(offsets)
    blocks = []
    for number in np.unique(types[types > 0]):
        for length in np.unique(lengths[types == number]):
            rows = np.flatnonzero((types == number) & (lengths == length))
            members = grid.cell_connectivity[offsets[rows, None] + np.arange(length)]
            kind, members, parents = _plain_cells(pyvista.CellType(number).name, nodes, members)
            blocks.append(CellGroup.of(kind, members, None if tags is None else tags[rows[parents]]))
    return Contents(nodes, blocks, {})


def _plain_cells(kind: str, nodes: Floats, members: Integers) -> tuple[str, Integers, Integers]:
    """Cells of a type that other formats have too: that type, their nodes, and the row that each comes from.

    VTK's filter for this mixes up the cell data of lines and faces, so it only gets the polygons.
    """
    import pyvista

    rows = np.arange(len(members))
    if kind in _OF_GRIDS:
        kind, order = _OF_GRIDS[kind]
        return kind, members[:, order], rows
    if kind in _CHAINS:
        kind, width = _CHAINS[kind]
        links = sliding_window_view(members, width, axis=1)
        return kind, links.reshape(-1, width), np.repeat(rows, links.shape[1])
    if kind == "POLYGON":
        warn(f"The mesh has polygons with {members.shape[1]} corners, which were split into triangles.")
        polygons = pyvista.PolyData.from_regular_faces(nodes, members)
        polygons.cell_data["row"] = rows
        triangles = polygons.triangulate()
        return "triangle", triangles.regular_faces, np.array(triangles.cell_data["row"])
    return kind, members, rows

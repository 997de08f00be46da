"""What gmsh, XDMF and VTK files hold. An `InputError` here continues a sentence that begins with the path."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.geometry.meshing.gmsh_session import gmsh_model
from pdereg.geometry.simplices import UNTAGGED

_TAG_WORDS = ("physical", "tag", "marker", "region", "material", "subdomain", "label", "entityid")
_XDMF_CORNERS = {"polyvertex": 1, "polyline": 2, "triangle": 3, "tetrahedron": 4}
_MESHIO_SIMPLICES = ("vertex", "line", "triangle", "tetra")
# VTK's simplices, and its Lagrange cells, which DOLFINx writes also at degree 1.
_VTK_CORNERS = {1: 1, 3: 2, 5: 3, 10: 4, 68: 2, 69: 3, 71: 4}


class CellGroup(NamedTuple):
    """Simplices of one dimension, and the tag of each or None. A simplex may be in several blocks."""

    simplices: Integers
    tags: Integers | None


class Contents(NamedTuple):
    nodes: Floats
    blocks: list[CellGroup]
    names: dict[str, tuple[int, int]]


def read_gmsh(path: Path) -> Contents:
    """Any version of the .msh format. The tags are the physical groups."""
    with path.open("rb") as file:
        # gmsh would run any other text as a script.
        if not file.read(16).startswith((b"$MeshFormat", b"$NOD", b"$Comments")):
            raise InputError("is not a gmsh mesh: it does not begin with $MeshFormat. Write it again.")
    with gmsh_model({}) as gmsh:
        gmsh.merge(str(path))
        model = gmsh.model
        numbers, coordinates, _ = model.mesh.getNodes()
        order = np.argsort(numbers)
        numbers = numbers[order]
        blocks = []
        for dim, entity in model.getEntities():
            groups = model.getPhysicalGroupsForEntity(dim, entity)
            for kind, _, corners in zip(*model.mesh.getElements(dim, entity), strict=True):
                name, _, _, count, *_ = model.mesh.getElementProperties(kind)
                if count != dim + 1 and dim > 1:
                    raise _unsupported(name)
                simplices = np.searchsorted(numbers, corners).reshape(-1, count)[:, : dim + 1]
                for group in groups:
                    blocks.append(CellGroup(simplices, np.full(len(simplices), abs(group))))
                if not len(groups):
                    blocks.append(CellGroup(simplices, None))
        names = {model.getPhysicalName(*group): group for group in model.getPhysicalGroups()}
    names.pop("", None)
    return Contents(coordinates.reshape(-1, 3)[order], blocks, names)


def read_xdmf(path: Path) -> Contents:
    """The first mesh of the file. DOLFINx adds a grid for each set of tags; meshio adds attributes."""
    grids = ElementTree.parse(path).findall("Domain/Grid")
    topologies = [(grid, topology) for grid in grids for topology in grid.findall("Topology")]
    geometry = next((item for grid in grids for item in grid.findall("Geometry/DataItem")), None)
    if geometry is None:
        raise InputError("holds no mesh. Write the mesh into it, not only functions or tags.")
    blocks = []
    for grid, topology in topologies:
        if grid.find("Geometry/DataItem") not in (None, geometry):
            break  # Another mesh begins.
        kind = topology.get("TopologyType", topology.get("Type", ""))
        if kind.lower() == "mixed":
            return _read_mixed_xdmf(path)
        if kind.lower() not in _XDMF_CORNERS:
            raise _unsupported(kind)
        corners = _XDMF_CORNERS[kind.lower()]
        simplices = _xdmf_array(topology.findall("DataItem")[0], path).reshape(-1, corners)
        attributes = {
            attribute.get("Name", ""): _xdmf_array(attribute.findall("DataItem")[0], path)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        blocks.append(CellGroup(simplices, _tags_among(attributes, len(simplices))))
    return Contents(_xdmf_array(geometry, path).astype(float), blocks, {})


def _xdmf_array(item: ElementTree.Element, path: Path) -> Any:
    text = (item.text or "").strip()
    storage = item.get("Format", "XML")
    if storage == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        with h5py.File(path.parent / name, "r") as file:
            return file[dataset][()]
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    kind = {"Int": "i", "UInt": "u"}.get(item.get("DataType", item.get("NumberType", "")), "f")
    if storage == "Binary":
        return np.fromfile(path.parent / text, dtype=kind + item.get("Precision", "4")).reshape(shape)
    values = np.array(text.split(), dtype=float).reshape(shape)
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def _read_mixed_xdmf(path: Path) -> Contents:
    import meshio

    mesh = meshio.xdmf.read(path)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        if cells.type not in _MESHIO_SIMPLICES:
            raise _unsupported(cells.type)
        attributes = {name: values[index] for name, values in mesh.cell_data.items()}
        blocks.append(CellGroup(cells.data, _tags_among(attributes, len(cells.data))))
    return Contents(mesh.points.astype(float), blocks, {})


def read_vtk(path: Path) -> Contents:
    """Anything that VTK reads. The polygons of a surface are cut into triangles."""
    import pyvista

    # VTK reports a damaged file without raising, which pyvista turns into a warning.
    with pyvista.vtk_verbosity("off"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = pyvista.read(path)
    if any("error" in str(warning.message) for warning in caught) or not data.n_cells:
        raise InputError("is damaged or holds no cells. Write it again.")
    grid = (data.triangulate() if isinstance(data, pyvista.PolyData) else data).cast_to_unstructured_grid()
    tags = _tags_among(dict(grid.cell_data.items()), grid.n_cells)
    types = grid.celltypes
    offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
    blocks = []
    for kind in np.unique(types):
        rows = np.flatnonzero(types == kind)
        if (np.diff(offsets)[rows] != _VTK_CORNERS.get(kind)).any():
            raise _unsupported(pyvista.CellType(kind).name)
        simplices = grid.cell_connectivity[offsets[rows, None] + np.arange(_VTK_CORNERS[kind])]
        blocks.append(CellGroup(simplices, None if tags is None else tags[rows]))
    return Contents(np.array(grid.points, dtype=float), blocks, {})


def _tags_among(arrays: Mapping[str, Any], count: int) -> Integers | None:
    """The array of whole numbers that is named like tags, or else the first of an integer type."""
    arrays = {
        name: np.asarray(values).ravel()
        for name, values in arrays.items()
        if np.size(values) == count and not re.match("vtk|gmsh:geometrical", name)
    }
    named = [name for word in _TAG_WORDS for name in arrays if word in name.lower()]
    whole = [name for name in named if arrays[name].dtype.kind in "iuf" and not (arrays[name] % 1).any()]
    for name in whole + [name for name in arrays if arrays[name].dtype.kind in "iu"]:
        tags = arrays[name].astype(np.int64)
        return np.where(tags == 0, UNTAGGED, tags) if name == "gmsh:physical" else tags
    return None


def _unsupported(kind: str) -> InputError:
    return InputError(f"has cells of type {kind!r}. Mesh it with triangles or tetrahedra of order 1.")

"""XDMF files. meshio reads neither the tags of DOLFINx, nor a series, nor a byte order, nor part of an array."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from pdereg.base.arrays import Integers
from pdereg.base.errors import InputError
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents, dim_and_corners, tags_among

_NUMBER_TYPES = {"int": "i", "uint": "u", "char": "i1", "uchar": "u1", "float": "f"}
_BYTE_ORDERS = {"big": ">", "little": "<", "native": "="}
_ALIASES = {"polyvertex": "vertex", "polyline": "line"}
# The name and the number of nodes of each code in a mixed topology. The first two are followed by their number.
_MIXED = {
    1: ("vertex", 0),
    2: ("line", 0),
    4: ("triangle", 3),
    5: ("quad", 4),
    6: ("tetra", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quad", 9),
    36: ("triangle", 6),
    37: ("quad", 8),
    38: ("tetra", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    41: ("wedge", 18),
    48: ("hexahedron", 20),
    49: ("hexahedron", 24),
    50: ("hexahedron", 27),
}


@dataclass(frozen=True)
class DataItem:
    """An array that the file holds or names."""

    element: ElementTree.Element
    folder: Path

    @property
    def shape(self) -> list[int]:
        return [int(length) for length in self.element.attrib["Dimensions"].split()]

    @property
    def storage(self) -> str:
        return self.element.get("Format", "XML").upper()

    def read(self, rows: slice = slice(None)) -> Any:
        """Some rows of it. Of an HDF5 file, only these are loaded."""
        item = self.element
        text = (item.text or "").strip()
        if item.get("ItemType", item.get("Type", "Uniform")).lower() != "uniform" or item.get("Reference"):
            raise InputError("has an array that is computed from others. Write it with plain arrays.")
        if self.storage == "HDF":
            import h5py

            name, _, dataset = text.rpartition(":")
            with h5py.File(self.folder / name, "r") as file:
                stored = file[dataset]
                return stored[rows] if list(stored.shape) == self.shape else self._shaped(stored[()])[rows]
        kind = _NUMBER_TYPES[item.get("DataType", item.get("NumberType", "Float")).lower()]
        if self.storage == "BINARY":
            order = _BYTE_ORDERS[item.get("Endian", "Native").lower()]
            dtype = order + kind + ("" if kind.endswith("1") else item.get("Precision", "4"))
            count = int(np.prod(self.shape))
            values = np.fromfile(self.folder / text, dtype, count, offset=int(item.get("Seek", "0")))
        else:
            values = np.array(text.split(), dtype=float if kind == "f" else np.int64)
        return self._shaped(values)[rows]

    def _shaped(self, values: Any) -> Any:
        return values.reshape(self.shape)


class XdmfGrid(NamedTuple):
    """Cells of one `kind`, whose nodes are counted from `first`, and their arrays."""

    kind: str
    first: int
    topology: DataItem
    attributes: dict[str, DataItem]
    nodes_per_cell: int | None


def xdmf_layout(path: Path) -> tuple[str, list[DataItem], list[XdmfGrid]]:
    """The type and the arrays of the first mesh's geometry, and the grids on it.

    DOLFINx adds a grid for each set of tags, and meshio adds attributes.
    """
    geometry = None
    grids = []
    for grid in _uniform_grids(ElementTree.parse(path).findall("Domain/Grid")):
        if (own := grid.find("Geometry")) is not None:
            if geometry is not None and _words(own) != _words(geometry):
                break  # Another mesh begins.
            geometry = own
        if (topology := grid.find("Topology")) is None:
            continue
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind != "mixed":
            dim_and_corners(_ALIASES.get(kind, kind))
        attributes = {
            attribute.get("Name", ""): DataItem(attribute.findall("DataItem")[0], path.parent)
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        cells = DataItem(topology.findall("DataItem")[0], path.parent)
        first = int(topology.get("BaseOffset", "0"))
        width = int(topology.get("NodesPerElement", "0")) or None
        grids.append(XdmfGrid(_ALIASES.get(kind, kind), first, cells, attributes, width))
    if geometry is None:
        raise InputError("holds no mesh. Write the mesh into it, not only functions or tags.")
    items = [DataItem(item, path.parent) for item in geometry.findall("DataItem")]
    return geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper(), items, grids


def _words(element: ElementTree.Element) -> list[str]:
    return " ".join(element.itertext()).split()


def _uniform_grids(grids: list[ElementTree.Element]) -> Iterator[ElementTree.Element]:
    for grid in grids:
        members = grid.findall("Grid")
        if len(members) > 1 and grid.get("CollectionType", "Spatial").lower() != "temporal":
            raise InputError("holds a mesh in several pieces. Write it as one grid.")
        yield from _uniform_grids(members[:1]) if members else [grid]


def read_xdmf(path: Path) -> Contents:
    """The first mesh of the file, which for a series is that of its first moment."""
    layout, items, grids = xdmf_layout(path)
    if layout in ("X_Y", "X_Y_Z"):
        nodes = np.column_stack([item.read().ravel() for item in items])
    elif layout in ("XY", "XYZ"):
        nodes = items[0].read()
        nodes = nodes if nodes.ndim == 2 else nodes.reshape(-1, len(layout))
    else:
        raise InputError(f"has a geometry of type {layout!r}. Write it as an unstructured grid.")
    return Contents(nodes.astype(float), [block for grid in grids for block in _blocks_of(grid)], {})


def _blocks_of(grid: XdmfGrid) -> list[CellGroup]:
    members = grid.topology.read().astype(np.int64)
    arrays = {name: item.read() for name, item in grid.attributes.items()}
    if grid.kind == "mixed":
        return _mixed_blocks(members.ravel(), grid.first, arrays)
    if members.ndim != 2:
        in_name = grid.kind.rpartition("_")[2]
        width = int(in_name) if in_name.isdigit() else grid.nodes_per_cell or dim_and_corners(grid.kind)[1]
        members = members.reshape(-1, width)
    return [CellGroup.of(grid.kind, members - grid.first, tags_among(arrays, len(members)))]


def _mixed_blocks(stream: Integers, first: int, arrays: dict[str, Any]) -> list[CellGroup]:
    """In `stream` each cell has a code, and then its nodes."""
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    numbers = stream.tolist()
    count = position = 0
    while position < len(numbers):
        if numbers[position] not in _MIXED:
            raise InputError(f"has cells of type {numbers[position]}. Mesh it with triangles or tetrahedra.")
        kind, width = _MIXED[numbers[position]]
        if not width:
            position += 1
            width = numbers[position]
            if not 0 < width <= dim_and_corners(kind)[1]:
                raise InputError(f"has a {kind} of {width} nodes. Split it into single segments.")
        found.setdefault((kind, width), []).append((count, position + 1))
        position += 1 + width
        count += 1
    tags = tags_among(arrays, count)
    blocks = []
    for (kind, width), cells in found.items():
        rows, starts = np.transpose(cells)
        members = stream[starts[:, None] + np.arange(width)] - first
        blocks.append(CellGroup.of(kind, members, None if tags is None else tags[rows]))
    return blocks

"""The files that meshio reads, with the tags that it leaves out or misplaces."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import listing
from pdereg.base.errors import warn
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents, tags_among
from pdereg.geometry.simplices import UNTAGGED

# Many readers look for the next line for ever in a file that ends early. These ones take an open file.
_TEXT_FORMATS = ("avsucd", "nastran", "off", "tecplot")
_BINARY_FORMATS = ("ansys", "mdpa")
_MOST_READS_AT_END = 1000


class _Ending:
    """Makes a file raise an error when it is read on and on after its end."""

    reads_at_end = 0

    def readline(self, *size: int) -> Any:
        return self._counted(super().readline(*size))  # type: ignore[misc]

    def read(self, *size: int) -> Any:
        return self._counted(super().read(*size))  # type: ignore[misc]

    def _counted(self, data: Any) -> Any:
        self.reads_at_end = 0 if data else self.reads_at_end + 1
        if self.reads_at_end > _MOST_READS_AT_END:
            raise EOFError("it ends early")
        return data


class _EndingText(_Ending, io.TextIOWrapper):  # type: ignore[misc]
    pass


class _EndingBytes(_Ending, io.BufferedReader):  # type: ignore[misc]
    pass


def read_with_meshio(module: str, path: Path) -> Contents:
    """`module` is the part of meshio for the format. `meshio.read` would end the program on a bad file."""
    import meshio

    read = getattr(meshio, module).read
    if module == "tetgen":
        _require_headers(path.with_suffix(".node"), path.with_suffix(".ele"))
    if module in _TEXT_FORMATS + _BINARY_FORMATS:
        with (
            _EndingText(path.open("rb")) if module in _TEXT_FORMATS else _EndingBytes(io.FileIO(path)) as file
        ):
            mesh = read(file)
    else:
        mesh = read(str(path))
    if (
        module == "med" and "cell_tags" in mesh.cell_data
    ):  # Its families of cells are negative, and 0 is none.
        families = mesh.cell_data["cell_tags"]
        mesh.cell_data["cell_tags"] = [np.where(one == 0, UNTAGGED, np.abs(one)) for one in families]
    return _contents_of(mesh)


def _require_headers(*paths: Path) -> None:
    for path in paths:
        with path.open() as file:
            if not any(line.strip() and not line.strip().startswith("#") for line in file):
                raise EOFError(f"{path.name} is empty")


def _contents_of(mesh: Any) -> Contents:
    counts = [len(cells.data) for cells in mesh.cells]
    arrays = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if parts
    }
    tags = tags_among(arrays, sum(counts))
    blocks = [
        CellGroup.of(cells.type, cells.data, None if tags is None else tags[end - len(cells.data) : end])
        for cells, end in zip(mesh.cells, np.cumsum(counts), strict=True)
    ]
    if tags is None and mesh.cell_sets:
        warn(
            f"The sets of cells in this format are not read, so none has the tags {listing(list(mesh.cell_sets))}."
        )
    return Contents(np.array(mesh.points, dtype=float), blocks, {})


def read_exodus(path: Path) -> Contents:
    """The tags are the ids of the element blocks."""
    import meshio
    import netCDF4

    mesh = meshio.exodus.read(str(path))
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        places = [int(key.removeprefix("connect")) - 1 for key in variables if key.startswith("connect")]
        ids = variables["eb_prop1"][:][places] if "eb_prop1" in variables else np.add(places, 1)
        labels = variables["eb_names"][:][places] if "eb_names" in variables else []
        if any(key.startswith("side_ss") for key in variables):
            warn("The side sets of an Exodus file are not read, so its facets have no tags.")
    blocks = [
        CellGroup.of(cells.type, cells.data, np.full(len(cells.data), tag))
        for cells, tag in zip(mesh.cells, ids, strict=True)
    ]
    names = {
        label.tobytes().partition(b"\0")[0].decode(errors="replace").strip(): (block.dim, int(tag))
        for label, block, tag in zip(labels, blocks, ids, strict=False)
    }
    names.pop("", None)
    return Contents(np.array(mesh.points, dtype=float), blocks, names)

"""The files that go with a file, such as the arrays of an XDMF file or the pyramid of a GeoTIFF. Not collective."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

_OF_GDAL = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
# What follows the whole name of a file.
_APPENDED = {
    **dict.fromkeys((".tif", ".tiff", ".nc"), _OF_GDAL),
    **dict.fromkeys((".xdmf", ".pvd", ".vtu", ".vtk", ".msh", ".bp"), (".prj",)),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".parquet", ".pq"), (".prj",)),
    ".gpkg": ("-wal", "-shm"),
}


def piece_name(series: Path, step: int) -> str:
    return f"{series.stem}_{step:04d}.vtu"


def companions_of(path: Path) -> list[Path]:
    """The files that belong to `path` alone, and so go when it is replaced."""
    references = _references(path)
    parts = [one for one in _named_as_parts(path) if one in references and _holds_only(one, references[one])]
    return [one for one in _appended(path) if one.is_file()] + parts


def strangers_beside(path: Path) -> list[Path]:
    """The files that have the names which the parts of `path` would take, and are not its own."""
    own = companions_of(path)
    return [one for one in _named_as_parts(path) if one.exists() and one not in own]


def files_of(path: Path) -> list[Path]:
    """All that reading `path` may open."""
    of_shapefile = (".dbf", ".shx", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    return [path, *map(path.with_suffix, of_shapefile), *_appended(path), *_references(path)]


def files_written(path: Path) -> list[Path]:
    """All that writing `path` may replace or remove."""
    return [path, *_appended(path), *_named_as_parts(path)]


def _appended(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in _APPENDED.get(path.suffix.lower(), ())]


def _named_as_parts(path: Path) -> list[Path]:
    if path.suffix.lower() == ".xdmf":
        return [path.with_suffix(".h5")]
    if path.suffix.lower() == ".pvd":
        pattern = re.compile(rf"{re.escape(path.stem)}_\d{{4}}\.vtu")
        return sorted(one for one in path.parent.glob("*.vtu") if pattern.fullmatch(one.name))
    return []


def _references(path: Path) -> dict[Path, set[str]]:
    """The files that an XDMF or a PVD file names, each with the arrays that it names in them."""
    found: dict[Path, set[str]] = {}
    if path.suffix.lower() in (".xdmf", ".xmf", ".pvd"):
        with suppress(OSError, ElementTree.ParseError):
            for item in ElementTree.parse(path).iter():
                file, _, array = (item.text or "").strip().partition(":")
                if name := file if item.get("Format") == "HDF" else item.get("file"):
                    found.setdefault(path.parent / name, set()).add(array.strip("/"))
    return found


def _holds_only(path: Path, arrays: set[str]) -> bool:
    """A simulation's HDF5 file may hold much more than an XDMF file beside it shows."""
    if path.suffix != ".h5":
        return True
    import h5py

    with suppress(OSError), h5py.File(path, "r") as file:
        return not file.visititems(
            lambda name, item: (isinstance(item, h5py.Dataset) and name not in arrays) or None
        )
    return False

"""The XML of the files that describe others. Nothing here is collective."""

from pathlib import Path
from xml.etree import ElementTree

from pdereg.base.errors import InputError

_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}


def require_no_colon(path: Path) -> None:
    if ":" in str(path.resolve()):
        raise InputError(
            f"Cannot write {path}: XDMF cannot have a colon in its path. Rename it, or use .vtu."
        )


def write_xdmf_text(root: ElementTree.Element, path: Path) -> None:
    """Write it with the type of each array in the .h5 file beside it. Readers would take all for float32."""
    import h5py

    with h5py.File(path.with_suffix(".h5"), "r") as file:
        for item in root.iter("DataItem"):
            dtype = file[(item.text or "").strip().rpartition(":")[2]].dtype
            item.attrib.pop("NumberType", None)
            item.attrib |= {"DataType": _NUMBER_TYPES[dtype.kind], "Precision": str(dtype.itemsize)}
    write_xml(root, path)


def write_xml(root: ElementTree.Element, path: Path) -> None:
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)

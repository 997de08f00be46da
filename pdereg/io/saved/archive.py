"""The container of a saved fit: a zip of one JSON document and the arrays that it names. Not collective."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.io.atomic import replacing
from pdereg.physics.pde import TERMS

FORMAT = "pdereg fit"
VERSION = 2
ROW_FIGURES = ("fitted", "residuals", "deviance_residuals", "pearson_residuals")
PDE_ENTRIES = (*TERMS, "tension")
_DOCUMENT = "fit.json"


def write_archive(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    """Write nested dicts and lists of plain values and arrays, atomically."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim:
            arrays[name := f"arrays/{len(arrays)}.npy"] = value
            return {"$array": name}
        if isinstance(value, np.ndarray | np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: encoded(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encoded(item) for item in value]
        return {"$float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value

    text = json.dumps(encoded({"format": FORMAT, "version": VERSION, **document}), indent=1, allow_nan=False)
    try:
        with (
            replacing(path) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(_DOCUMENT, text)
            for name, array in arrays.items():
                with archive.open(name, "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document with its arrays in place. An `InputError` continues a sentence about the file."""
    foreign = InputError("it is not a saved fit. Name a file that fit.save or `pdereg fit --save` wrote.")
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            start = stream.read(4)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None
    if not b"PK\x03\x04".startswith(start):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if _DOCUMENT not in archive.namelist():
            raise foreign
        text = archive.read(_DOCUMENT)
        head = json.loads(text)
        if not isinstance(head, dict) or head.get("format") != FORMAT:
            raise foreign
        if head["version"] > VERSION:
            raise InputError(
                f"it has format version {head['version']}, from a newer pdereg, and this one reads up to "
                f"version {VERSION}. Upgrade pdereg."
            )

        def decoded(entry: dict[str, Any]) -> Any:
            if entry.keys() == {"$array"}:
                # Reading a member to its end is what checks its CRC.
                return np.lib.format.read_array(io.BytesIO(archive.read(entry["$array"])), allow_pickle=False)
            return float(entry["$float"]) if entry.keys() == {"$float"} else entry

        return json.loads(text, object_hook=decoded)

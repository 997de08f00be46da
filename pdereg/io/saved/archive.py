"""The container of a saved fit: a zip of one JSON document and the arrays that it names. Not collective."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pdereg.base.errors import InputError
from pdereg.io.staging import replacing
from pdereg.physics.pde import TERMS

FORMAT = "pdereg fit"
VERSION = 3
ROW_FIGURES = ("fitted", "residuals", "deviance_residuals", "pearson_residuals")
PDE_ENTRIES = (*TERMS, "tension", "weight")
_DOCUMENT = "fit.json"
_MARKS = ({"$array"}, {"$float"}, {"$items"})

_MOST_MEMBERS = 10_000
_MOST_INFLATION = 250  # times the size of the file. At the level that we write, even zeros shrink by less.
_ALWAYS_BYTES = 32_000_000
_LISTS_PER_BYTE = 5  # Each takes some 70 bytes of memory, for two of text.
_ALWAYS_LISTS = 200_000
_MOST_EMPTY = 10**7  # the length of an array without entries


def write_archive(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    """Write nested dicts and lists of plain values and arrays, atomically."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    with replacing(path) as staged, staged.open("wb") as stream:
        pack(stream, document, zipfile.ZIP_DEFLATED)


def pack(stream: BinaryIO, document: dict[str, Any], method: int = zipfile.ZIP_STORED) -> None:
    """The same document gives the same bytes, which caches depend on."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim:
            arrays[name := f"arrays/{len(arrays)}.npy"] = value
            return {"$array": name}
        if isinstance(value, np.ndarray | np.generic):
            value = value.item()
        # A user's name must not pass for one of ours.
        if isinstance(value, dict) and value.keys() in _MARKS:
            return {"$items": encoded(list(value.items()))}
        if isinstance(value, dict):
            return {key: encoded(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encoded(item) for item in value]
        return {"$float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value

    text = json.dumps(encoded({"format": FORMAT, "version": VERSION, **document}), indent=1, allow_nan=False)
    with zipfile.ZipFile(stream, "w", method, compresslevel=1) as archive:
        with archive.open(_DOCUMENT, "w") as member:
            member.write(text.encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document with its arrays in place. An `InputError` continues a sentence about the file."""
    try:
        stream = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None
    with stream:
        return unpack(stream)


def unpack(stream: BinaryIO) -> dict[str, Any]:
    foreign = InputError("it is not a saved fit. Name a file that fit.save or `pdereg fit --save` wrote.")
    if not b"PK\x03\x04".startswith(stream.read(4)):
        raise foreign
    size = stream.seek(0, os.SEEK_END)
    with zipfile.ZipFile(stream) as archive:
        if _DOCUMENT not in archive.namelist():
            raise foreign
        most_bytes = max(_ALWAYS_BYTES, _MOST_INFLATION * size)
        _require_modest(archive.infolist(), most_bytes)
        # Asked for all of it, zipfile would inflate 2 GB before it minds the size that is declared.
        with archive.open(_DOCUMENT) as member:
            text = member.read(archive.getinfo(_DOCUMENT).file_size + 1)
        _require(
            text.count(b"[") + text.count(b"{"), _ALWAYS_LISTS + _LISTS_PER_BYTE * size, "lists and objects"
        )
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        if document["version"] > VERSION:
            raise InputError(
                f"it has format version {document['version']}, from a newer pdereg, and this one reads up to "
                f"version {VERSION}. Upgrade pdereg."
            )
        return _Decoder(archive, most_bytes - len(text)).decoded(document)


class _Decoder:
    """Puts arrays and floats in place of their entries. A member counts against the limits at each mention."""

    def __init__(self, archive: zipfile.ZipFile, most_bytes: int) -> None:
        self._archive = archive
        self._most_bytes = most_bytes
        self._bytes = 0
        self._arrays = 0

    def decoded(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decoded(item) if isinstance(item, list | dict) else item for item in value]
        if not isinstance(value, dict):
            return value
        if value.keys() == {"$float"}:
            return float(value["$float"])
        if value.keys() == {"$array"}:
            return self._array(value["$array"])
        items = value["$items"] if value.keys() == {"$items"} else value.items()
        return {key: self.decoded(item) for key, item in items}

    def _array(self, name: str) -> Any:
        size = self._archive.getinfo(name).file_size
        self._bytes += size
        self._arrays += 1
        _require(self._bytes, self._most_bytes, "bytes in its arrays")
        _require(self._arrays, _MOST_MEMBERS, "arrays")
        with self._archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # Reading a member to its end is what checks its CRC.
                raise ValueError(f"{name} is longer than its array")
        if array.dtype.kind not in "biuf" or max(array.shape, default=0) > size + _MOST_EMPTY:
            raise ValueError(f"{name} is not an array of numbers")
        return array.astype(array.dtype.newbyteorder("="), copy=False)


def _require_modest(members: list[zipfile.ZipInfo], most_bytes: int) -> None:
    _require(len(members), _MOST_MEMBERS, "members")
    _require(sum(one.file_size for one in members), most_bytes, "bytes unpacked")
    if any(one.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for one in members):
        raise InputError("it is packed by another method than deflate. Save the fit again.")


def _require(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"it has {count:,} {what}, and the limit for this file is {most:,}. No fit saves that."
        )

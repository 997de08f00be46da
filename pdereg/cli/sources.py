"""The tables that the command reads and writes, and the check of its outputs. Nothing here is collective."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pdereg.base.errors import InputError
from pdereg.io.delimited.decoding import name_key
from pdereg.io.delimited.structure import find_columns
from pdereg.io.tables import read_header, read_table

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".parquet", ".pq")
_GEOGRAPHIC = re.compile(r"\b(CRS(27|83|84)|4326|4258|4267|4269)\b")


def is_geojson(path: str) -> bool:
    return Path(path).suffix.lower() in (".geojson", ".json")


def split_names(text: str | None, option: str, counts: tuple[int, ...]) -> list[str]:
    """The names in `a,b`, which must be one of the `counts` in number; none if the option was not given."""
    names = [] if text is None else [name.strip() for name in text.split(",")]
    if text is not None and (len(names) not in counts or not all(names)):
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{option} must name {wanted} columns, with commas between, but is {text!r}.")
    return names


class Source:
    """A table, or GeoJSON features as a table of their properties with a column `geometry`."""

    def __init__(self, path: str, options: Namespace | None = None) -> None:
        self.path = path
        self._layout = {name: getattr(options, name, None) for name in ("encoding", "delimiter")}
        self._values = {name: getattr(options, name, None) for name in ("decimal", "date_order")}
        self._features: pd.DataFrame | None
        self._features, self.in_degrees = _read_features(path) if is_geojson(path) else (None, False)

    def header(self) -> list[str]:
        return read_header(self.path, **self._layout) if self._features is None else list(self._features)

    def has(self, names: Sequence[str]) -> bool:
        return set(map(name_key, names)) <= set(map(name_key, self.header()))

    def read(self, columns: Sequence[str], text: Sequence[str] = ()) -> pd.DataFrame:
        """The `columns`, whatever their case and spaces in the file, under the spelling given here."""
        if self._features is None:
            return read_table(self.path, columns=columns, text=text, **self._layout, **self._values)
        try:
            found = find_columns(list(self._features), columns, "the features' properties")
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        return pd.DataFrame({name: self._features.iloc[:, position] for name, position in found.items()})

    def beside(self, used: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
        """The `used` columns and the `results`, after the other columns that can be read, such as an id."""
        keys = {*map(name_key, used), "geometry"}
        try:
            others = [name for name in self.header() if name_key(name) not in keys]
            extra = self.read(others, others) if others else used[[]]
        except InputError:  # trouble in a column that was not asked for must not cost the result
            extra = used[[]]
        table = used.drop(columns="geometry", errors="ignore")
        table = pd.concat([extra, table], axis=1) if len(extra) == len(table) else table
        for name, values in results.items():
            while name in map(name_key, table):
                name += "_"
            table[name] = values
        return table


def _read_features(path: str) -> tuple[pd.DataFrame, bool]:
    """The table, and whether the file says that it is in degrees."""
    from pdereg.geometry.shapes import read_features

    shapes = read_features(path, "the file")[0]
    content = json.loads(Path(path).expanduser().read_bytes())
    if not (features := content.get("features")):
        raise InputError(f"{path} has no features. Give a GeoJSON FeatureCollection, or a table.")
    table = pd.DataFrame([feature.get("properties") or {} for feature in features]).assign(geometry=shapes)
    return table, bool(_GEOGRAPHIC.search(str(content.get("crs"))))


def check_outputs(
    outputs: Mapping[str, tuple[str | None, Sequence[str]]], inputs: Sequence[str | None]
) -> None:
    """Refuse outputs that could not be written, or would replace an input or each other.

    `outputs` has, for each option, its path and the suffixes that it allows, or none for any.
    """
    taken = [(file, f"the input {path}") for path in inputs if path for file in _with_companion(path)]
    for option, (given, suffixes) in outputs.items():
        if given is None:
            continue
        path = Path(given).expanduser()
        for file in _with_companion(given):
            if clash := next((name for other, name in taken if _same(file, other)), None):
                raise InputError(f"{option} {given} would overwrite {clash}. Choose another name.")
        taken += [(file, f"the output of {option}") for file in _with_companion(given)]
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"{option} {given} must end in one of {', '.join(suffixes)}.")
        # ADIOS2 writes a folder.
        if given.endswith(os.sep) or (path.exists() and not path.is_file() and path.suffix != ".bp"):
            raise InputError(f"{option} {given!r} is a folder or a device. Name a file.")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{option} {given}: the folder {path.parent} does not exist. Create it first.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{option} {given}: the folder {path.parent} is not writable. Choose another.")


def _with_companion(given: str) -> list[Path]:
    """An XDMF file keeps its numbers in a second one."""
    path = Path(given).expanduser()
    return [path, path.with_suffix(".h5")] if path.suffix.lower() in (".xdmf", ".xmf") else [path]


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()

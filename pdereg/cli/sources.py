"""The tables that the command reads and writes, and the check of its outputs. Nothing here is collective."""

import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from pdereg.base.arrays import as_shapes
from pdereg.base.errors import InputError
from pdereg.base.spelling import file_and_part
from pdereg.io.table_writing import FEATURE_SUFFIXES, TABLE_SUFFIXES
from pdereg.tables.delimited.decoding import name_key
from pdereg.tables.delimited.text_table import DelimitedTable
from pdereg.tables.delimited.values import Conventions
from pdereg.tables.opening import frame_of, naming, open_table
from pdereg.tables.table import GEOMETRY, Table

ROW_SUFFIXES = (*TABLE_SUFFIXES, *FEATURE_SUFFIXES)
_COMPANIONS = {".xdmf": (".h5",), ".xmf": (".h5",), ".shp": (".dbf", ".shx", ".prj", ".cpg")}


def split_names(text: str | None, option: str, counts: tuple[int, ...]) -> list[str]:
    """The names in `a,b`, which must be one of the `counts` in number; none if the option was not given."""
    names = [] if text is None else [name.strip() for name in text.split(",")]
    if text is not None and (len(names) not in counts or not all(names)):
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{option} must name {wanted} columns, with commas between, but is {text!r}.")
    return names


class Source:
    """A file of rows. The shapes of features are its column `geometry`."""

    def __init__(self, path: str, options: Namespace | None = None) -> None:
        self.path = path
        self._layout = [getattr(options, name, None) for name in ("encoding", "delimiter")]
        decimal, date_order = (getattr(options, name, None) for name in ("decimal", "date_order"))
        self._conventions = Conventions(decimal, date_order, keeps_zones=True)

    @cached_property
    def table(self) -> Table:
        with naming(self.path):
            return open_table(self.path, [], *self._layout)

    def look_for(self, names: Sequence[str]) -> None:
        """Find the header by these names, if it has them. One that is mostly dates cannot be told otherwise."""
        with suppress(InputError):
            self.table = open_table(self.path, list(names), *self._layout)

    def header(self) -> list[str]:
        return self.table.names

    def has(self, names: Sequence[str]) -> bool:
        return self.table.has(names)

    def has_shapes(self, usual: Sequence[str] = ("x", "y")) -> bool:
        """Whether its places are its shapes, unless an option names columns. `usual` are those of other files."""
        try:
            return self.table.is_features or (self.has([GEOMETRY]) and not self.has(usual))
        except InputError:  # the columns that are read later may yet tell the header
            return False

    def read(self, columns: Sequence[str], text: Sequence[str] = ()) -> pd.DataFrame:
        """The `columns`, whatever their case and spaces in the file, under the spelling given here."""
        wanted = list(dict.fromkeys(columns))
        with naming(self.path):
            opened = vars(self).get("table")
            if opened is None or isinstance(opened, DelimitedTable) or not opened.has(wanted):
                self.table = open_table(self.path, wanted, *self._layout)
            return frame_of(self.table, wanted, replace(self._conventions, text=text))

    def beside(
        self, used: pd.DataFrame, results: Mapping[str, Any], path: str | None, coords: Sequence[str]
    ) -> pd.DataFrame:
        """All columns of the file and then the `results`, to be written to `path`. `used` is what `read` gave."""
        table = self.table.copied(self._conventions)
        keys = [name_key(name) for name in table]
        spellings = {name_key(name): name for name in used if keys.count(name_key(name)) == 1}
        table.columns = [spellings.get(key, name) for key, name in zip(keys, table, strict=True)]
        table.attrs["crs"] = self.table.crs
        wants_shapes = path is not None and Path(path).suffix.lower() in FEATURE_SUFFIXES
        if wants_shapes and not self.table.is_features and self.table.crs is None:
            is_shaped = len(coords) < 2
            table[GEOMETRY] = as_shapes(used[GEOMETRY]) if is_shaped else shapely.points(used[list(coords)])
        for name, values in results.items():
            while name in map(name_key, table):
                name += "_"
            table[name] = values
        return table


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
    """An XDMF file keeps its numbers in a second one, and a shapefile has several."""
    path = file_and_part(given)[0]
    return [path, *(path.with_suffix(suffix) for suffix in _COMPANIONS.get(path.suffix.lower(), ()))]


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()

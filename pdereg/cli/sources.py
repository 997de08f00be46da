"""The tables that the command reads and writes, and the check of its outputs. Nothing here is collective."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import file_and_part
from pdereg.base.systems import Places
from pdereg.io.companions import files_of, files_written
from pdereg.io.staging import require_writable
from pdereg.io.table_writing import FEATURE_SUFFIXES, TABLE_SUFFIXES, distinct_names
from pdereg.tables.opening import TableFile
from pdereg.tables.table import GEOMETRY, with_shapes
from pdereg.tables.text.cells import name_key

ROW_SUFFIXES = (*TABLE_SUFFIXES, *FEATURE_SUFFIXES)


def split_names(text: str | None, option: str, counts: tuple[int, ...]) -> list[str]:
    """The names in `a,b`, which must be one of the `counts` in number; none if the option was not given."""
    names = [] if text is None else [name.strip() for name in text.split(",")]
    if text is not None and (len(names) not in counts or not all(names)):
        wanted = " or ".join(map(str, counts))
        raise InputError(f"{option} must name {wanted} columns, with commas between, but is {text!r}.")
    return names


def open_rows(path: str, options: Namespace | None = None) -> TableFile:
    names = ("encoding", "delimiter", "decimal", "date_order")
    return TableFile(path, **{name: getattr(options, name, None) for name in names})


def rows_beside(
    file: TableFile, used: pd.DataFrame, results: Mapping[str, Any], path: str | None, coords: Sequence[str]
) -> pd.DataFrame:
    """All columns of the `file` and then the `results`, to be written to `path`. `used` is what it was read for."""
    table = file.copied()
    keys = [name_key(name) for name in table]
    spellings = {name_key(name): name for name in used if keys.count(name_key(name)) == 1}
    table = table.rename(columns=lambda name: spellings.get(name_key(name), name))
    wants_shapes = path is not None and Path(path).suffix.lower() in FEATURE_SUFFIXES
    if wants_shapes and not hasattr(table, "crs"):
        if len(coords) < 2:
            table = with_shapes(table, GEOMETRY, None)
        else:
            places = Places.named(as_floats(used[list(coords)], "--coords"), coords)
            table = with_shapes(table.assign(geometry=shapely.points(places.ordered)), GEOMETRY, places.crs)
    return table.assign(
        **dict(zip(distinct_names(list(results), list(table)), results.values(), strict=True))
    )


def check_outputs(
    outputs: Mapping[str, tuple[str | None, Sequence[str]]], inputs: Sequence[str | None]
) -> None:
    """Refuse outputs that could not be written, or would replace an input or each other.

    `outputs` has, for each option, its path and the suffixes that it allows, or none for any.
    """
    taken = [
        (file, f"the input {path}") for path in inputs if path for file in files_of(file_and_part(path)[0])
    ]
    for option, (given, suffixes) in outputs.items():
        if given is None:
            continue
        path = Path(given).expanduser()
        written = files_written(path)
        if clash := next((name for other, name in taken for file in written if _same(file, other)), None):
            raise InputError(f"{option} {given} would overwrite {clash}. Choose another name.")
        taken += [(file, f"the output of {option}") for file in written]
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"{option} {given} must end in one of {', '.join(suffixes)}.")
        require_writable(given)


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()

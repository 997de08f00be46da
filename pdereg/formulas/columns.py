"""Taking columns out of whatever a user passes as a table. Nothing here is collective."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pdereg.base.arrays import Booleans, as_floats, as_pandas, listing
from pdereg.base.errors import InputError
from pdereg.tables.delimited.values import Conventions
from pdereg.tables.opening import frame_of, naming, open_table

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def is_table(value: Any) -> bool:
    named = isinstance(value, np.ndarray) and value.dtype.names is not None
    return named or isinstance(value, Mapping) or hasattr(value, "columns")


def as_frame(table: Any, name: str = "table") -> pd.DataFrame:
    """A DataFrame as it is; a dict of columns, a record array, another library's table or a file as one."""
    if isinstance(table := as_pandas(table), pd.DataFrame):
        return table
    if isinstance(table, str | os.PathLike):
        with naming(table):
            return frame_of(open_table(table), None, Conventions(keeps_zones=True))
    try:
        if hasattr(table, "to_pandas"):
            return table.to_pandas()
        if isinstance(table, Mapping):
            return pd.DataFrame(dict(table), index=[0] if all(map(np.isscalar, table.values())) else None)
        if isinstance(table, np.ndarray) and table.dtype.names:
            return pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"{name} is not a regular table ({error}). Give every column one length.") from None
    raise InputError(
        f"{name} must be a DataFrame or a dict of columns, as formulas go by name, "
        f"but is a {type(table).__name__}."
    )


def column(frame: pd.DataFrame, name: str, purpose: str) -> pd.Series:
    """The column `name`, which `purpose` needs."""
    present = [str(found) for found in frame.columns]
    if name not in present:
        close = get_close_matches(name, present, 1)
        if not close:
            close = [x for x in present if x.lower() == name.lower()]
        guess = f"Is it {close[0]!r}? " if close else ""
        existing = listing([repr(x) for x in present], most=20)
        raise InputError(
            f"The table has no column {name!r}, which {purpose} needs. {guess}It has {existing}."
        )
    if present.count(name) > 1:
        raise InputError(f"The table has the column {name!r} more than once. Rename the others.")
    return frame.iloc[:, present.index(name)]


def variables(frame: pd.DataFrame, names: Sequence[str], purpose: str) -> pd.DataFrame:
    """The named columns, with the rows numbered from 0."""
    found = {name: column(frame, name, purpose).reset_index(drop=True) for name in names}
    return pd.DataFrame(found, index=pd.RangeIndex(len(frame)))


def complete(frame: pd.DataFrame) -> Booleans:
    """Which rows have no missing value."""
    return np.array(frame.notna().all(axis=1), dtype=bool)


def plain(values: pd.Series, exact: bool = False) -> pd.Series:
    """A copy of a column without missing values, with numbers as float64, which cannot wrap around.

    If `exact`, whole numbers that float64 would round are Python's.
    """
    values = values.reset_index(drop=True)
    kind = pd.api.types.infer_dtype(values)
    if exact and kind in ("integer", "decimal") and len(values) and _is_long(values):
        return pd.Series([int(value) for value in values], dtype=object)
    if kind in _NUMBERS:
        return pd.Series(as_floats(values, f"The column {values.name!r}"))
    return values.astype(bool) if kind == "boolean" else values.copy()


def _is_long(values: pd.Series) -> bool:
    return max(-int(values.min()), int(values.max())) > 2**53

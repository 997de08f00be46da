"""Taking columns out of whatever a user passes as a table. Nothing here is collective."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pdereg.base.arrays import Booleans, as_floats, as_pandas, listing
from pdereg.base.errors import InputError
from pdereg.base.labels import paired
from pdereg.base.packing import is_xarray, unpacked

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def is_table(value: Any) -> bool:
    named = isinstance(value, np.ndarray) and value.dtype.names is not None
    return named or isinstance(value, Mapping) or hasattr(value, "columns")


def as_frame(table: Any, name: str = "table") -> pd.DataFrame:
    """A DataFrame as it is; a dict of columns, a record array or another library's table as one."""
    if isinstance(table := as_pandas(table), pd.DataFrame):
        return table
    try:
        if hasattr(table, "to_pandas"):
            return (unpacked(table) if hasattr(table, "data_vars") else table).to_pandas()
        if isinstance(table, np.ndarray) and table.dtype.names:
            table = {column: table[column] for column in table.dtype.names}
        if isinstance(table, Mapping):
            columns = paired({name: {key: _as_column(values) for key, values in table.items()}})[name]
            index = next((one.index for one in columns.values() if isinstance(one, pd.Series)), None)
            arrays = {key: one.array if isinstance(one, pd.Series) else one for key, one in columns.items()}
            return pd.DataFrame(arrays, index=[0] if all(map(np.isscalar, arrays.values())) else index)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name} is not a regular table ({error}). Give every column one length.") from None
    raise InputError(
        f"{name} must be a DataFrame or a dict of columns, as formulas go by name, "
        f"but is a {type(table).__name__}."
    )


def _as_column(values: Any) -> Any:
    return unpacked(values).to_numpy() if is_xarray(values) else as_pandas(values)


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

"""Checks of the entries of a saved fit. They raise what the loader reports as damage. Not collective."""

from typing import Any

import numpy as np


def saved_array(entries: dict[str, Any], name: str, kinds: str, *shape: int) -> Any:
    """The array `name`, if it has one of NumPy's `kinds` and the `shape`."""
    array = entries[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds or array.shape != shape:
        raise ValueError(f"{name} has the wrong type or shape")
    return array.astype(np.float64, copy=False) if kinds == "f" else array


def finite_array(entries: dict[str, Any], name: str, *shape: int) -> Any:
    array = saved_array(entries, name, "f", *shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array

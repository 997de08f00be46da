"""Checks of the entries of a saved fit. They raise what `reporting_damage` explains. Not collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdereg.base.errors import InputError


@contextmanager
def reporting_damage(name: Any = "the fit") -> Iterator[None]:
    """Whatever goes wrong in reading the file `name` becomes an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot load {name}: {error}") from None
    except ImportError:
        raise
    except Exception as error:  # zip, zlib, JSON, numpy and shapely each have their own
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"Cannot load {name}: it is damaged or cut short ({reason}). Copy it again, or save the fit again."
        ) from None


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


def saved_number(entry: Any) -> float:
    if np.ndim(entry):  # an older NumPy would take an array of one value for that value
        raise ValueError("an array stands where a number should")
    return float(entry)


def saved_count(entries: dict[str, Any], name: str, least: int = 0) -> int:
    if np.ndim(entries[name]) or not least <= (count := int(entries[name])) < 2**63:
        raise ValueError(f"{name} is out of range")
    return count

"""Pairing the rows of pandas objects by their labels. Nothing here is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdereg.base.errors import InputError


def paired(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The `arguments`, and the columns of those that are dicts, in the order of the first that has labels.

    Where labels say nothing of each other, as after `reset_index` on a selection, rows go by their position.
    """
    first: tuple[str, Any] | None = None

    def in_order(name: str, value: Any) -> Any:
        nonlocal first
        if isinstance(value, dict):
            return {key: in_order(f"{name}[{key!r}]", column) for key, column in value.items()}
        if (labels := labels_of(value)) is None:
            return value
        first = first or (name, labels)
        positions = _positions(name, labels, *first)
        return value if positions is None else value.iloc[positions]

    return {name: in_order(name, value) for name, value in arguments.items()}


def labels_of(value: Any) -> Any:
    """The index of a pandas object, or that of `Regions` or rows that were made from one; or None."""
    return value.index if hasattr(value, "iloc") else getattr(value, "row_labels", None)


def _positions(name: str, labels: Any, first_name: str, wanted: Any) -> Any:
    """Of the `wanted` labels, or None if the rows stay as they are."""
    if len(labels) != len(wanted) or labels.equals(wanted) or labels.nlevels != wanted.nlevels:
        return None
    is_shared = labels.isin(wanted)
    if is_shared.all() and labels.is_unique:
        return labels.get_indexer(wanted)
    if is_shared.any() and not (_are_row_numbers(labels) or _are_row_numbers(wanted)):
        raise InputError(
            f"The index of {name} shares labels with that of {first_name}, but they do not match one to one. "
            "Select the same rows of both, or pass its .to_numpy() if the positions are right."
        )
    return None


def _are_row_numbers(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))

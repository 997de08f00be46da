"""Rows are paired by position. The indices of pandas objects can show that this is not what was meant."""

from collections.abc import Mapping
from typing import Any

from pdereg.base.errors import warn


def warn_of_other_orders(arguments: Mapping[str, Any]) -> None:
    """Warn of an argument whose index has another one's labels in another order. Call it in `together`."""
    indices = [(name, index) for name, value in arguments.items() for index in _indices(value)]
    for name, index in indices[1:]:
        first_name, first = indices[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            warn(
                f"The index of {name} has the labels of {first_name} in another order. The rows were paired by "
                "position. To pair them by label, reindex it; if the positions are right, pass its .to_numpy()."
            )


def _indices(value: Any) -> list[Any]:
    """Its own index, or that of each column in a dict."""
    if isinstance(value, Mapping):
        return [index for column in value.values() for index in _indices(column)]
    return [value.index] if hasattr(value, "iloc") else []

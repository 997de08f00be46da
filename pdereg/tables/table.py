"""What every kind of file offers as a table, and the choice among the sheets or layers of one file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pdereg.base.arrays import listing
from pdereg.base.errors import InputError
from pdereg.tables.delimited.decoding import name_key
from pdereg.tables.delimited.values import Conventions

GEOMETRY = "geometry"


class Table(ABC):
    """An opened file.

    Attributes:
        names: Those of its columns. The shapes of features are the column `geometry`.
        crs: The coordinate system that the file gives them, in a form that pyproj reads; or None.
        is_features: Whether its format is one for shapes, which are then the places of its rows.
    """

    names: list[str]
    crs: Any = None
    is_features = False

    @abstractmethod
    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        """The `wanted` columns or all, each as numbers, booleans, dates, text or shapes."""

    @abstractmethod
    def copied(self, conventions: Conventions) -> pd.DataFrame:
        """All columns in their order, to be written out again. No value is lost, and none is refused."""

    def has(self, names: Sequence[str]) -> bool:
        return set(map(name_key, names)) <= set(map(name_key, self.names))

    def looks_like_data(self) -> bool:
        """As against a sheet of notes."""
        return True


class OneOf(Table):
    """The sheets or layers of a file. The first `read` settles on the only one that has its columns."""

    def __init__(self, parts: Mapping[str, Table], noun: str, file_name: str) -> None:
        self._parts = dict(parts)
        self._noun = noun
        self._file_name = file_name
        self._adopt({name: part for name, part in parts.items() if part.looks_like_data()} or self._parts)

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        self._adopt(
            {name: part for name, part in self._parts.items() if part.has(wanted or ())} or self._parts
        )
        return self._only().read(wanted, conventions)

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        return self._only().copied(conventions)

    def _adopt(self, parts: dict[str, Table]) -> None:
        self._parts = parts
        self.names = list(dict.fromkeys(name for part in parts.values() for name in part.names))
        first = next(iter(parts.values()))
        self.crs = first.crs
        self.is_features = first.is_features

    def _only(self) -> Table:
        if len(self._parts) > 1:
            raise several(list(self._parts), self._noun, self._file_name)
        return next(iter(self._parts.values()))


def several(names: Sequence[str], noun: str, file_name: str) -> InputError:
    """The error for a file whose parts `names` could all be meant."""
    return InputError(
        f"it has the {noun}s {listing([repr(name) for name in names], most=20)}. "
        f"Name one after a colon, as in '{file_name}:{names[0]}'."
    )


def chosen_parts(names: Sequence[str], part: str | None, noun: str) -> list[str]:
    """The one of the `names` that the user gave as `part`, or all."""
    if part is None:
        return list(names)
    found = [name for name in names if name == part] or [x for x in names if name_key(x) == name_key(part)]
    if not found:
        raise InputError(
            f"it has no {noun} {part!r}, but {listing([repr(name) for name in names], most=20)}."
        )
    return found[:1]


def cut_short(error: Exception, kind: str = "the file") -> InputError:
    return InputError(f"{kind} is damaged or cut short ({error}). Copy or export it again.")

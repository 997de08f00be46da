"""A column of text, and what the caller says about reading it."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pyarrow.compute as pc

from pdereg.base.arrays import Booleans, Integers
from pdereg.base.errors import InputError
from pdereg.base.spelling import spelled

BLANKS = " \t\n\u00a0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff\x1a"
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Conventions:
    """A column that is not named here has the type that its file gives it, or else the one that its cells spell.

    Attributes:
        text: Columns that stay text.
        labels: Columns of levels. Without a type they stay text, unless they are all plain whole numbers.
        quantities: Columns of numbers or dates, which are parsed even where the file calls them text.
        levels: Those that a fit knows for some of the `text` columns. They mark no gap, even if spelt NA.
    """

    decimal: str | None = None
    date_order: str | None = None
    text: Sequence[str] = ()
    labels: Sequence[str] = ()
    quantities: Sequence[str] = ()
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"The date order must be dmy, mdy or ymd, not {self.date_order!r}.")


@dataclass(frozen=True)
class Column:
    """An Arrow array of text, with the number of the line (or row) that each cell came from.

    Attributes:
        marks: The decimal marks that the rest of the file shows.
        delimiter: The file's. Beside semicolons, a point is not the usual decimal mark.
        repeats: How many rows each cell stands for, if not one.
    """

    name: str
    cells: Any
    lines: Integers
    unit: str = "line"
    marks: frozenset[str] = frozenset()
    delimiter: str = ""
    repeats: Integers | None = None

    def is_among(self, names: Sequence[str]) -> bool:
        return name_key(self.name) in map(name_key, names)

    def distinct(self) -> tuple["Column", Integers]:
        """Each distinct cell at its first line, and the index of every row among them."""
        encoded = self.cells.dictionary_encode()
        index = encoded.indices.to_numpy()
        # Arrow numbers the cells in the order that they first appear.
        first = np.diff(np.maximum.accumulate(index), prepend=-1) > 0
        counts = np.bincount(index)
        return replace(self, cells=encoded.dictionary, lines=self.lines[first], repeats=counts), index

    def count(self, where: Booleans) -> int:
        """How many rows the marked cells stand for."""
        return int(where.sum() if self.repeats is None else self.repeats[where].sum())

    def place(self, where: Booleans) -> str:
        """The first of the marked cells, for a message."""
        row = int(np.argmax(where))
        return f"{self.unit} {self.lines[row]} has {self.cells[row].as_py()[:60]!r} in column {self.name!r}"

    def refuse(self, where: Booleans, reason: str) -> NoReturn:
        raise InputError(f"{self.place(where)}, {reason}")

    def matches(self, pattern: str) -> Booleans:
        """Which cells the regular expression matches whole, in any case."""
        return flags(pc.match_substring_regex(self.cells, f"^(?:{pattern})$", ignore_case=True))


def flags(array: Any) -> Booleans:
    """An Arrow array of booleans in numpy, false where it is null."""
    return array.fill_null(False).to_numpy(zero_copy_only=False)


def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and invisible characters."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def reading_option(name: str, *values: str) -> str:
    """How to pass an option of `read_table`, with one of the `values`."""
    flag = f"--{name.replace('_', '-')}"
    choices = " or ".join(map(repr, values))
    return spelled(f"{name}={choices} to read_table ({flag} in the command)", f"{flag} {choices}".strip())

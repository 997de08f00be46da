"""A table of delimited text."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow.compute as pc

from pdereg.base.errors import InputError, warn
from pdereg.tables.delimited import footers
from pdereg.tables.delimited.cells import Column, split_cells
from pdereg.tables.delimited.decoding import decode, name_key
from pdereg.tables.delimited.numbers import decimal_marks
from pdereg.tables.delimited.structure import find_columns, find_layout
from pdereg.tables.delimited.values import Conventions, copied_column, parse_column
from pdereg.tables.table import Table


class DelimitedTable(Table):
    """`all_names` has one for each column, also for those that the header leaves empty."""

    def __init__(
        self, raw: bytes, wanted: Sequence[str], encoding: str | None, delimiter: str | None
    ) -> None:
        self._decoded = decode(raw, encoding, wanted)
        self._layout = find_layout(self._decoded.text, delimiter, wanted)
        self.all_names = [name or f"column {k}" for k, name in enumerate(self._layout.names, 1)]
        self.header_line = self._layout.header_line
        self.names = [name for name in self._layout.names if name]

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        layout = self._layout
        decoded = self._decoded
        header = f"line {layout.header_line}"
        if wanted is None or not all(name.isascii() for name in wanted):
            self._check_names(wanted, header)
        positions = find_columns(self.all_names, wanted, header)
        columns = self._columns()
        footers.refuse_labelled_footers(columns)
        conventions = self._with_clues(conventions)
        doubt = decoded.doubt if decoded.rivals or decoded.is_damaged else None
        values = {
            name: parse_column(columns[k], conventions, doubt)
            for name, k in positions.items()
            if wanted is not None or layout.names[k] or _is_filled(columns[k])
        }
        lines = columns[0].lines
        frame = pd.DataFrame(values, index=pd.RangeIndex(len(lines)))
        footers.refuse_computed_footer(frame, columns, lines)
        return frame

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        conventions = self._with_clues(conventions)
        pairs = zip(self._columns(), self._layout.names, strict=True)
        columns = [column for column, name in pairs if name or _is_filled(column)]
        for column in columns if self._decoded.rivals else ():
            if reason := next(
                filter(None, map(self._decoded.doubt, column.cells.unique().to_pylist())), None
            ):
                warn(f"The column {column.name!r} was copied as {self._decoded.encoding}. It {reason}")
        return pd.concat([pd.Series(copied_column(x, conventions), name=x.name) for x in columns], axis=1)

    def _columns(self) -> list[Column]:
        cells, lines = split_cells(self._decoded.text, self._layout)
        return [Column(name, text, lines) for name, text in zip(self.all_names, cells, strict=True)]

    def _with_clues(self, conventions: Conventions) -> Conventions:
        marks = decimal_marks(cell for row in self._layout.sample for cell in row)
        return replace(conventions, delimiter=self._layout.delimiter, marks=marks)

    def _check_names(self, wanted: Sequence[str] | None, header: str) -> None:
        """Names in doubt matter when they are returned, or when a wanted one may be among them."""
        if wanted is not None:
            found = set(map(name_key, self.names))
            if all(name_key(name) in found for name in wanted if not name.isascii()):
                return
        for name in self.names:
            if reason := self._decoded.doubt(name):
                raise InputError(f"{header} {reason}")


def _is_filled(column: Column) -> bool:
    return bool(pc.any(pc.not_equal(column.cells, "")).as_py())

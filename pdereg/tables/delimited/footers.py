"""Totals and notes among the rows, which must not pass for data."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pdereg.base.arrays import Integers
from pdereg.base.errors import InputError
from pdereg.tables.delimited.cells import Column, flags

_TOTAL = r"(grand |sub-? ?)?(totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis|somme|suma|итого|合計)"
_TOTAL_LABEL = rf"{_TOTAL}(\s*[:(].*)?"
# Further right, such phrases are more likely remarks.
_FIRST_COLUMN_LABEL = rf"{_TOTAL_LABEL}|{_TOTAL} .*|.* total"
_MEAN_LABEL = r"(mean|average|avg|mittelwert|moyenne):?"
_NOTE = r"[#*©].*|\(?\d+ rows?.*|(source|notes?|quelle|exported|generated|printed|end)\b.*|\pL[^:]*: .*"
_LAST_ROWS = 3


def refuse_labelled_footers(columns: list[Column]) -> None:
    """Look at every column, as the label of a totals row is seldom in one that the model uses."""
    rows = len(columns[0].lines)
    is_last = np.arange(rows) >= max(rows - _LAST_ROWS, 1)
    filled = np.sum([flags(pc.not_equal(column.cells, "")) for column in columns], axis=0)
    # A label that comes earlier too, in a row as full as any, is a level like any other.
    suspects = is_last | (filled < filled.max())
    for column in columns:
        few = Column(column.name, column.cells.filter(suspects), column.lines[suspects])
        pattern = _FIRST_COLUMN_LABEL if column is columns[0] else _TOTAL_LABEL
        for label in few.cells.filter(few.matches(pattern)).unique():
            same = flags(pc.equal(column.cells, label))
            if not (same & ~suspects).any():
                column.refuse(same, "so it seems to hold totals rather than data. Delete the row.")
    first = columns[0]
    if len(columns) > 1 and (alone := (filled == 1) & flags(pc.not_equal(first.cells, ""))).any():
        notes = alone & first.matches(_NOTE)
        if notes.any():
            first.refuse(notes, "and nothing else, so it seems to be a note. Delete the row.")


def refuse_computed_footer(frame: pd.DataFrame, columns: list[Column], lines: Integers) -> None:
    """A last row with no telling label still shows itself by being the sum, or the mean, of the others."""
    numeric = frame.select_dtypes("number").astype(float)
    numeric = numeric.loc[:, numeric.iloc[-1].notna() & (numeric.iloc[:-1].abs().gt(0).sum() >= 3)]
    last = [Column(column.name, column.cells[-1:], lines[-1:]) for column in columns]
    has_new_gap = any(pc.index(column.cells, "").as_py() == len(lines) - 1 for column in columns)
    sums = _agreeing(numeric, numeric.iloc[:-1].sum())
    # One column can add up by chance, above all with small counts.
    if len(sums) >= 2 or (sums and has_new_gap):
        kind, name = "sum", sums[0]
    elif any(cell.matches(_MEAN_LABEL)[0] for cell in last) and (
        means := _agreeing(numeric, numeric.iloc[:-1].mean(), 1e-2)
    ):
        kind, name = "mean", means[0]
    else:
        return
    raise InputError(
        f"line {lines[-1]} has {numeric[name].iloc[-1]:.10g} in column {name!r}, the {kind} of the rows "
        "above, so it seems to hold totals rather than data. Delete the row."
    )


def _agreeing(numeric: pd.DataFrame, expected: Any, tolerance: float = 1e-9) -> list[str]:
    last = numeric.iloc[-1]
    return list(numeric.columns[np.isclose(last, expected, rtol=tolerance, atol=0) & (last != 0)])

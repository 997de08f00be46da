"""Why a column of a formula repeats others, and what to write instead. Nothing here is collective."""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdereg.base.arrays import Floats, counted
from pdereg.formulas.dependence import repeated_by, spans
from pdereg.formulas.levels import Categories, codes
from pdereg.formulas.linear import LinearTerms, as_cells
from pdereg.formulas.syntax import written


class Origin(NamedTuple):
    """The term that a column comes from: a product of `factors`, or a penalised one with an unpenalised `part`."""

    name: str
    factors: tuple[str, ...]
    part: str = ""


def cause(
    linear: LinearTerms, frame: pd.DataFrame, triangle: Floats, sources: list[Origin], column: int
) -> str:
    """The message for the first dependent `column` of the `triangle`, given all fitted rows."""
    term = sources[column]
    partners = [
        one for one in dict.fromkeys(sources[i] for i in repeated_by(triangle, column)) if one != term
    ]

    def columns_of(terms: list[Origin]) -> Floats:
        return triangle[:, [source in terms for source in sources]]

    if len(frame) <= column + 1:
        sizes = ", ".join(f"{sources.count(one)} for {one.name!r}" for one in dict.fromkeys(sources))
        return (
            f"{counted(len(frame), 'usable row')} are too few for the coefficients of the formula: {sizes}. "
            "Drop a term, or write a factor with many levels as a random effect, (1|g)."
        )
    if found := _empty_cell(linear, frame, term) or _too_few_values(linear, frame, term):
        return found
    if not partners:
        if sources.count(term) == 1:
            return (
                f"{term.name!r} is constant in the fitted rows, so it adds nothing to the level of the fit. "
                "Drop the term."
            )
        return (
            f"The columns of {term.name!r} repeat each other in the fitted rows. Lower its df or its degree, "
            "and leave out any raw=True or knots=."
        )
    if holder := next((one for one in partners if one.part), None):
        return (
            f"{holder.name} already has {holder.part}, without a penalty, and {term.name!r} repeats it. "
            f"Drop {term.name!r}."
        )
    involved = [term, *reversed(partners)]
    for candidate in involved:
        others = [one for one in involved if one != candidate]
        if spans(columns_of(others), columns_of([candidate])):
            return _contained(linear, candidate, others)
    return f"{term.name!r} repeats a part of {_listed(partners)}. Keep only one of these terms."


def _listed(terms: list[Origin]) -> str:
    return " and ".join(repr(term.name) for term in terms)


def _contained(linear: LinearTerms, term: Origin, others: list[Origin]) -> str:
    def is_factor(one: Origin) -> bool:
        return len(one.factors) == 1 and one.name in linear.levels

    if len(others) > 1 or not is_factor(others[0]):
        return f"{term.name!r} repeats {_listed(others)} in the fitted rows. Drop {term.name!r}."
    finer = others[0].name
    relation = "is nested in" if is_factor(term) else "has in each of its levels only one value of"
    return (
        f"{finer!r} {relation} {term.name!r}, so their effects cannot be told apart. Drop {term.name!r}, or keep "
        f"it and write (1|{_code(linear, finer)}) in place of {finer!r}."
    )


def _code(linear: LinearTerms, label: str) -> str:
    return written(label, linear.factors[label].code)


def _cells(linear: LinearTerms, frame: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """The code of each row's level, in a column for each of the categorical `labels`."""
    found = {}
    for label in labels:
        values = linear.factors[label].evaluate(frame)
        data = values.data if isinstance(values, Categories) else values
        found[label] = codes(data, linear.levels[label], repr(label))
    return pd.DataFrame(found)


def _described(linear: LinearTerms, labels: list[str], cell: tuple[int, ...]) -> str:
    pairs = zip(labels, cell, strict=True)
    return " and ".join(f"{label} = {linear.levels[label][code]!r}" for label, code in pairs)


def _empty_cell(linear: LinearTerms, frame: pd.DataFrame, term: Origin) -> str | None:
    labels = [label for label in term.factors if label in linear.levels]
    if len(labels) < 2:
        return None
    present = set(_cells(linear, frame, labels).drop_duplicates().itertuples(index=False, name=None))
    sizes = [len(linear.levels[label]) for label in labels]
    empty = next((cell for cell in product(*map(range, sizes)) if cell not in present), None)
    if empty is None:
        return None
    factors = [_code(linear, label) for label in labels]
    return (
        f"{term.name!r} needs rows in every combination of its levels, but has none in {prod(sizes) - len(present)} "
        f"of {prod(sizes)}, such as {_described(linear, labels, empty)}. In place of these factors and their "
        f"product, write interaction({', '.join(factors)}), which has only the combinations that occur."
    )


def _too_few_values(linear: LinearTerms, frame: pd.DataFrame, term: Origin) -> str | None:
    """A slope needs two values of its covariate, and a basis one more than it has columns, in every level."""
    labels = [label for label in term.factors if label in linear.levels]
    numeric = [label for label in term.factors if label not in linear.levels]
    if not numeric:
        return None
    blocks = [as_cells(linear.factors[label].evaluate(frame)) for label in numeric]
    needed = (
        prod(block.shape[1] - (label in linear.reduced) for label, block in zip(numeric, blocks, strict=True))
        + 1
    )
    values = pd.DataFrame(np.hstack(blocks))
    slope = ":".join(_code(linear, label) for label in numeric)
    if not labels:
        distinct = len(values.drop_duplicates())
        if not 1 < distinct < needed:
            return None
        return (
            f"{term.name!r} has more columns than the {distinct} distinct values of its covariate can tell apart. "
            f"Lower its df or its degree to {distinct - 1} or less, or write the covariate as a factor, with C()."
        )
    cells = _cells(linear, frame, labels)
    counts = pd.concat([cells, values], axis=1).drop_duplicates()[labels].value_counts()
    if counts.min() >= needed:
        return None
    cell = counts.idxmin()
    rows = int((cells.to_numpy() == cell).all(axis=1).sum())
    group = ":".join(_code(linear, label) for label in labels)
    return (
        f"{term.name!r} needs {needed} distinct values of {slope} in each level, but "
        f"{_described(linear, labels, cell)} has {counts.min()}, in {counted(rows, 'row')}. In its place write "
        f"{slope} for an effect that all levels share, or {slope} + (0 + {slope}|{group}) for random slopes around it."
    )

"""The levels of a factor: finding them in the fitted rows, and recognising them in new ones."""

import unicodedata
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdereg.base.arrays import Floats, Integers, listing
from pdereg.base.errors import InputError

type Level = str | int | float | bool


class Categories(NamedTuple):
    """What `C(...)` says: treat these values as the levels of a factor."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def interaction(first: Any, *others: Any) -> Categories:
    """One factor with a level such as 'clay:2' for each combination that occurs."""
    labels = []
    for values in (first, *others):
        index, distinct = pd.factorize(pd.Series(values.data if isinstance(values, Categories) else values))
        names = np.array([*(str(_level(value)) for value in distinct), None], dtype=object)
        labels.append(pd.Series(names[index], dtype="string"))
    return Categories(labels[0].str.cat(labels[1:], sep=":") if others else labels[0])


def _level(value: Any) -> Level:
    """A missing value turns a column of integers into floats, which must not rename its levels."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value)


def _spelling(level: Level) -> str:
    """One spelling for a number or a boolean, whether or not it was read as text."""
    if not isinstance(level, str):
        return str(level).lower()
    try:
        return str(int(level) if level.removeprefix("-").isdecimal() else _level(float(level)))
    except ValueError:
        return level.lower() if level.lower() in ("true", "false") else level


def survey(factor: Categories) -> tuple[list[Level], list[Level]]:
    """The levels that occur, and the order that the user gave them, if any."""
    values = pd.Series(factor.data)
    order = factor.levels
    if order is None:
        order = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else []
    seen = [_level(value) for value in values.dropna().unique().tolist()]
    if factor.levels is not None:
        order = list(dict.fromkeys(_level(level) for level in order))
        return [order[code] for code in codes(seen, order, "the factor")], order
    return seen, [_level(level) for level in order]


def unite(surveys: list[tuple[list[Level], list[Level]]]) -> list[Level]:
    """The levels that occur on any rank, in the user's order if all ranks have the same, or else sorted."""
    seen = {level for levels, _ in surveys for level in levels}
    order = surveys[0][1]
    if order and all(other == order for _, other in surveys):
        return [level for level in order if level in seen]
    return sorted(seen, key=lambda level: (isinstance(level, str), level))


def restored(saved: Any) -> list[Level]:
    """The levels in a saved fit, which is not trusted."""
    if not (isinstance(saved, list) and all(isinstance(level, str | int | float) for level in saved)):
        raise InputError("the levels of a factor are not texts or numbers.")
    if not 0 < len(saved) == len(set(saved)):
        raise InputError("a factor has no levels, or one of them twice.")
    return saved


def lookalikes(levels: list[Level]) -> list[str]:
    """The first levels that differ only in case, spaces, width or a final stop, as typing errors do."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            key = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            groups.setdefault(key, []).append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


def codes_or_new(values: Any, levels: list[Level]) -> Floats:
    """The position of each value among `levels`, −1 for a new level, and NaN where it is missing.

    A number finds the level that spells it in text, and the reverse. Two texts, such as 007 and 7, differ.
    """
    index, distinct = pd.factorize(pd.Series(values))
    found = [_level(value) for value in distinct.tolist()]
    exact = {level: code for code, level in enumerate(levels)}
    positions = np.array([*(exact.get(level, -1) for level in found), np.nan])
    if len(new := np.flatnonzero(positions == -1)):
        spelled = {(_spelling(level), isinstance(level, str)): code for code, level in enumerate(levels)}
        if len(spelled) == len(levels):
            positions[new] = [
                spelled.get((_spelling(found[i]), not isinstance(found[i], str)), -1) for i in new
            ]
    return positions[index]


def codes(values: Any, levels: list[Level], label: str) -> Integers:
    """The position of each value among `levels`, or −1 where it is missing."""
    index, distinct = pd.factorize(pd.Series(values))
    exact = {level: code for code, level in enumerate(levels)}
    spelled = {_spelling(level): code for code, level in enumerate(levels)}
    if len(spelled) < len(levels):
        spelled = {}
    found = [_level(value) for value in distinct]
    positions = [exact.get(level, spelled.get(_spelling(level))) for level in found]
    if unseen := [repr(level) for level, code in zip(found, positions, strict=True) if code is None]:
        noun = "level" if len(unseen) == 1 else "levels"
        raise InputError(
            f"{label} has the {noun} {listing(unseen)}, but knows only "
            f"{listing([repr(level) for level in levels], most=20)}. Correct or remove those rows."
        )
    return np.array([*positions, -1])[index]

"""The levels of a factor, and the one rule by which a value is known as one of them.

A value is the level that it equals. Failing that, it is the level that says the same in another type: 7 and "007",
True and "yes", a date and its ISO text, 0.1 in single and in double precision. Two texts that spell numbers are
different levels, even if the numbers are equal.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdereg.base.arrays import Floats, Integers, listing
from pdereg.base.errors import InputError
from pdereg.tables.text.values import TRUE_AND_FALSE

type Level = str | int | float | bool

_TRUTHS = {word: word == pair[0] for pair in TRUE_AND_FALSE for word in pair}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?")
_NEW = -1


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
        names = np.array([*(str(as_level(value)) for value in distinct), None], dtype=object)
        labels.append(pd.Series(names[index], dtype="string"))
    return Categories(labels[0].str.cat(labels[1:], sep=":") if others else labels[0])


def as_level(value: Any) -> Level:
    """A missing value turns a column of integers into floats, which must not rename its levels."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value))  # macOS writes an accent as a character of its own
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value)


def _meaning(level: Level, knows_truths: bool = False) -> Hashable:
    """What it says, whatever its type."""
    if isinstance(level, float):
        with np.errstate(over="ignore"):
            single = np.float32(level)
        return float(str(single)) if float(single) == level else level
    if not isinstance(level, str):
        return level
    text = " ".join(unicodedata.normalize("NFC", level).split())
    with suppress(ValueError):
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdecimal() else _meaning(float(text))
        if _ISO_DATE.fullmatch(text):
            return pd.Timestamp(text)
    return _TRUTHS.get(text.lower(), text) if knows_truths else text


def are_words(levels: list[Level]) -> bool:
    """Whether any is text. Dates are held as text, but are not."""
    return any(isinstance(level, str) and not _ISO_DATE.fullmatch(level) for level in levels)


def as_numbers(values: Any) -> Floats | None:
    """The numbers that text spells, with 0 and 1 for no and yes; or None if some of it spells none."""
    index, distinct = pd.factorize(pd.Series(values))
    numbers = [_meaning(as_level(value), knows_truths=True) for value in distinct.tolist()]
    return (
        np.array([*numbers, np.nan], float)[index] if all(isinstance(one, Real) for one in numbers) else None
    )


def survey(factor: Categories) -> tuple[list[Level], list[Level]]:
    """The levels that occur, and the order that the user gave them, if any."""
    values = pd.Series(factor.data)
    order = factor.levels
    if order is None:
        order = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else []
    seen = [as_level(value) for value in values.dropna().unique().tolist()]
    if factor.levels is not None:
        order = list(dict.fromkeys(as_level(level) for level in order))
        return [order[code] for code in codes(seen, order, "the factor")], order
    return seen, [as_level(level) for level in order]


def unite(surveys: list[tuple[list[Level], list[Level]]]) -> list[Level]:
    """The levels that occur on any rank, in the user's order if all ranks have the same, or else sorted."""
    seen = {level for levels, _ in surveys for level in levels}
    order = surveys[0][1]
    if order and all(other == order for _, other in surveys):
        levels = [level for level in dict.fromkeys(order) if level in seen]
    else:
        levels = sorted(seen, key=lambda level: (isinstance(level, str), level))
    # Tables that were joined may hold one level in two types.
    repeats = set()
    for meaning, alike in _by_meaning(levels)[0].items():
        texts = [level for level in alike if isinstance(level, str) and not isinstance(meaning, pd.Timestamp)]
        repeats |= set(alike) - set(texts or alike[:1])
    return [level for level in levels if level not in repeats]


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
    """The position of each value among `levels`, −1 for a new level, and NaN where it is missing."""
    index, distinct = pd.factorize(pd.Series(values))
    found = [as_level(value) for value in distinct.tolist()]
    exact = {level: code for code, level in enumerate(levels)}
    if strange := [level for level in found if level not in exact]:
        groups, knows_truths = _by_meaning(levels)
        for level in strange:
            same = _same_among(level, groups.get(_meaning(level, knows_truths), []))
            exact[level] = _NEW if same is None else exact[same]
    return np.array([*(exact[level] for level in found), np.nan])[index]


def codes(values: Any, levels: list[Level], label: str) -> Integers:
    """The position of each value among `levels`, or −1 where it is missing."""
    positions = codes_or_new(values, levels)
    if unseen := [repr(as_level(value)) for value in pd.Series(values)[positions == _NEW].unique().tolist()]:
        noun = "level" if len(unseen) == 1 else "levels"
        raise InputError(
            f"{label} has the {noun} {listing(unseen)}, but knows only "
            f"{listing([repr(level) for level in levels], most=20)}. Correct or remove those rows."
        )
    return np.nan_to_num(positions, nan=-1).astype(np.int64)


def _by_meaning(levels: list[Level]) -> tuple[dict[Hashable, list[Level]], bool]:
    """And whether they are all true or false. Among other levels, N and T are just letters."""
    knows_truths = all(_meaning(level, knows_truths=True) in (0, 1) for level in levels)
    groups = defaultdict(list)
    for level in levels:
        groups[_meaning(level, knows_truths)].append(level)
    return groups, knows_truths


def _same_among(value: Level, alike: list[Level]) -> Level | None:
    """The level that a `value` is, among those that mean the same and do not equal it."""
    if isinstance(value, str) and isinstance(_meaning(value), Real):
        # A gap turns the whole numbers of a table into floats, whose text then ends in .0.
        if twins := [
            one for one in alike if isinstance(one, str) and {value, one} & {f"{one}.0", f"{value}.0"}
        ]:
            raise InputError(
                f"{value!r} may be the level {twins[0]!r} or another. Spell them alike, or rename it."
            )
        alike = [level for level in alike if not isinstance(level, str)]
    if len(alike := [level for level in alike if str(level) == str(value)] or alike) > 1:
        raise InputError(f"{value!r} may be any of the levels {alike}. Give it as one of those.")
    return alike[0] if alike else None

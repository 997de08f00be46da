"""Finding a term by any of the ways in which a user may write it. Not collective."""

import re
from collections.abc import Sequence
from typing import Any

from pdereg.base.errors import InputError
from pdereg.estimation.fitted_terms import FittedTerm


def find_terms(terms: Sequence[FittedTerm], name: Any) -> list[int]:
    """The position of the term called `name`, or for "field" those of all the summed fields."""
    fields = [index for index, term in enumerate(terms) if term.effect is None]
    names = ["field"] * (len(fields) > 1) + [term.name for term in terms]
    wanted = _plain(name) if isinstance(name, str) else None
    if wanted == "field" or (wanted == "field1" and len(fields) == 1):
        return fields
    found = [index for index, term in enumerate(terms) if term.name == name] if wanted else []
    if wanted and not found:
        # The options of a smooth are not part of its name.
        spellings = {wanted, re.sub(r",\w+=.*\)$", ")", wanted)}
        found = [index for index, term in enumerate(terms) if spellings & _spellings(term)]
    if len(found) == 1:
        return found
    if found:
        meant = [terms[index].name for index in found]
        raise InputError(f"{name!r} could be any of {meant}. Name one of them in full.")
    raise InputError(f"The fit has no term {name!r}. It has {names}.")


def _plain(name: str) -> str:
    return re.sub(r"[\s`]", "", name)


def _spellings(term: FittedTerm) -> set[str]:
    name = _plain(term.name)
    spellings = {name} if term.effect is None else {name, _plain(term.effect.variable)}
    if name.startswith("("):
        for inner in (name[1:-1], name[1:-1].removeprefix("1+")):
            spellings |= {inner, f"({inner})"}
    return spellings

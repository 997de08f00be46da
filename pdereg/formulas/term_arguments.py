"""What the arguments of `s()`, `field()`, `offset()` and `(1|g)` mean. Nothing here is collective."""

import ast
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.effects.smooth import DEFAULT_SIZE, SMALLEST_SIZE
from pdereg.formulas.expression import Expression
from pdereg.formulas.grouped_term import GroupedTerm, column_group
from pdereg.formulas.linear import LinearTerms
from pdereg.formulas.parsing import Bar, Call, Parser
from pdereg.formulas.penalised import SmoothTerm, VaryingTerm, WrittenTerm
from pdereg.formulas.syntax import MAKE_FACTORS, quoted, with_backticks, without_backticks

_PLAIN = ("cr", "tp", "ps", "bs")
_CYCLIC = ("cc", "cp")
_OPTIONS = ("k", "bs", "cyclic", "period")
# The basis is dense, with k numbers in each row.
_LARGEST_SIZE = 2000


def read_terms(parser: Parser) -> tuple[list[WrittenTerm], list[Expression]]:
    """The penalised terms of a formula, each of them once, and its offsets."""
    terms: list[WrittenTerm] = []
    offsets = {}
    for term in parser.lifted:
        if isinstance(term, Bar):
            terms += _random_effects(parser, term)
        elif term.function == "offset":
            if len(term.arguments) != 1 or term.options:
                raise InputError(f"{term.text} must have one argument, as in offset(log(area)).")
            offset = parser.expression(term.arguments[0])
            offsets[offset.label] = offset
        elif term.function == "field":
            terms.append(_varying(parser, term))
        else:
            terms.append(_smooth(parser, term))
    kept: list[WrittenTerm] = []
    for one in terms:
        if not any(_repeats(one, earlier) for earlier in kept):
            kept.append(one)
    return kept, list(offsets.values())


def _repeats(term: WrittenTerm, earlier: WrittenTerm) -> bool:
    """Whether two terms are the same. It is an error if they are so only in part."""
    if isinstance(term, GroupedTerm) and isinstance(earlier, GroupedTerm):
        if {one.label for one in term.groups} != {one.label for one in earlier.groups}:
            return False
        shared = [part for part in term.left if part in earlier.left]
        if shared and set(term.left) != set(earlier.left):
            what = "the intercept" if shared[0] == "1" else f"the slope of {shared[0]}"
            raise InputError(
                f"{earlier.name} and {term.name} both have {what}. Keep it in one of them: "
                f"(x|{term.right}) has an intercept and a slope, and (0 + x|{term.right}) the slope alone."
            )
        return bool(shared)
    if term.name != earlier.name:
        return False
    if isinstance(term, SmoothTerm) and isinstance(earlier, SmoothTerm) and term.options != earlier.options:
        raise InputError(f"The formula has {term.name} twice, with different options. Keep one of them.")
    return True


def _varying(parser: Parser, call: Call) -> VaryingTerm:
    if call.arguments or list(call.options) != ["by"]:
        raise InputError(
            f"{call.text} must be written field(by=a), for a coefficient of a that varies in space. "
            "The field itself is in every fit, and needs no term."
        )
    return VaryingTerm(LinearTerms.of(parser.expression(call.options["by"])))


def _smooth(parser: Parser, call: Call) -> WrittenTerm:
    basis = _option(parser, call, "bs") if call.function == "s" else None
    _require_one_variable(call, basis == "re")
    if unknown := [name for name in call.options if name not in _OPTIONS]:
        raise InputError(
            f"{call.text} has the unknown option {unknown[0]}=. s() takes {', '.join(_OPTIONS)}."
        )
    if basis not in (None, *_PLAIN, *_CYCLIC, "re"):
        raise InputError(f"In {call.text}, bs must be one of {[*_PLAIN, *_CYCLIC, 're']}, or be left out.")
    argument = parser.expression(call.arguments[0])
    if basis == "re":
        if len(call.options) > 1:
            raise InputError(f"{call.text} is a random effect, and takes no option but bs='re'.")
        return GroupedTerm(LinearTerms([], [], intercept=True), [_group(parser, argument)])
    size = _option(parser, call, "k")
    if size is None:
        size = DEFAULT_SIZE
    if not isinstance(size, Real) or size not in range(SMALLEST_SIZE, _LARGEST_SIZE + 1):
        raise InputError(f"In {call.text}, k must be a whole number from {SMALLEST_SIZE} to {_LARGEST_SIZE}.")
    period = _period(call, _option(parser, call, "period"))
    cyclic = _option(parser, call, "cyclic")
    if not isinstance(cyclic, bool | None):
        raise InputError(f"In {call.text}, cyclic must be True or False.")
    implied = basis in _CYCLIC or period is not None
    if implied and cyclic is False:
        raise InputError(
            f"{call.text} has cyclic=False and the options of a cyclic smooth. Drop one of them."
        )
    return SmoothTerm(LinearTerms.of(argument), int(float(size)), implied or bool(cyclic), period)


def _require_one_variable(call: Call, is_random: bool) -> None:
    if not call.arguments:
        raise InputError(f"{call.text} needs a covariate, as in s(depth).")
    first = call.arguments[0]
    if is_random and (len(call.arguments) > 1 or "by" in call.options):
        raise InputError(
            f"{call.text} is not available. Write (0 + x|g) for a random slope of x, or (1|a:b) for two factors."
        )
    if call.function != "s" or len(call.arguments) > 1:
        raise InputError(
            f"{call.text} is not available: a smooth has one variable. The field is the smooth of the coordinates, "
            f"so they need no term. For other covariates write {' + '.join(f's({x})' for x in call.arguments)}."
        )
    if by := call.options.get("by"):
        raise InputError(
            f"{call.text} is not available: s() takes no by=. Write field(by={by}) for an effect of {by} that "
            f"varies in space, or {by} * bs({first}, df=4) for one that varies with {first}."
        )


def _option(parser: Parser, call: Call, name: str) -> Any:
    """Its value, with a list for an array, or None if it is not given."""
    if name not in call.options:
        return None
    expression = Expression(call.options[name], call.options[name], parser.context)
    if expression.columns:
        raise InputError(
            f"In {call.text}, {name}= must be a constant, but names {expression.columns[0]!r}. "
            "Write out its value, with quotes around text."
        )
    value = expression.constant()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _period(call: Call, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = given if isinstance(given, list | tuple) else [0, given]
    is_pair = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    if not is_pair or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(
            f"In {call.text}, period must be a positive length such as 24, or two ends such as (0, 24)."
        )
    return float(ends[0]), float(ends[1])


def _random_effects(parser: Parser, bar: Bar) -> Sequence[WrittenTerm]:
    right = parser.terms(bar.right)
    sets = [set(term) for term in right.terms]
    is_nested = all(outer < inner for outer, inner in pairwise(sets))
    if not sets or not is_nested or not right.intercept:
        raise InputError(
            f"The group of {bar.text} must be a factor g, a combination a:b or a nesting a/b. "
            "Write crossed groups as two terms: (1|a) + (1|b)."
        )
    terms = []
    for labels in right.terms:
        # Each term learns for itself, so each gets expressions of its own.
        for inner in _left_sides(parser, bar):
            factors = parser.terms(bar.right).factors
            terms.append(GroupedTerm(inner, [_group(parser, factors[label]) for label in labels]))
    return terms


def _left_sides(parser: Parser, bar: Bar) -> list[LinearTerms]:
    left = parser.terms(bar.left)
    if not left.intercept and not left.terms:
        raise InputError(
            f"{bar.text} has neither an intercept nor a slope. Write (1|{bar.right}), or drop it."
        )
    if not bar.independent:
        return [left]
    slopes = [LinearTerms([term], [left.factors[label] for label in term], False) for term in left.terms]
    return [LinearTerms([], [], True), *slopes] if left.intercept else slopes


def _group(parser: Parser, group: Expression) -> Expression:
    """A group is a factor anyway, so `factor(year)` is `year`."""
    match ast.parse(without_backticks(group.code).strip(), mode="eval").body:
        case ast.Call(ast.Name(name), [argument], []) if name in MAKE_FACTORS and name not in parser.context:
            group = parser.expression(with_backticks(argument))
    return column_group(group.label) if group.code == quoted(group.label) else group

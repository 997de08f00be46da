"""From the text of a formula to its terms. Nothing here is collective.

formulaic has the grammar. It does not know `s()`, `field()`, `offset()` or `(1|g)`, so those are lifted out of
the text first, and it sees a placeholder for each.
"""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from pdereg.base.errors import InputError
from pdereg.formulas.dialect import as_written, in_python
from pdereg.formulas.expression import Expression
from pdereg.formulas.limits import MOST_CHARACTERS, require_at_most, require_few_products
from pdereg.formulas.linear import ONE, LinearTerms, as_named, unambiguous
from pdereg.formulas.syntax import SEPARATE_TERMS, parsed_code, quoted, with_backticks

_EXAMPLE = "such as 'rainfall ~ altitude', or 'rainfall ~ 1' for no covariates"
_NAME = re.compile(r"[^\W\d][\w.]*")


@dataclass(frozen=True)
class Call:
    """A term such as `s(depth, k=5)`, with the code of its arguments."""

    text: str
    function: str
    arguments: list[str]
    options: dict[str, str]


@dataclass(frozen=True)
class Bar:
    """A term `(left | right)`, or `(left || right)` if its columns are `independent`."""

    text: str
    left: str
    right: str
    independent: bool


class Parser:
    """Reads the formula `text`, for a table with the columns `header`.

    Attributes:
        lifted: The terms that formulaic does not know, in their order.
    """

    def __init__(self, text: Any, header: Collection[str], context: Mapping[str, Any] | None) -> None:
        if not isinstance(text, str):
            raise InputError(f"formula must be text, {_EXAMPLE}, but is a {type(text).__name__}.")
        require_at_most(len(text), MOST_CHARACTERS, "characters")
        self.lifted: list[Call | Bar] = []
        self.context = context or {}
        self._text = text
        self._header = header
        self._rest = self._lift()

    def sides(self, others: Sequence[str]) -> tuple[Expression, LinearTerms]:
        """The response and the terms that were not lifted, where `.` stands for the columns `others`."""
        parsed = self._parse(
            self._rest, {"__formulaic_variables_available__": [unambiguous(x) for x in others]}
        )
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        has_two_sides = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not has_two_sides or [len(term.factors) for term in parsed.lhs] != [1]:
            hint = " Put a random effect in parentheses, as in (1|year)." if "|" in self._rest else ""
            raise InputError(
                f"formula must have one response, a ~ and terms, {_EXAMPLE}, but is {self._text!r}.{hint}"
            )
        placeholders = {_placeholder(index): term for index, term in enumerate(self.lifted)}
        for placeholder, term in placeholders.items():
            _require_added(term, placeholder, parsed)
        terms = [term for term in parsed.rhs if term.factors[0].expr not in placeholders]
        return self._factor(parsed.lhs[0].factors[0]), self._linear(terms)

    def terms(self, text: str) -> LinearTerms:
        """One side of a `Bar`."""
        parsed = self._parse(text, {})
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(f"The formula {self._text!r} cannot be read: a random effect has one | or ||.")
        return self._linear(list(parsed))

    def expression(self, code: str) -> Expression:
        """An argument of a `Call`. A name alone is a column, with or without dots, as it is outside a call."""
        name = code[1:-1] if re.fullmatch("`[^`]*`", code) else None
        if _NAME.fullmatch(code) and code.partition(".")[0] not in self.context:
            name = code
        if name is not None:
            return Expression(name, quoted(name))
        return Expression(as_written(code, self.context), code, self.context)

    def _factor(self, factor: Any) -> Expression:
        if factor.eval_method.value == "lookup":
            return Expression(as_named(factor.expr), quoted(as_named(factor.expr)))
        return Expression(as_written(factor.expr, self.context), factor.expr, self.context)

    def _linear(self, parsed: list[Any]) -> LinearTerms:
        terms = [[self._factor(factor) for factor in term.factors] for term in parsed if term != ONE]
        labels = [[factor.label for factor in term] for term in terms]
        return LinearTerms(labels, [factor for term in terms for factor in term], len(terms) < len(parsed))

    def _parse(self, text: str, context: dict[str, Any]) -> Any:
        try:
            require_few_products(DefaultFormulaParser().get_ast(text, context=context), len(self._header))
            return formulaic.Formula(text, _context=context)
        except InputError:
            raise
        except Exception as error:  # formulaic's own, and Python's for the expressions inside
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        lines = str(error).splitlines()
        reason = lines[0].rstrip(".") if lines else ""
        for index, term in enumerate(self.lifted):
            reason = reason.replace(_placeholder(index), term.text)
        return InputError(
            f"The formula {self._text!r} cannot be read: {reason}. Put a name with spaces in `backticks`."
        )

    def _lift(self) -> str:
        """The text in Python's spellings, with a placeholder for each term that it adds to `lifted`."""
        try:
            tokens = list(tokenize(self._text))
        except Exception as error:
            raise self._unreadable(error) from None
        starts = [token.source_start for token in tokens] + [len(self._text)]
        pieces = [self._text[start:end] for start, end in pairwise(starts)]
        found: dict[int, Call | Bar] = {}
        opened: list[int] = []
        bars: dict[int, int] = {}
        for position, token in enumerate(tokens):
            kind = token.kind.value
            if kind == "python":
                pieces[position] = in_python(pieces[position], self._header, self.context)
                if call := self._call(pieces[position].strip()):
                    found[position] = call
            elif kind == "name" and unambiguous(token.token) != token.token:
                pieces[position] = pieces[position].replace(token.token, unambiguous(token.token), 1)
            elif kind == "operator" and token.token.startswith("|") and opened:
                bars.setdefault(opened[-1], position)
            elif kind == "context" and token.token in "([":
                opened.append(position)
            elif kind == "context" and opened and (first := opened.pop()) in bars:
                found[first] = bar = _bar(pieces[first : position + 1], bars[first] - first)
                if inner := [found[index].text for index in found if index > first]:
                    raise InputError(f"{inner[0]} cannot be inside {bar.text}. Add it as a term of its own.")
                pieces[first + 1 : position + 1] = [""] * (position - first)
        for position in sorted(found):
            pieces[position] = f" {_placeholder(len(self.lifted))} "
            self.lifted.append(found[position])
        return "".join(pieces)

    def _call(self, code: str) -> Call | None:
        function = code.partition("(")[0]
        if function not in SEPARATE_TERMS or function in self.context:
            return None
        try:
            node = parsed_code(code).body
        except SyntaxError as error:
            raise self._unreadable(error) from None
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            return None
        arguments = [with_backticks(argument) for argument in node.args]
        options = {keyword.arg or "**": with_backticks(keyword.value) for keyword in node.keywords}
        return Call(as_written(code, self.context), function, arguments, options)


def _placeholder(index: int) -> str:
    return f"__lifted_{index}__"


def _bar(pieces: list[str], bar: int) -> Bar:
    """From the pieces of text between a pair of parentheses and with them, where the piece `bar` has the |."""
    text = "".join(pieces).strip()
    left = "".join(pieces[1:bar]).strip()
    right = "".join(pieces[bar:-1]).lstrip("| \t\n").strip()
    if not left or not right:
        raise InputError(f"{text} needs terms before the | and a group after it, as in (1|year).")
    return Bar(text, left, right, independent=pieces[bar].count("|") > 1)


def _require_added(term: Call | Bar, placeholder: str, parsed: Any) -> None:
    def holders(side: Any) -> list[Any]:
        return [one for one in side if any(factor.expr == placeholder for factor in one.factors)]

    if holders(parsed.lhs):
        raise InputError(f"{term.text} cannot be the response. Move it to the right of the ~.")
    found = holders(parsed.rhs)
    if not found:
        raise InputError(f"{term.text} cannot be taken away with -. Add it with +, or leave it out.")
    if any(len(one.factors) > 1 for one in found):
        raise InputError(
            f"{term.text} cannot be part of an interaction. Add it with +, as a term of its own."
        )

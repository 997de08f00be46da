"""What an expression in a formula may say. Nothing here evaluates one, or is collective.

Every name is replaced by a generated one that is bound to a column, a listed function or an entry of the
user's context. An expression without a `hazard` has no other way to reach anything, so it is safe to evaluate
even if it came from a file.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pdereg.base.errors import InputError
from pdereg.formulas.levels import Categories, interaction
from pdereg.formulas.limits import (
    MOST_CHARACTERS,
    bounded_function,
    bounded_operator,
    require_at_most,
    require_shallow,
)
from pdereg.formulas.transforms import STATEFUL


def _as_numeric(values: Any) -> Any:
    """Numbers from text or conditions, and days since 1970 from dates."""
    if isinstance(values, Categories):
        raise InputError(
            "the numbers of a factor's levels would change with the table. Convert the column itself."
        )
    values = pd.Series(values)
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    if values.dtype.kind == "m":
        return values / pd.Timedelta(days=1)
    return pd.to_numeric(values.astype(object)).astype(float)


def _factor(values: Any, levels: Any = None) -> Categories:
    return Categories(values, None, levels)


# These are terms, and cannot be part of an expression.
SEPARATE_TERMS = ("s", "te", "ti", "t2", "field", "offset")
MAKE_FACTORS = ("C", "factor", "as_factor")
_ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sign", "floor", "ceil", "round", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "hypot", "radians", "degrees", "minimum", "maximum", "clip", "where"),
)
_CODINGS = ("treatment", "sum", "helmert", "poly", "diff", "SAS", "custom")
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CODINGS
}
_FUNCTIONS = {
    prefix + name: bounded_function(getattr(np, name)) for name in _ELEMENTWISE for prefix in ("", "np.")
} | {
    "exp10": bounded_function(lambda x: 10.0**x),
    "I": lambda x: x,
    "C": Categories,
    "factor": _factor,
    "as_factor": _factor,
    "interaction": interaction,
    "as_numeric": _as_numeric,
    "c": lambda *items: list(items),
    **_CONTRASTS,
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.nan": np.nan}
_HARMLESS = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load, ast.Name, ast.Call, ast.keyword),
)
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def quoted(name: str) -> str:
    """The expression for the column `name`, whatever characters it has."""
    return f"Q({name!r})"


def written(label: str, code: str) -> str:
    """An expression as a formula writes it, which is in backticks for a column with an odd name."""
    is_odd = code == quoted(label) and not label.replace(".", "_").isidentifier()
    return f"`{label}`" if is_odd else label


class Syntax(ast.NodeTransformer):
    """A parsed expression.

    Attributes:
        tree: The expression, in generated names.
        columns, bound: The column, or the object, that each generated name stands for.
        stateful: The name and the call of each transform that remembers, inner ones first.
        factors: The columns that are made factors as they are, as by `C`.
        labels: The generated names of those, and of columns that are only compared for equality.
        worded: The columns that are compared with text.
        hazard: A part that could run any code, or None.
    """

    def __init__(self, code: str, context: Mapping[str, Any]) -> None:
        self.columns: dict[str, str] = {}
        self.bound: dict[str, Any] = {}
        self.stateful: list[tuple[str, ast.Call]] = []
        self.factors: list[str] = []
        self.labels: set[str] = set()
        self.worded: list[str] = []
        self.hazard: str | None = None
        self._code = code
        self._context = context
        try:
            tree = parsed_code(code)
        except SyntaxError:
            raise InputError(
                f"{code!r} is neither a column nor an expression. Put a name with spaces in `backticks`."
            ) from None
        nodes = list(ast.walk(tree))
        parameters = {node.arg for node in nodes if isinstance(node, ast.arg)}
        assigned = {
            node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        self._own = parameters | assigned
        self.tree: ast.expr = self.visit(tree.body)
        if not self.hazard:  # The user's own code may do as it likes.
            self.tree = _BoundedOperators(self._bind).visit(self.tree)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        private = isinstance(node, ast.keyword) and _may_be_private(node)
        if private or not isinstance(node, _HARMLESS):
            self._distrust(node)
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._own:
            self._distrust(node)
            return node
        if node.id in self._context or node.id == "np":
            self._distrust(node)
            return self._bind(self._context.get(node.id, np))
        return self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        known = _CONSTANTS.get(ast.unparse(node))
        return self.generic_visit(node) if known is None else self._bind(known)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        listed = name not in self._context and (name in _FUNCTIONS or name in STATEFUL)
        if not listed:
            if isinstance(node.func, ast.Name) and name not in self._context and name not in self._own:
                raise InputError(f"{self._code!r} calls {name!r}, which is unknown. {_remedy(name)}")
            self._distrust(node.func)
            self.generic_visit(node)
            return node
        node.args = [self._argument(name, arg, position > 0) for position, arg in enumerate(node.args)]
        for keyword in node.keywords:
            if _may_be_private(keyword):
                self._distrust(keyword)
            keyword.value = self._argument(name, keyword.value, keyword.arg == "contrasts")
        node.func = self._bind(_FUNCTIONS.get(name))
        if name in STATEFUL:
            self.stateful.append((name, node))
        if name in (*MAKE_FACTORS, "interaction"):
            given = [
                getattr(arg, "id", "") for arg in (node.args if name == "interaction" else node.args[:1])
            ]
            self.factors += [self.columns[one] for one in given if one in self.columns]
            self.labels.update(given)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if all(isinstance(operator, ast.Eq | ast.NotEq) for operator in node.ops):
            sides = (node.left, *node.comparators)
            self.labels.update(names := [getattr(side, "id", "") for side in sides])
            if any(isinstance(getattr(side, "value", None), str) for side in sides):
                self.worded += [self.columns[name] for name in names if name in self.columns]
        return node

    def _argument(self, function: str, node: ast.expr, may_be_contrasts: bool) -> ast.expr:
        if function == "C" and may_be_contrasts and (name := ast.unparse(node)) in _CONTRASTS:
            return self._bind(_CONTRASTS[name])
        return self.visit(node)

    def _distrust(self, node: ast.AST) -> None:
        if not self.hazard:
            self.hazard = ast.unparse(node) or type(node).__name__

    def _bind(self, value: Any) -> ast.Name:
        name = f"_bound{len(self.bound)}"
        self.bound[name] = value
        return ast.Name(name, ast.Load())

    def _column(self, column: str) -> ast.Name:
        name = f"_column{len(self.columns)}"
        self.columns[name] = column
        return ast.Name(name, ast.Load())


class _BoundedOperators(ast.NodeTransformer):
    def __init__(self, bind: Callable[[Any], ast.Name]) -> None:
        self._bind = bind

    def visit_BinOp(self, node: ast.BinOp) -> ast.Call:
        return ast.Call(
            self._bind(bounded_operator(node.op)), [self.visit(node.left), self.visit(node.right)], []
        )


def parsed_code(code: str) -> ast.Expression:
    """The tree of an expression, if it is within the limits. It may raise a `SyntaxError`."""
    require_at_most(len(code), MOST_CHARACTERS, "characters in one expression")
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes and numbers
            tree = ast.parse(without_backticks(code).strip(), mode="eval")
    except (ValueError, RecursionError, MemoryError) as error:
        raise SyntaxError(str(error)) from None
    require_shallow(tree)
    return tree


def without_backticks(code: str) -> str:
    def rewritten(match: re.Match[str]) -> str:
        string, column = match.groups()
        return f" {quoted(column)} " if string is None else string

    return _QUOTED.sub(rewritten, code)


def with_backticks(node: ast.expr) -> str:
    """The code of a tree that was parsed `without_backticks`."""

    class Quoting(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            match call:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]) if "`" not in name:
                    return ast.Name(f"`{name}`")
            return self.generic_visit(call)

    return ast.unparse(Quoting().visit(node))


def _may_be_private(keyword: ast.keyword) -> bool:
    """A `**mapping` has no name, and could pass any."""
    return keyword.arg is None or keyword.arg.startswith("_")


def _remedy(function: str) -> str:
    if function in SEPARATE_TERMS:
        return f"{function}() is a term of its own: add it with +, outside any other call."
    return "Use one such as log, sqrt, C, I, scale, poly or bs, or in Python pass your own in context=."

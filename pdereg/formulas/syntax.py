"""What an expression in a formula may say. Nothing here evaluates one, or is collective.

Every name is replaced by a generated one that is bound to a column, a listed function or an entry of the
user's context. An expression without a `hazard` has no other way to reach anything, so it is safe to evaluate
even if it came from a file.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.formulas.transforms import STATEFUL


class Categories(NamedTuple):
    """What `C(...)` says: treat these values as the levels of a factor."""

    data: Any
    contrasts: Any = None
    levels: Any = None


_ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sign", "floor", "ceil", "round", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "hypot", "radians", "degrees", "minimum", "maximum", "clip", "where"),
)
_CODINGS = ("treatment", "sum", "helmert", "poly", "diff", "SAS", "custom")
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CODINGS
}
_FUNCTIONS = {prefix + name: getattr(np, name) for name in _ELEMENTWISE for prefix in ("", "np.")} | {
    "exp10": lambda x: 10.0**x,
    "I": lambda x: x,
    "C": Categories,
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


class Syntax(ast.NodeTransformer):
    """A parsed expression.

    Attributes:
        tree: The expression, in generated names.
        columns, bound: The column, or the object, that each generated name stands for.
        stateful: The name and the call of each transform that remembers, inner ones first.
        factors: The columns that are given to `C` as they are.
        hazard: A part that could run any code, or None.
    """

    def __init__(self, code: str, context: Mapping[str, Any]) -> None:
        self.columns: dict[str, str] = {}
        self.bound: dict[str, Any] = {}
        self.stateful: list[tuple[str, ast.Call]] = []
        self.factors: list[str] = []
        self.hazard: str | None = None
        self._code = code
        self._context = context
        try:
            tree = ast.parse(_without_backticks(code).strip(), mode="eval")
        except (SyntaxError, ValueError):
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
        first = getattr(node.args[0], "id", None) if node.args else None
        if name == "C" and first in self.columns:
            self.factors.append(self.columns[first])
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


def _without_backticks(code: str) -> str:
    def rewritten(match: re.Match[str]) -> str:
        string, column = match.groups()
        return f" {quoted(column)} " if string is None else string

    return _QUOTED.sub(rewritten, code)


def _may_be_private(keyword: ast.keyword) -> bool:
    """A `**mapping` has no name, and could pass any."""
    return keyword.arg is None or keyword.arg.startswith("_")


def _remedy(function: str) -> str:
    if function == "offset":
        return f"Give an offset outside the formula, with {option('offset')}."
    if function in ("factor", "as.factor"):
        return "Write a factor as C(column)."
    return "Use one such as log, sqrt, C, I, scale, poly or bs, or in Python pass your own in context=."

"""Limits on a formula, far above real use. A few characters could otherwise ask for all memory, or never end.

docs/file-format.md lists them. Nothing here is collective.
"""

import ast
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from pdereg.base.errors import InputError

MOST_CHARACTERS = 100_000
MOST_COLUMNS = 10_000
MOST_TERMS = 10_000
MOST_CROSSED = 8  # factors in one interaction; formulaic's work doubles with each, and more
MOST_DEPTH = 120
MOST_FUNCTIONS = 1000  # of one basis, such as poly or bs
_MOST_PRODUCTS = 100_000  # that formulaic forms before it drops the repeated ones
_MOST_WHOLE = 2**63

_OPERATORS = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.MatMult: operator.matmul},
}


def require_at_most(count: float, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"the formula has {count:,.0f} {what}, and the limit is {most:,}.")


def require_shallow(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(MOST_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"an expression of the formula has over {MOST_DEPTH} levels of operators and calls.")


def require_few_products(tree: Any, others: int) -> None:
    """For formulaic's `tree` of a formula, in which a dot stands for so many `others` columns."""
    counts: dict[int, float] = {}
    pending = [tree]
    nodes = []
    while pending:  # A long sum is too deep for a recursion.
        nodes.append(node := pending.pop())
        pending += getattr(node, "args", ())
    for node in reversed(nodes):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        counts[id(node)] = _products(node, parts, others) if hasattr(node, "operator") else 1.0
        require_at_most(counts[id(node)], _MOST_PRODUCTS, "products of terms")


def _products(node: Any, parts: list[float], others: int) -> float:
    symbol = node.operator.symbol
    if symbol == ".":
        return others
    if symbol in ("**", "^"):
        powers = [int(token.token[:9]) for token in _tokens(node.args[1]) if token.token.isdecimal()]
        return max(parts[0], 2.0) ** min(max(powers, default=1), 30)
    if symbol == ":":
        return float(np.prod(parts))
    return sum(parts) + (float(np.prod(parts)) if symbol == "*" else 0.0)


def _tokens(node: Any) -> list[Any]:
    return [token for part in node.args for token in _tokens(part)] if hasattr(node, "args") else [node]


def bounded_operator(kind: ast.operator) -> Callable[[Any, Any], Any]:
    """The operator, but not for repeating text or lists, nor for whole numbers without end."""
    apply = _OPERATORS[type(kind)]

    def operate(left: Any, right: Any) -> Any:
        if any(isinstance(side, list | tuple | dict) for side in (left, right)):
            raise InputError("a list cannot be part of arithmetic.")
        if not isinstance(kind, ast.Add) and (_is_text(left) or _is_text(right)):
            raise InputError("text cannot be part of arithmetic.")
        if isinstance(left, int) and isinstance(right, int):
            if isinstance(kind, ast.Pow) and abs(right) * left.bit_length() > 256:
                return np.float64(left) ** right
            if isinstance(kind, ast.LShift) and right > 256:
                return np.float64(left) * np.float64(2) ** right
            return _modest(apply(left, right), 2**256)
        return apply(left, right)

    return operate


def bounded_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one of NumPy's, which would spread lists over ever more axes."""

    def checked(argument: Any) -> Any:
        if isinstance(argument, list | tuple) and not all(isinstance(item, Real) for item in argument):
            raise InputError("a list in a function may hold only numbers.")
        if isinstance(argument, list | tuple):
            return [_modest(item, _MOST_WHOLE) for item in argument]
        return _modest(argument, _MOST_WHOLE)

    def apply(*arguments: Any, **options: Any) -> Any:
        return function(*map(checked, arguments), **{name: checked(one) for name, one in options.items()})

    return apply


def _modest(value: Any, most: int) -> Any:
    return float(value) if isinstance(value, int) and abs(value) >= most else value


def _is_text(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "O":
        return any(
            isinstance(item, str | bytes | list | tuple) for item in np.asarray(value, dtype=object).flat
        )
    return isinstance(value, str | bytes) or kind in ("U", "S", "T")

"""An expression in the columns of a table, such as `log(births)` or `scale(altitude)`."""

import ast
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import together
from pdereg.base.spelling import spelled
from pdereg.formulas.columns import complete, plain, variables
from pdereg.formulas.dialect import in_python
from pdereg.formulas.levels import Categories, as_numbers
from pdereg.formulas.syntax import Syntax, quoted
from pdereg.formulas.transforms import STATEFUL, Memory, Transform


class Expression:
    """`code`, shown as `label`, with the `states` of its transforms. Only `learn` is collective.

    Attributes:
        is_exact: Whether ids above 2⁵³ are kept apart. A saved fit without this flag has them as rounded levels.
    """

    def __init__(
        self, label: str, code: str, context: Mapping[str, Any] | None = None, states: Sequence[Memory] = ()
    ) -> None:
        self.is_exact = True
        self.label = label
        self.code = code
        self.states = list(states)
        self._syntax = Syntax(code, context or {})
        self._context = {name: value for name, value in (context or {}).items() if name in code}
        self.columns = list(dict.fromkeys(self._syntax.columns.values()))
        self.factors = self._syntax.factors
        self.worded = self._syntax.worded
        self.labels = [column for name, column in self._syntax.columns.items() if name in self._syntax.labels]
        self.hazard = self._syntax.hazard

    @classmethod
    def of(cls, text: str, header: Sequence[str], context: Mapping[str, Any] | None = None) -> "Expression":
        """The column `text` if the `header` has it, and otherwise `text` as an expression."""
        return cls(text, quoted(text) if text in header else in_python(text, header, context or {}), context)

    @classmethod
    def total(cls, parts: Sequence["Expression"], context: Mapping[str, Any] | None = None) -> "Expression":
        """The sum of the `parts`."""
        if len(parts) == 1:
            return parts[0]
        # Two conditions would add up to their "or" without the 1.0.
        code = " + ".join(f"1.0 * ({part.code})" for part in parts)
        return cls(" + ".join(part.label for part in parts), code, context)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Expression":
        """The inverse of `describe`, which trusts nothing in `saved`."""
        expression = cls(str(saved["label"]), str(saved["code"]), None, saved["states"])
        expression.is_exact = bool(saved.get("exact"))
        if expression.hazard:
            raise InputError(f"its formula has {expression.hazard!r}, which a saved fit may not run.")
        if len(expression.states) != len(expression._syntax.stateful):
            raise InputError(f"it lacks what {expression.label!r} remembered.")
        return expression

    def describe(self) -> dict[str, Any]:
        """Plain data for a saved fit."""
        if self.hazard:
            raise InputError(
                f"This fit cannot be saved: {self.label!r} uses {self.hazard!r}, and a saved formula may hold "
                "only columns, literals, operators and the built-in transforms. Compute that term as a column "
                "of the table, and fit again."
            )
        return {"label": self.label, "code": self.code, "states": self.states, "exact": self.is_exact}

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.label, self.code, self._context, self.states), {"is_exact": self.is_exact}

    @property
    def is_column(self) -> bool:
        return isinstance(self._syntax.tree, ast.Name) and len(self.columns) == 1

    def learn(self, comm: MPI.Comm, frame: pd.DataFrame, distributed: bool) -> None:
        """Remember what the transforms need from each rank's complete rows."""
        self.states = []
        for name, call in self._syntax.stateful:
            transform = STATEFUL[name]
            if transform.local and distributed:
                raise InputError(
                    f"{name}() in {self.label!r} needs all rows on one rank to place its knots, so it does not "
                    "go with distributed=True. Use poly(), or compute the basis as columns of the table."
                )
            with together(comm), self._explaining():
                collect = ast.Call(ast.Name("_collect", ast.Load()), call.args, call.keywords)
                x, args, options = self._run(collect, frame, _collect=_collect)
            with self._explaining():
                self.states.append(transform.learn(comm, x[np.isfinite(x)], *args, **options))

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """For complete rows: `Categories`, numbers (n,), or a dict of such columns."""
        with self._explaining():
            values = self._run(self._syntax.tree, frame)
            if isinstance(values, dict):
                if not values or any(
                    np.shape(as_floats(one, "it")) != (len(frame),) for one in values.values()
                ):
                    raise InputError("it does not give columns with one number for each row.")
                return values
            if type(values) in (list, tuple) and any(np.ndim(item) for item in values):
                raise InputError("it gives a list of columns. Add them as terms of their own.")
            if not isinstance(values, Categories):
                if np.ndim(values) == 0:
                    values = np.full(len(frame), values)
                if np.ndim(values) == 2:
                    return dict(enumerate(as_floats(values, "it").T))
                values = pd.Series(values)
                if pd.api.types.infer_dtype(values) in ("string", "categorical", "mixed", "mixed-integer"):
                    values = Categories(values)
                elif values.dtype.kind in "mM":
                    raise InputError(
                        f"it holds dates. Give them as {spelled('times=', '--time')}, or turn them into numbers."
                    )
                else:
                    values = as_floats(values, "it")
            if np.shape(values.data if isinstance(values, Categories) else values) != (len(frame),):
                raise InputError("it does not give one value for each row.")
            if isinstance(values, Categories) and not (values.levels is None or np.iterable(values.levels)):
                raise InputError("its levels must be a list.")
            return values

    def constant(self) -> Any:
        """The value of an expression without columns."""
        with self._explaining():
            return self._run(self._syntax.tree, pd.DataFrame())

    def numbers(self, table: pd.DataFrame, purpose: str) -> Floats:
        """One number for each row of `table`, and NaN where a column is missing."""
        frame = variables(table, self.columns, purpose)
        result = np.full(len(frame), np.nan)
        known = complete(frame)
        if known.any():
            values = self.evaluate(frame[known])
            if isinstance(values, Categories) and (spelled_out := as_numbers(values.data)) is not None:
                values = spelled_out
            if not isinstance(values, np.ndarray):
                is_factor = isinstance(values, Categories)
                found = f"holds {next(iter(values.data))!r}" if is_factor else "is a matrix"
                raise InputError(
                    f"{self.label!r}, {purpose}, must be a number in each row, but {found}. "
                    "For an outcome in words, write a comparison such as I(result == 'ill')."
                )
            result[known] = values
        return result

    def _run(self, tree: ast.expr, frame: pd.DataFrame, **extra: Any) -> Any:
        syntax = self._syntax
        names = {
            name: plain(frame[column], self.is_exact and name in syntax.labels)
            for name, column in syntax.columns.items()
        }
        names |= syntax.bound | extra
        for (name, call), state in zip(syntax.stateful, self.states, strict=False):
            names[ast.unparse(call.func)] = partial(_apply, STATEFUL[name], state)
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            return eval(code, names)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # pandas, numpy and formulaic each have their own
            reason = " ".join(str(error).split()).rstrip(".")
            hint = " Write a power as **, not as ^." if "^" in self.label else ""
            raise InputError(f"{self.label!r} cannot be evaluated: {reason}.{hint}") from None


def _collect(x: Any, *args: Any, **options: Any) -> tuple[Floats, tuple[Any, ...], dict[str, Any]]:
    if isinstance(x, dict) or np.ndim(x) != 1:
        raise InputError("the first argument of its transform must be one column of numbers.")
    return as_floats(x, "its argument"), args, options


def _apply(transform: Transform, state: Memory, x: Any, *args: Any, **options: Any) -> Any:
    return transform(state, _collect(x)[0], *args, **options)

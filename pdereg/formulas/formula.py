"""Formulas such as `rainfall ~ altitude + C(soil)`: formulaic reads the terms and codes the factors."""

from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, first_given, together
from pdereg.formulas import levels
from pdereg.formulas.columns import as_frame, complete, variables
from pdereg.formulas.expression import Expression
from pdereg.formulas.syntax import Categories, quoted

_ONE = Term([Factor("1", eval_method="literal")])


class Formula:
    """The `Encoder` for the right side of a formula. Only `learn` and `settle` are collective.

    Attributes:
        terms: For each term but the intercept, the labels of the factors that it multiplies.
        factors: The expression of each label.
        intercept: Whether factors are coded against an intercept, which is not among the `names`.
        levels: Those of each label that is categorical.
    """

    def __init__(self, terms: list[list[str]], factors: Sequence[Expression], intercept: bool) -> None:
        self.terms = terms
        self.intercept = intercept
        self.factors = {factor.label: factor for factor in factors}
        self.columns = list(dict.fromkeys(name for factor in factors for name in factor.columns))
        self.levels: dict[str, list[levels.Level]] = {}
        self.names: list[str] = []

    @classmethod
    def parse(
        cls, text: Any, others: Sequence[str] = (), context: Mapping[str, Any] | None = None
    ) -> tuple[Expression, "Formula"]:
        """The response and the right side, where `.` stands for the columns `others`."""
        example = "such as 'rainfall ~ altitude', or 'rainfall ~ 1' for no covariates"
        if not isinstance(text, str):
            raise InputError(f"formula must be text, {example}, but is a {type(text).__name__}.")
        try:
            parsed = formulaic.Formula(text, _context={"__formulaic_variables_available__": list(others)})
        except Exception as error:  # formulaic's own, and Python's for the expressions inside
            lines = str(error).splitlines()
            reason = lines[0].rstrip(".") if lines else ""
            raise InputError(
                f"The formula {text!r} cannot be read: {reason}. Put a name with spaces in `backticks`."
            ) from None
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        has_two_sides = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not has_two_sides or [len(term.factors) for term in parsed.lhs] != [1]:
            raise InputError(f"formula must have one response, a ~ and terms, {example}, but is {text!r}.")

        def expression(factor: Any) -> Expression:
            is_column = factor.eval_method.value == "lookup"
            return Expression(factor.expr, quoted(factor.expr) if is_column else factor.expr, context)

        terms = [term for term in parsed.rhs if term != _ONE]
        response = expression(parsed.lhs[0].factors[0])
        labels = [[factor.expr for factor in term.factors] for term in terms]
        factors = [expression(factor) for term in terms for factor in term.factors]
        return response, cls(labels, factors, intercept=len(terms) < len(parsed.rhs))

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Formula":
        """The inverse of `describe`, which trusts nothing in `saved`."""
        terms = [[str(label) for label in term] for term in saved["terms"]]
        formula = cls(terms, [Expression.restore(one) for one in saved["factors"]], bool(saved["intercept"]))
        formula.levels = dict(saved["levels"])
        formula.names = [str(name) for name in saved["names"]]
        if {label for term in terms for label in term} != set(formula.factors):
            raise InputError("the terms of its formula do not match their factors.")
        return formula

    def describe(self) -> dict[str, Any]:
        """Plain data for a saved fit."""
        return {
            "names": self.names,
            "terms": self.terms,
            "factors": [factor.describe() for factor in self.factors.values()],
            "levels": self.levels,
            "intercept": self.intercept,
        }

    def learn(self, comm: MPI.Comm, frame: pd.DataFrame, distributed: bool) -> Booleans:
        """Remember transforms and levels from each rank's complete rows; returns where no term is NaN."""
        defined = np.ones(len(frame), dtype=bool)
        surveys = {}
        for factor in self.factors.values():
            factor.learn(comm, frame, distributed)
        with together(comm):
            if len(frame):
                for label, factor in self.factors.items():
                    values = factor.evaluate(frame)
                    surveys[label] = levels.survey(values) if isinstance(values, Categories) else None
                    defined &= ~pd.isna(_cells(values)).any(axis=1)
                    _require_rowwise(factor, frame, values)
        shares = [share for share in comm.allgather(surveys) if share]
        self.levels = {}
        for label in self.factors:
            found = [survey for share in shares if (survey := share[label]) is not None]
            if 0 < len(found) < len(shares):
                raise InputError(f"{label!r} is text on some ranks and numbers on others. Give it one type.")
            if found:
                self.levels[label] = levels.unite(found)
        return defined

    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> bool:
        """Name the columns after `learn`; returns whether they add up to a constant without an intercept."""

        def name() -> tuple[list[str], bool]:
            names = list(self._matrix(frame[:1], self.intercept)[0])
            return names, len(names) > len(self._matrix(frame[:1], True)[0].columns)

        named = first_given(comm, len(frame) > 0, name)
        self.names, spans_constant = ([], False) if named is None else named
        for label, known in self.levels.items():
            if anywhere(comm, len(known) < 2 and self.intercept):
                raise InputError(
                    f"{label!r} has only the level {known[0]!r} in the fitted rows. Drop the term."
                )
        return spans_constant

    def encode(self, covariates: Any) -> Floats:
        """(n, len(names)) from a table, with NaN in the rows where a value is missing."""
        frame = variables(as_frame(covariates, "covariates"), self.columns, "the formula")
        result = np.full((len(frame), len(self.names)), np.nan)
        known = complete(frame)
        if known.any() and self.terms:
            columns, missing = self._matrix(frame[known], self.intercept)
            if list(columns) != self.names:
                raise InputError(
                    f"The table gives the covariates {list(columns)}, but the fit has {self.names}."
                )
            result[known] = np.where(missing[:, None], np.nan, columns.to_numpy(dtype=float))
        return result

    def _matrix(self, frame: pd.DataFrame, intercept: bool) -> tuple[pd.DataFrame, Booleans]:
        """The columns for complete rows, and the rows in which a level is missing all the same."""
        evaluated = {}
        missing = np.zeros(len(frame), dtype=bool)
        for label, factor in self.factors.items():
            values = factor.evaluate(frame)
            if label in self.levels:
                values = values if isinstance(values, Categories) else Categories(values)
                known = self.levels[label]
                codes = levels.codes(values.data, known, repr(label))
                missing |= codes < 0
                categories = pd.Index(known, dtype=object)
                coded = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), categories))
                values = C(coded, values.contrasts, levels=known)
            elif isinstance(values, Categories):
                raise InputError(
                    f"{label!r} was fitted as numbers, but holds {next(iter(values.data))!r}. Convert the column."
                )
            evaluated[label] = values
        # formulaic only looks the factors up: it is never given code to run.
        terms = [Term([Factor(label, eval_method="lookup") for label in term]) for term in self.terms]
        if intercept:
            terms.insert(0, _ONE)
        spec = formulaic.ModelSpec(formulaic.SimpleFormula(terms), na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=evaluated)
        except (formulaic.errors.FormulaicError, ValueError, TypeError, LookupError) as error:
            raise InputError(f"The terms {list(self.factors)} cannot be coded: {error}") from None
        if intercept:
            matrix = matrix.iloc[:, 1:]
        return matrix, missing


def _cells(values: Any) -> Any:
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    return np.asarray(values.data if isinstance(values, Categories) else values)[:, None]


def _require_rowwise(factor: Expression, frame: pd.DataFrame, values: Any) -> None:
    """A user's own code, such as x − x.mean(), would mean something else on the rows of a prediction."""
    if factor.hazard is None:
        return
    whole = _cells(values)
    for row in {0, len(frame) // 2, len(frame) - 1}:
        alone = _cells(factor.evaluate(frame[row : row + 1]))[0]
        among = whole[row]
        if alone.dtype.kind == among.dtype.kind == "f":
            same = alone.shape == among.shape and np.allclose(alone, among, atol=0, equal_nan=True)
        else:
            same = list(map(str, alone)) == list(map(str, among))
        if not same:
            raise InputError(
                f"{factor.label!r} depends on the other rows of the table, so predictions could not repeat it. "
                "Use center() or scale(), which remember the fitted rows, or compute it as a column."
            )

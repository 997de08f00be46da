"""Terms with a coefficient for each column, such as `altitude + C(soil)`: formulaic codes the factors."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, first_given, together, total
from pdereg.formulas import levels
from pdereg.formulas.columns import complete, variables
from pdereg.formulas.expression import Expression
from pdereg.formulas.levels import Categories
from pdereg.formulas.limits import MOST_COLUMNS, MOST_CROSSED, MOST_DEPTH, MOST_TERMS, require_at_most

ONE = Term([Factor("1", eval_method="literal")])

_MARK = "\N{INVISIBLE SEPARATOR}"


def unambiguous(label: str) -> str:
    """formulaic knows a term by its text alone, and would take a column called 1 for the intercept."""
    return _MARK + label if label in ("0", "1", "Intercept") else label


def as_named(text: str) -> str:
    """The inverse of `unambiguous`, also within the name of a column."""
    return text.replace(_MARK, "")


class LinearTerms:
    """Terms, and what they learnt from the fitted rows. Only `learn` and `settle` are collective.

    Attributes:
        terms: For each term but the intercept, the labels of the factors that it multiplies.
        factors: The expression of each label.
        intercept: Whether factors are coded against an intercept, which is not among the `names`.
        levels: Those of each label that is categorical.
        reduced: The labels of bases whose columns add up to 1, and which lose the first where a factor would.
        sources: The term that each of the `names` comes from. It is not saved.
    """

    def __init__(self, terms: list[list[str]], factors: Sequence[Expression], intercept: bool) -> None:
        require_at_most(len(terms), MOST_TERMS, "terms")
        self.terms = terms
        self.intercept = intercept
        self.factors = {factor.label: factor for factor in factors}
        self.columns = list(dict.fromkeys(name for factor in factors for name in factor.columns))
        self.levels: dict[str, list[levels.Level]] = {}
        self.reduced: list[str] = []
        self.names: list[str] = []
        self.sources: list[list[str]] = []

    @classmethod
    def of(cls, factor: Expression) -> "LinearTerms":
        """One term, which is coded against its first level if it is a factor."""
        return cls([[factor.label]], [factor], intercept=True)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "LinearTerms":
        """The inverse of `describe`, which trusts nothing in `saved`."""
        terms = [[str(label) for label in term] for term in saved["terms"]]
        formula = cls(terms, [Expression.restore(one) for one in saved["factors"]], bool(saved["intercept"]))
        formula.levels = {str(label): levels.restored(known) for label, known in saved["levels"].items()}
        formula.reduced = [str(label) for label in saved.get("reduced", [])]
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
            "reduced": self.reduced,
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
                    defined &= defined_rows(factor, frame, values)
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

        def name() -> tuple[list[str], list[list[str]], bool]:
            matrix, _, sources = self._matrix(frame[:1], self.intercept)
            return list(matrix), sources, len(sources) > len(self._matrix(frame[:1], True)[2])

        named = first_given(comm, len(frame) > 0, name)
        self.names, self.sources, spans_constant = ([], [], False) if named is None else named
        count = total(comm, len(frame))
        for label, known in self.levels.items():
            is_text = self.factors[label].is_column and levels.are_words(known)
            if is_text and len(known) > count / 2 and levels.as_numbers(known) is not None:
                raise InputError(
                    f"{label!r} holds numbers that are stored as text, so nearly every row would be a level. "
                    f"Write as.numeric({label}) for a slope, or C({label}) for a factor."
                )
            if anywhere(comm, len(known) < 2 and self.intercept):
                raise InputError(
                    f"{label!r} has only the level {known[0]!r} in the fitted rows. Drop the term."
                )
        return spans_constant

    def encode(self, table: pd.DataFrame) -> Floats:
        """(n, len(names)) from a table, with NaN in the rows where a value is missing."""
        frame = variables(table, self.columns, "the formula")
        result = np.full((len(frame), len(self.names)), np.nan)
        known = complete(frame)
        if known.any() and self.terms:
            columns, missing, _ = self._matrix(frame[known], self.intercept)
            if list(columns) != self.names:
                raise InputError(
                    f"The table gives the covariates {list(columns)}, but the fit has {self.names}."
                )
            result[known] = np.where(missing[:, None], np.nan, columns.to_numpy(dtype=float))
        return result

    def _require_few_columns(self, widths: dict[str, int]) -> None:
        """`widths` has the number of columns or levels of each factor."""
        for term in self.terms:
            crossed = sum(label in self.levels or widths[label] > 1 for label in term)
            require_at_most(crossed, MOST_CROSSED, "factors in one interaction")
            require_at_most(len(term), MOST_DEPTH, "variables in one interaction")
        columns = sum(prod(float(widths[label]) for label in term) for term in self.terms)
        require_at_most(columns, MOST_COLUMNS, "columns")

    def _matrix(self, frame: pd.DataFrame, intercept: bool) -> tuple[pd.DataFrame, Booleans, list[list[str]]]:
        """The columns for complete rows, the rows in which a level is missing all the same, and the sources."""
        evaluated = {}
        widths = {}
        missing = np.zeros(len(frame), dtype=bool)
        for label, factor in self.factors.items():
            values = factor.evaluate(frame)
            widths[label] = len(self.levels.get(label, values if isinstance(values, dict) else [label]))
            require_at_most(sum(widths.values()), MOST_COLUMNS, "columns")
            if label in self.levels:
                values = values if isinstance(values, Categories) else Categories(values)
                known = self.levels[label]
                codes = levels.codes(values.data, known, repr(label))
                missing |= codes < 0
                categories = pd.Index(known, dtype=object)
                coded = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), categories))
                values = C(coded, values.contrasts, levels=known)
            elif isinstance(values, Categories):
                first = next(iter(values.data))
                if (values := levels.as_numbers(values.data)) is None:
                    raise InputError(
                        f"{label!r} was fitted as numbers, but holds {first!r}. Convert the column."
                    )
            elif label in self.reduced and isinstance(values, dict):
                values = formulaic.FactorValues(
                    dict(values), kind="numerical", spans_intercept=True, drop_field=next(iter(values))
                )
            evaluated[unambiguous(label)] = values
        self._require_few_columns(widths)
        # formulaic only looks the factors up: it is never given code to run.
        terms = [
            Term([Factor(unambiguous(label), eval_method="lookup") for label in term]) for term in self.terms
        ]
        if intercept:
            terms.insert(0, ONE)
        spec = formulaic.ModelSpec(formulaic.SimpleFormula(terms), na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=evaluated)
        except (formulaic.errors.FormulaicError, ValueError, TypeError, LookupError) as error:
            raise InputError(f"The terms {list(self.factors)} cannot be coded: {error}") from None
        structure = matrix.model_spec.structure
        sources = [
            [as_named(factor.expr) for factor in part.term.factors]
            for part in structure
            for _ in part.columns
        ]
        first = int(intercept)
        matrix = pd.DataFrame(matrix).rename(columns=as_named)
        if matrix.shape[1] < len(sources):
            raise InputError(
                f"Two of the terms {list(self.factors)} give a column of the same name. Rename one."
            )
        return matrix.iloc[:, first:], missing, sources[first:]


def defined_rows(factor: Expression, frame: pd.DataFrame, values: Any) -> Booleans:
    """Where the `values` of a factor in the rows of `frame` are not NaN. Not collective."""
    _require_rowwise(factor, frame, values)
    return ~pd.isna(as_cells(values)).any(axis=1)


def as_cells(values: Any) -> Any:
    """What an expression gave, as (n, columns)."""
    if isinstance(values, dict):
        return np.column_stack(list(values.values()))
    return np.asarray(values.data if isinstance(values, Categories) else values)[:, None]


def _require_rowwise(factor: Expression, frame: pd.DataFrame, values: Any) -> None:
    """A user's own code, such as x − x.mean(), would mean something else on the rows of a prediction."""
    if factor.hazard is None:
        return
    whole = as_cells(values)
    for row in {0, len(frame) // 2, len(frame) - 1}:
        alone = as_cells(factor.evaluate(frame[row : row + 1]))[0]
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

"""The right side of a formula such as `rainfall ~ altitude + s(depth) + (1|year)`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.effects.effect import Effect, split_columns
from pdereg.effects.grouped import UNSEEN
from pdereg.formulas.columns import as_frame, is_table, variables
from pdereg.formulas.expression import Expression
from pdereg.formulas.grouped_term import GroupedTerm
from pdereg.formulas.levels import Level
from pdereg.formulas.linear import LinearTerms
from pdereg.formulas.parsing import Parser
from pdereg.formulas.penalised import SmoothTerm, VaryingTerm, WrittenTerm
from pdereg.formulas.term_arguments import read_terms

_KINDS: dict[str, type[WrittenTerm]] = {one.kind: one for one in (SmoothTerm, GroupedTerm, VaryingTerm)}


class Formula:
    """The `Encoder` for the right side of a formula. Only `learn` and `settle` are collective.

    Attributes:
        linear: The terms without a penalty, which give the `names`.
        penalised: The others, which give the `effects`.
        offsets: The arguments of `offset()`. They are not saved here, but with the roles of the columns.
        columns: Those of a table that `encode` needs.
    """

    def __init__(
        self, linear: LinearTerms, penalised: Sequence[WrittenTerm] = (), offsets: Sequence[Expression] = ()
    ) -> None:
        self.linear = linear
        self.penalised = list(penalised)
        self.offsets = list(offsets)
        self.columns = list(dict.fromkeys(name for one in self.expressions for name in one.columns))

    @classmethod
    def parse(
        cls,
        text: Any,
        others: Sequence[str] = (),
        context: Mapping[str, Any] | None = None,
        header: Collection[str] = (),
    ) -> tuple[Expression, "Formula"]:
        """The response and the right side, where `.` stands for the columns `others` of those in `header`."""
        parser = Parser(text, {*header, *others}, context)
        penalised, offsets = read_terms(parser)
        expressions = [*offsets, *(one for term in penalised for one in term.expressions)]
        taken = {name for one in expressions for name in one.columns}
        response, linear = parser.sides([name for name in others if name not in taken])
        return response, cls(linear, penalised, offsets)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Formula":
        """The inverse of `describe`, which trusts nothing in `saved`."""
        try:
            penalised = [_KINDS[one["kind"]].restore(one) for one in saved.get("effects", [])]
        except InputError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"the effects of its formula are damaged ({error!r}).") from None
        return cls(LinearTerms.restore(saved), penalised)

    def describe(self) -> dict[str, Any]:
        """Plain data and arrays for a saved fit."""
        return self.linear.describe() | {"effects": [term.describe() for term in self.penalised]}

    @property
    def names(self) -> list[str]:
        return self.linear.names

    @property
    def intercept(self) -> bool:
        return self.linear.intercept

    @property
    def effects(self) -> list[Effect]:
        return [effect for term in self.penalised for effect in term.effects]

    @property
    def factors(self) -> set[str]:
        """The columns that it takes as levels, whatever they hold."""
        return {name for one in self.expressions for name in one.factors}

    @property
    def labels(self) -> set[str]:
        """Those, and the columns that it compares for equality."""
        return {name for one in self.expressions for name in one.labels}

    @property
    def only_groups(self) -> list[str]:
        """The columns that do nothing but label the levels of random effects."""
        terms = [term for term in self.penalised if isinstance(term, GroupedTerm)]
        labels = [one for term in terms for one in term.groups if one.columns == [one.label]]
        others = {name for one in self.expressions if one not in labels for name in one.columns}
        return [one.label for one in labels if one.label not in others]

    @property
    def parts(self) -> list[LinearTerms]:
        """Its own linear terms, and those inside the penalised ones."""
        return [self.linear, *(term.inner for term in self.penalised)]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.linear.factors.values(), *(one for term in self.penalised for one in term.expressions)]

    @property
    def categorical(self) -> list[tuple[Expression, list[Level]]]:
        """Each factor and each group, with its levels."""
        found = [
            (part.factors[label], levels) for part in self.parts for label, levels in part.levels.items()
        ]
        for term in self.penalised:
            if isinstance(term, GroupedTerm):
                found += zip(term.groups, term.levels, strict=True)
        return found

    def learn(self, comm: MPI.Comm, frame: pd.DataFrame, distributed: bool) -> Booleans:
        """Remember transforms and levels from each rank's complete rows; returns where no term is NaN."""
        defined = self.linear.learn(comm, frame, distributed)
        for term in self.penalised:
            defined &= term.learn(comm, frame, distributed)
        return defined

    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> None:
        """Name the columns and make the effects after `learn`, from each rank's fitted rows."""
        self.linear.settle(comm, frame)
        for term in self.penalised:
            term.settle(comm, frame)

    def encode(self, covariates: Any) -> Floats:
        """(n, len(names) + Σ arity) from a table, with NaN in the rows where a value is missing."""
        frame = variables(as_frame(covariates, "covariates"), self.columns, "the formula")
        matrix = np.hstack([self.linear.encode(frame), *(term.encode(frame) for term in self.penalised)])
        matrix[np.isnan(matrix).any(axis=1)] = np.nan
        return matrix

    def multiplies(self, some: Collection[str], others: Collection[str]) -> bool:
        """Whether a term has both one of `some` columns and one of the `others`."""
        terms = [
            {name for label in term for name in part.factors[label].columns}
            for part in self.parts
            for term in part.terms
        ]
        return any(term & set(some) and term & set(others) for term in terms)

    def mark_new_levels(self, matrix: Floats, held: Collection[str]) -> None:
        """In what `encode` gave, put each random effect at a new level if its group is among the `held` columns."""
        terms = [term for term in self.penalised for _ in term.effects]
        for term, values in zip(terms, split_columns(matrix, self.effects)[1], strict=True):
            if isinstance(term, GroupedTerm):
                is_held = any(name in held for group in term.groups for name in group.columns)
                values[:, 0] = UNSEEN if is_held else values[:, 0].round()

    def values_for(self, effect_name: str, x: Any) -> Floats:
        """The values (n, arity) of one effect, with NaN where one is missing.

        `x` is a table with the effect's columns, or else plain values: of the expression inside `s()` or after
        `by=`, or the levels of a random intercept. Spaces in the name do not count.
        """
        for term in self.penalised:
            for position, effect in enumerate(term.effects):
                if effect.name.replace(" ", "") != str(effect_name).replace(" ", ""):
                    continue
                if not is_table(x):
                    return term.encode_plain(x)
                frame = variables(as_frame(x), term.columns, effect.name)
                return split_columns(term.encode(frame), term.effects)[1][position]
        known = [effect.name for effect in self.effects]
        raise InputError(f"The formula has no effect {effect_name!r}. It has {known or 'none'}.")

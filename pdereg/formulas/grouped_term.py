"""A random effect such as `(1 + x|site:year)`: its levels, and the codes of a table's rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, together, total
from pdereg.effects.grouped import UNSEEN, Grouped
from pdereg.formulas.columns import complete, variables
from pdereg.formulas.dependence import first_dependent, triangle_of
from pdereg.formulas.expression import Expression
from pdereg.formulas.levels import Categories, Level, codes_or_new, restored, survey, unite
from pdereg.formulas.linear import LinearTerms, defined_rows
from pdereg.formulas.penalised import WrittenTerm, saved_numbers
from pdereg.formulas.syntax import quoted, written
from pdereg.inputs.covariates import coefficient_names, with_intercept


def column_group(name: str) -> Expression:
    """The group whose levels are the values of a column."""
    return Expression(name, f"C({quoted(name)})")


class GroupedTerm(WrittenTerm):
    """`(inner | groups)`, where the `groups` are crossed.

    Attributes:
        left: The terms of `inner` as the name writes them, with "1" for the intercept.
        levels: Those of each of the `groups`.
        cells: (blocks, len(groups)) the combinations of their codes that were fitted, sorted.
    """

    kind = "grouped"

    def __init__(self, inner: LinearTerms, groups: Sequence[Expression]) -> None:
        self.groups = list(groups)
        self.levels: list[list[Level]] = []
        self.cells: Integers = np.zeros((0, len(groups)), dtype=np.int64)
        slopes = [":".join(written(label, inner.factors[label].code) for label in one) for one in inner.terms]
        self.left = ["1"] * inner.intercept + slopes
        self.right = ":".join(
            written(one.label, quoted(one.label) if _is_column(one) else "") for one in groups
        )
        super().__init__(f"({' + '.join([str(int(inner.intercept)), *slopes])}|{self.right})", inner)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "GroupedTerm":
        term = cls(LinearTerms.restore(saved["inner"]), [Expression.restore(one) for one in saved["groups"]])
        term.levels = [restored(levels) for levels in saved["levels"]]
        term.cells = saved_numbers(saved["cells"], 2).astype(np.int64)
        scaling = saved_numbers(saved["scaling"], 2)
        sizes = [len(set(levels)) for levels in term.levels]
        width = len(term.inner.names) + term.inner.intercept
        if not (
            sizes == [len(levels) for levels in term.levels]
            and len(sizes) == len(term.groups) == term.cells.shape[1] > 0
            and ((term.cells >= 0) & (term.cells < sizes)).all()
            and len(term.cells) == len(_distinct_rows(term.cells)) > 1
            and scaling.shape == (width, width)
            and np.array_equal(scaling, np.triu(scaling))
            and (np.diag(scaling) > 0).all()
        ):
            raise InputError(f"the levels and the columns of {term.name} do not match.")
        term.effects = [term._grouped(scaling)]
        return term

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "groups": [one.describe() for one in self.groups],
            "levels": self.levels,
            "cells": self.cells,
            "scaling": self._effect.scaling,
        }

    @property
    def expressions(self) -> list[Expression]:
        return [*super().expressions, *self.groups]

    def learn(self, comm: MPI.Comm, frame: pd.DataFrame, distributed: bool) -> Booleans:
        defined = super().learn(comm, frame, distributed)
        for group in self.groups:
            group.learn(comm, frame, distributed)
            with together(comm):
                if len(frame):
                    defined &= defined_rows(group, frame, self._labels(group, frame))
        return defined

    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> None:
        self.inner.settle(comm, frame)
        self.levels = [self._learn_levels(comm, group, frame) for group in self.groups]
        with together(comm):
            mine = _distinct_rows(self._codes(frame).astype(np.int64))
        self.cells = _distinct_rows(np.concatenate(comm.allgather(mine)))
        count = int(total(comm, len(frame)))
        self.effects = [self._grouped(self._scaling(comm, frame, count))]
        self._require_groups(count)

    def encode(self, frame: pd.DataFrame) -> Floats:
        frame = variables(frame, self.columns, self.name)
        values = np.full((len(frame), self._effect.arity), np.nan)
        known = complete(frame)
        values[known, 0] = self._blocks(frame[known])
        values[:, 1:] = self.inner.encode(frame)
        values[np.isnan(values).any(axis=1)] = np.nan
        return values

    def encode_plain(self, x: Any) -> Floats:
        if self.inner.terms:
            raise InputError(f"{self.name} has slopes, so give it a table with the columns {self.columns}.")
        labels = np.atleast_1d(np.asarray(x, dtype=object))
        if labels.ndim != 1:
            raise InputError(f"The levels for {self.name} must be a list, such as {self._effect.levels[:2]}.")
        return codes_or_new(labels, self._effect.levels)[:, None]

    @property
    def _effect(self) -> Grouped:
        (effect,) = self.effects
        assert isinstance(effect, Grouped)
        return effect

    def _labels(self, group: Expression, frame: pd.DataFrame) -> Categories:
        """For complete rows."""
        if _is_column(group):  # an expression would round long identifiers to floats, and refuse dates
            return Categories(frame[group.label])
        values = group.evaluate(frame)
        if isinstance(values, dict):
            raise InputError(f"The group of {self.name} must be one column, but {group.label!r} has several.")
        return values if isinstance(values, Categories) else Categories(values)

    def _learn_levels(self, comm: MPI.Comm, group: Expression, frame: pd.DataFrame) -> list[Level]:
        with together(comm):
            mine = survey(self._labels(group, frame)) if len(frame) else None
        return unite([one for one in comm.allgather(mine) if one is not None])

    def _codes(self, frame: pd.DataFrame) -> Floats:
        """(n, len(groups)) for complete rows, with −1 for a new level and NaN where a group is undefined."""
        if len(frame) == 0:
            return np.zeros((0, len(self.groups)))
        pairs = zip(self.groups, self.levels, strict=True)
        return np.column_stack([codes_or_new(self._labels(one, frame).data, levels) for one, levels in pairs])

    def _blocks(self, frame: pd.DataFrame) -> Floats:
        """The position of each complete row among the `cells`. Each new cell has a negative number of its own."""
        codes = self._codes(frame)
        undefined = np.isnan(codes).any(axis=1)
        wanted = pd.MultiIndex.from_arrays(np.nan_to_num(codes).astype(np.int64).T)
        found = pd.MultiIndex.from_arrays(self.cells.T).get_indexer(wanted)
        if (new := (found < 0) & ~undefined).any():
            labels = [pd.factorize(pd.Series(self._labels(one, frame).data))[0][new] for one in self.groups]
            found[new] = UNSEEN - np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1]
        return np.where(undefined, np.nan, found)

    def _scaling(self, comm: MPI.Comm, frame: pd.DataFrame, count: int) -> Floats:
        slopes = self.finite_values(comm, frame)
        triangle = triangle_of(comm, with_intercept(slopes, self.inner.intercept))

        def scaling() -> Floats:
            dependent = first_dependent(triangle, 1e-11 * np.linalg.norm(triangle, axis=0))
            if dependent is not None:
                name = coefficient_names(self.inner.names, self.inner.intercept)[dependent]
                raise InputError(
                    f"In {self.name}, {name!r} is constant or repeats the columns before it. Drop it from there."
                )
            return triangle * np.sign(np.diag(triangle))[:, None] / np.sqrt(count)

        return from_root(comm, scaling)

    def _grouped(self, scaling: Floats) -> Grouped:
        columns = [
            [levels[code] for code in codes] for levels, codes in zip(self.levels, self.cells.T, strict=True)
        ]
        crossed = len(columns) > 1
        return Grouped(
            name=self.name,
            variable=":".join(one.label for one in self.groups),
            levels=[":".join(map(str, cell)) for cell in zip(*columns, strict=True)]
            if crossed
            else columns[0],
            columns=coefficient_names(self.inner.names, self.inner.intercept),
            intercept=self.inner.intercept,
            scaling=scaling,
        )

    def _require_groups(self, count: int) -> None:
        effect = self._effect
        if effect.blocks < 2:
            raise InputError(
                f"The group of {self.name} has only the level {effect.levels[0]!r} in the fitted rows. Drop the term."
            )
        for group, levels in zip(self.groups, self.levels, strict=True):
            if len(levels) < count:
                continue
            # The command reads a group as text, so text that spells numbers counts too.
            numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").astype(float)
            if numbers.notna().all() and (numbers % 1 != 0).any():
                raise InputError(
                    f"In {self.name}, {group.label!r} has another fraction in every row, so it is a covariate and "
                    f"not a group. Write it as a term of its own, or inside s()."
                )


def _is_column(group: Expression) -> bool:
    return group.code == f"C({quoted(group.label)})"


def _distinct_rows(codes: Integers) -> Integers:
    """Sorted. Hashing them first is many times quicker than sorting them all."""
    distinct = pd.DataFrame(codes).drop_duplicates().to_numpy()
    return distinct[np.lexsort(distinct.T[::-1])]

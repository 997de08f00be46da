"""Terms with a penalty: how they learn their effects from the fitted rows, and give the values of new ones."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import collected, from_root, together
from pdereg.effects.effect import Effect, Varying
from pdereg.effects.smooth import DEFAULT_SIZE, Smooth
from pdereg.formulas.expression import Expression
from pdereg.formulas.linear import LinearTerms
from pdereg.formulas.syntax import written


class WrittenTerm(ABC):
    """Only `learn`, `settle` and `finite_values` are collective.

    Attributes:
        kind: Its tag in a saved fit.
        inner: The argument of a smooth, the `by` of a field, or the left side of a random effect.
        effects: Empty until `settle`.
    """

    kind: ClassVar[str]

    def __init__(self, name: str, inner: LinearTerms) -> None:
        self.name = name
        self.inner = inner
        self.effects: list[Effect] = []

    @classmethod
    @abstractmethod
    def restore(cls, saved: Mapping[str, Any]) -> "WrittenTerm":
        """The inverse of `describe`, which trusts nothing in `saved`."""

    def describe(self) -> dict[str, Any]:
        """Plain data and arrays for a saved fit."""
        return {"kind": self.kind, "inner": self.inner.describe()}

    @property
    def expressions(self) -> list[Expression]:
        return list(self.inner.factors.values())

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for one in self.expressions for name in one.columns))

    def learn(self, comm: MPI.Comm, frame: pd.DataFrame, distributed: bool) -> Booleans:
        """Remember transforms and levels from each rank's complete rows; returns where the term is not NaN."""
        return self.inner.learn(comm, frame, distributed)

    @abstractmethod
    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> None:
        """Make the `effects`, the same on every rank, from each rank's fitted rows."""

    def encode(self, frame: pd.DataFrame) -> Floats:
        """The values (n, Σ arity) of its effects, with NaN where one is missing."""
        return self.inner.encode(frame)

    def encode_plain(self, x: Any) -> Floats:
        """The values (n, 1) of one of its effects, given without a table."""
        values = np.atleast_1d(as_floats(x, f"The values for {self.name}"))
        if values.shape[1:] not in ((), (1,)):
            raise InputError(f"The values for {self.name} must have shape (n,), but have {values.shape}.")
        return values.reshape(-1, 1)

    def finite_values(self, comm: MPI.Comm, frame: pd.DataFrame) -> Floats:
        """The `inner` columns of this rank's fitted rows. Collective."""
        with together(comm):
            values = self.inner.encode(frame)
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.name} is infinite in some rows, as the logarithm of 0 is. Correct or remove them."
                )
        return values


class SmoothTerm(WrittenTerm):
    """`s(x)`. The arguments after the first are those of `Smooth.of`."""

    kind = "smooth"

    def __init__(
        self,
        inner: LinearTerms,
        size: int = DEFAULT_SIZE,
        cyclic: bool = False,
        period: tuple[float, float] | None = None,
    ) -> None:
        (self.argument,) = inner.factors.values()
        super().__init__(f"s({written(self.argument.label, self.argument.code)})", inner)
        self.options = (size, cyclic, period)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "SmoothTerm":
        term = cls(LinearTerms.restore(saved["inner"]))
        knots = saved_numbers(saved["knots"], 1)
        coefficients = saved_numbers(saved["coefficients"], 2)
        lowest, highest = saved_numbers(saved["span"], 1).tolist()
        cyclic = bool(saved["cyclic"])
        increasing = len(knots) > 2 and (np.diff(knots) > 0).all() and lowest < highest
        shape = (len(knots) + 2, len(knots) - 1 - cyclic)
        if not increasing or coefficients.shape != shape or len(term.inner.names) != 1:
            raise InputError(f"the knots of {term.name} do not match its basis.")
        smooth = Smooth(
            name=term.name,
            variable=term.argument.label,
            knots=knots,
            coefficients=coefficients,
            span=(lowest, highest),
            cyclic=cyclic,
            stiffness=float(saved_numbers(saved["stiffness"], 0)),
        )
        term.effects = [smooth]
        return term

    def describe(self) -> dict[str, Any]:
        figures = ("knots", "coefficients", "span", "cyclic", "stiffness")
        return super().describe() | {name: getattr(self.effects[0], name) for name in figures}

    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> None:
        if self.inner.levels:
            factor = written(self.argument.label, self.argument.code)
            raise InputError(
                f"{self.name} needs numbers, but {self.argument.label!r} is a factor. "
                f"For a random effect of its levels, write (1|{factor})."
            )
        self.inner.settle(comm, frame)
        if len(self.inner.names) != 1:
            raise InputError(
                f"{self.name} needs one column, but has {len(self.inner.names)}. Give it the covariate."
            )
        shares = collected(comm, np.unique(self.finite_values(comm, frame), return_counts=True)) or []

        def smooth() -> Smooth:
            values, counts = map(np.concatenate, zip(*shares, strict=True))
            # With the ranks' values merged, not even the rounding depends on how the rows were spread.
            distinct, index = np.unique(values, return_inverse=True)
            totals = np.bincount(index, counts).astype(np.int64)
            return Smooth.of(self.name, self.argument.label, distinct, totals, *self.options)

        self.effects = [from_root(comm, smooth)]


class VaryingTerm(WrittenTerm):
    """`field(by=a)`, which has one effect for each column of `a`."""

    kind = "varying"

    def __init__(self, inner: LinearTerms) -> None:
        (self.argument,) = inner.factors.values()
        super().__init__(f"field(by={written(self.argument.label, self.argument.code)})", inner)

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "VaryingTerm":
        term = cls(LinearTerms.restore(saved["inner"]))
        term.effects = term._varying()
        return term

    def settle(self, comm: MPI.Comm, frame: pd.DataFrame) -> None:
        self.inner.settle(comm, frame)
        self.finite_values(comm, frame)
        self.effects = self._varying()

    def _varying(self) -> list[Effect]:
        if self.inner.names == [self.argument.label]:
            return [Varying(name=self.name, variable=self.argument.label)]
        return [Varying(name=f"field(by={name})", variable=name) for name in self.inner.names]


def saved_numbers(saved: Any, ndim: int) -> Floats:
    """An array from a saved fit, which must be finite and have `ndim` axes."""
    values = np.array(saved, dtype=np.float64)
    if values.ndim != ndim or not np.isfinite(values).all():
        raise InputError("an array in the effects of its formula is damaged.")
    return values

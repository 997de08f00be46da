"""Reading covariates the same way in prediction as in fitting."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pdereg.base.arrays import Floats, as_floats, as_pandas
from pdereg.base.errors import InputError
from pdereg.effects.effect import Effect


class Encoder(Protocol):
    """Turns what a user passes as covariates into the columns of X. Not collective."""

    @property
    def names(self) -> list[str]: ...

    @property
    def effects(self) -> Sequence[Effect]: ...

    @property
    def columns(self) -> list[str]:
        """What `encode` needs."""

    @property
    def factors(self) -> Collection[str]:
        """Those of the `columns` that hold classes."""

    def encode(self, covariates: Any) -> Floats:
        """(n, len(names) + Σ arity): X, then the values of each effect, with NaN where a value is missing."""


def _by_name(covariates: Any) -> dict[str, Any] | None:
    """The columns of a table, a mapping or a named series; None for a plain array."""
    covariates = as_pandas(covariates)
    if hasattr(covariates, "columns") or isinstance(covariates, Mapping):
        columns = {str(name): covariates[name] for name in covariates}
        if len(columns) < len(list(covariates)):
            raise InputError(f"covariates has repeated column names: {list(covariates)}. Rename them.")
        return columns
    name = getattr(covariates, "name", None)
    return {name: covariates} if isinstance(name, str) else None


def _as_matrix(covariates: Any) -> Floats:
    matrix = as_floats(covariates, "covariates")
    if matrix.ndim not in (1, 2):
        raise InputError(f"covariates must have shape (n,) or (n, q), but has {matrix.shape}.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


@dataclass(frozen=True)
class Columns:
    """Numeric columns, matched by name if they were fitted with names, and otherwise by position."""

    names: list[str]
    named: bool

    @property
    def effects(self) -> Sequence[Effect]:
        return ()

    @property
    def columns(self) -> list[str]:
        return self.names

    @property
    def factors(self) -> Collection[str]:
        return ()

    @classmethod
    def of(cls, covariates: Any) -> "Columns":
        if covariates is None:
            return cls([], False)
        if (columns := _by_name(covariates)) is not None:
            return cls(list(columns), True)
        return cls([f"x{index}" for index in range(_as_matrix(covariates).shape[1])], False)

    def encode(self, covariates: Any) -> Floats:
        columns = _by_name(covariates)
        if columns is None:
            matrix = _as_matrix(covariates)
        else:
            if self.named and (missing := [name for name in self.names if name not in columns]):
                raise InputError(f"covariates lacks the columns {missing}; it has {list(columns)}.")
            try:
                values = [
                    as_floats(columns[name], f"covariate {name!r}")
                    for name in (self.names if self.named else columns)
                ]
            except InputError as error:
                raise InputError(f"{error} For a factor, fit with a formula.") from None
            if len({value.shape for value in values}) > 1 or any(value.ndim != 1 for value in values):
                raise InputError(
                    f"The columns of covariates must have one length, but have {[v.shape for v in values]}."
                )
            matrix = np.column_stack(values) if values else np.zeros((len(covariates), 0))
        if matrix.shape[1] != len(self.names):
            raise InputError(
                f"covariates has {matrix.shape[1]} columns, but the fit has {len(self.names)}: {self.names}."
            )
        return matrix


@dataclass(frozen=True, eq=False)
class Encoded:
    """The `matrix` that a formula has made of a table, with what its columns are."""

    names: list[str]
    effects: Sequence[Effect]
    matrix: Floats | None
    columns: list[str] = field(default_factory=list)
    factors: Collection[str] = ()

    def encode(self, covariates: Any) -> Floats:
        return covariates


def with_intercept(covariates: Floats, wanted: bool) -> Floats:
    """The covariates after a column of ones, if that is `wanted`."""
    return np.column_stack([np.ones(len(covariates)), covariates]) if wanted else covariates


def coefficient_names(names: list[str], has_intercept: bool) -> list[str]:
    return ["Intercept", *names] if has_intercept else list(names)

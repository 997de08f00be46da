"""What the solvers and the results know of a formula's penalised terms. Nothing here is collective.

A row carries `arity` numbers for each effect, after its covariates: a value, or a level's code and its slopes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta, Tunable


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect:
    """`name` is how the summary writes the term, and `variable` the covariate or the factor that it is about."""

    name: str
    variable: str

    @property
    def arity(self) -> int:
        return 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Varying(Effect):
    """A covariate times a field in space."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocked(Effect, ABC):
    """An effect whose coefficients are `blocks` vectors u of length `width`, with the penalty Σ |R(θ)u|².

    R's first `free` rows and columns are zero, and the rest of it is invertible.
    """

    @property
    @abstractmethod
    def blocks(self) -> int: ...

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    def free(self) -> int:
        return 0

    @property
    def tunables(self) -> list[Tunable]:
        """What R depends on. Its size is not among them, since that is the term's weight."""
        return []

    @abstractmethod
    def rows(self, values: Floats) -> csr_array:
        """The basis (n, blocks·width) for the finite `values` (n, arity)."""

    @abstractmethod
    def root(self, theta: Theta) -> Floats:
        """R, (width, width)."""

    def root_slope(self, theta: Theta, name: str, entry: int) -> Floats:
        """∂R/∂θ for one entry of one of the `tunables`."""
        raise KeyError(name)

    def unseen_variance(self, values: Floats, theta: Theta) -> Floats:
        """The prior variance (n,), at a weight of 1, of the rows whose block was not fitted; 0 for the rest."""
        return np.zeros(len(values))


def split_columns(matrix: Floats, effects: Sequence[Effect]) -> tuple[Floats, list[Floats]]:
    """The covariates (n, q), and the values (n, arity) of each effect."""
    arities = [effect.arity for effect in effects]
    starts = matrix.shape[1] - sum(arities) + np.cumsum([0, *arities])
    covariates, *values, _ = np.split(matrix, starts, axis=1)
    return covariates, values

"""Random intercepts and slopes: one small block of coefficients for each level. Nothing here is collective."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import expm, expm_frechet, helmert
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.effects.effect import Blocked
from pdereg.smoother import Theta, Tunable

UNSEEN = -1
# At this θ two variances differ by a factor of 10⁵, which is as good as a singular covariance.
_BOUND = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouped(Blocked):
    """The effect zᵀu of a row's level, where z is 1, if there is an `intercept`, and then the row's slopes.

    A row's values are its position among the `levels`, and then its slopes. Levels that were not fitted are
    numbered downwards from `UNSEEN`. The coefficients are in the user's units, and R(θ) = exp(Σ θₖEₖ)·S, for an
    orthonormal basis Eₖ of the symmetric matrices without trace.

    Attributes:
        columns: The names of the entries of z.
        scaling: S, upper triangular, with SᵀS the mean of zzᵀ over the fitted rows.
    """

    levels: list[Any]
    columns: list[str]
    intercept: bool
    scaling: Floats

    @property
    def arity(self) -> int:
        return 1 + self.width - self.intercept

    @property
    def blocks(self) -> int:
        return len(self.levels)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def tunables(self) -> list[Tunable]:
        count = self.width * (self.width + 1) // 2 - 1
        bound = np.full(count, _BOUND)
        tunable = Tunable(
            name=self._covariance, role="size", start=np.zeros(count), lower=-bound, upper=bound
        )
        return [tunable] if count else []

    def rows(self, values: Floats) -> csr_array:
        codes = values[:, 0].astype(np.int64)
        seen = codes > UNSEEN
        positions = codes[seen, None] * self.width + np.arange(self.width)
        starts = np.r_[0, np.cumsum(seen)] * self.width
        entries = self._z(values[seen]).ravel()
        return csr_array((entries, positions.ravel(), starts), shape=(len(values), self.blocks * self.width))

    def root(self, theta: Theta) -> Floats:
        return expm(self._exponent(theta)) @ self.scaling

    def root_slope(self, theta: Theta, name: str, entry: int) -> Floats:
        if name != self._covariance or self.width == 1:
            raise KeyError(name)
        direction = _trace_free_basis(self.width)[entry]
        return expm_frechet(self._exponent(theta), direction, compute_expm=False) @ self.scaling

    def covariance(self, theta: Theta) -> Floats:
        """(RᵀR)⁻¹: the prior covariance of one level's coefficients, at a weight of 1."""
        factor = self._whitened(np.eye(self.width), theta)
        return factor @ factor.T

    def unseen_variance(self, values: Floats, theta: Theta) -> Floats:
        """zᵀ(RᵀR)⁻¹z."""
        variances = np.sum(self._whitened(self._z(values), theta) ** 2, axis=1)
        return np.where(values[:, 0] > UNSEEN, 0.0, variances)

    def unseen_covariance(self, values: Floats, theta: Theta) -> Floats:
        """(n, n), with `unseen_variance` on its diagonal: rows that share a new level share its effect."""
        codes = values[:, 0]
        factor = self._whitened(self._z(values), theta) * (codes <= UNSEEN)[:, None]
        return (factor @ factor.T) * (codes[:, None] == codes)

    def _whitened(self, z: Floats, theta: Theta) -> Floats:
        """zR⁻¹ for rows z, with R's two factors inverted apart, since S alone may be badly scaled."""
        return np.linalg.solve(self.scaling.T, z.T).T @ expm(-self._exponent(theta))

    @property
    def _covariance(self) -> str:
        return f"{self.name} covariance"

    def _z(self, values: Floats) -> Floats:
        slopes = values[:, 1:]
        return np.column_stack([np.ones(len(values)), slopes]) if self.intercept else slopes

    def _exponent(self, theta: Theta) -> Floats:
        if self.width == 1:
            return np.zeros((1, 1))
        return np.tensordot(theta[self._covariance], _trace_free_basis(self.width), axes=1)


def _trace_free_basis(width: int) -> Floats:
    """(width·(width + 1)/2 − 1, width, width): the diagonal matrices, then one for each pair of columns."""
    basis = [np.diag(contrast) for contrast in helmert(width)]
    for row, column in combinations(range(width), 2):
        pair = np.zeros((width, width))
        pair[row, column] = pair[column, row] = np.sqrt(0.5)
        basis.append(pair)
    return np.array(basis)

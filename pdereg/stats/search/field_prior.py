"""The prior of the coefficients of an unknown that varies, and the variances that the data choose for it.

Near any point, minus the log-likelihood of one component's coefficients u is about ½uᵀ(hG)u − bᵀu. G is the Gram
matrix of the functions at the data, and h the information on a change of unit size. With the prior variances σ²s,
for the spectrum s, u can be integrated out. Nothing here is collective.
"""

from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows

_VARIANCES = np.geomspace(1e-4, 30.0, 120)


@dataclass(eq=False)
class FieldPrior:
    """That of the components which share one variance.

    Attributes:
        entries: (components, functions) where their coefficients stand in the search's vector.
        basis: (functions, functions) V, with VᵀGV = diag(`seen`) and VVᵀ = diag(s).
        information, variance: h and σ². A variance of 0 holds the coefficients at 0.
    """

    entries: Integers
    basis: Floats
    seen: Floats
    spectrum: Floats
    information: float = 0.0
    variance: float = 0.0
    _stride: float = float(np.log(5))
    _last_move: float = 0.0

    @classmethod
    def of(cls, rows: Rows, entries: Integers, spectrum: Floats, gram: Floats) -> "FieldPrior":
        """Collective."""
        roots = np.sqrt(spectrum)
        seen, vectors = rows.eigh(roots[:, None] * gram * roots)
        return cls(entries, roots[:, None] * vectors, np.maximum(seen, 0.0), spectrum)

    def pull(self, point: Floats) -> Floats:
        """The gradient (components, functions) of minus the log prior."""
        return (
            point[self.entries] / (self.variance * self.spectrum)
            if self.variance
            else np.zeros(self.entries.shape)
        )

    @property
    def precision(self) -> Floats:
        """(functions, functions) that of one component's posterior. Without a variance it is as good as infinite."""
        inverse = self.basis.T / self.spectrum
        return inverse.T * (self.information * self.seen + 1 / (self.variance or 1e-30)) @ inverse

    def draw(self, normals: Floats, of_posterior: bool = True) -> Floats:
        """Coefficients (components, functions) around 0, from as many `normals`; or from a prior of variance 1."""
        return (normals * (np.sqrt(self._posterior) if of_posterior else 1.0)) @ self.basis.T

    def mean_square(self, coefficients: Floats) -> float:
        """Over the data, summed over the components."""
        return float(np.sum(self._whitened(coefficients) ** 2 * self.seen))

    @property
    def edf(self) -> float:
        return float(len(self.entries) * np.sum(self.information * self.seen * self._posterior))

    def best_variance(self, point: Floats, gradient: Floats) -> tuple[float, float]:
        """That of the greatest marginal likelihood, and the log-likelihood that it gains over 0."""
        curvatures = self.information * self.seen
        loads = curvatures * self._whitened(point[self.entries]) - gradient[self.entries] @ self.basis
        gains = np.sum(loads**2, axis=0) / (curvatures + 1 / _VARIANCES[:, None])
        gains = (gains - len(self.entries) * np.log1p(curvatures * _VARIANCES[:, None])).sum(axis=1) / 2
        return float(_VARIANCES[np.argmax(gains)]), float(gains.max())

    def move_towards(self, variance: float) -> None:
        """By a limited factor, which shrinks whenever the way turns."""
        move = float(np.log(variance / self.variance))
        if move * self._last_move < 0:
            self._stride = min(self._stride, abs(self._last_move)) / 2
        self._last_move = float(np.clip(move, -self._stride, self._stride))
        self.variance *= float(np.exp(self._last_move))

    @property
    def _posterior(self) -> Floats:
        return self.variance / (1 + self.information * self.seen * self.variance)

    def _whitened(self, coefficients: Floats) -> Floats:
        return (coefficients / self.spectrum) @ self.basis

"""Exact sums, from the whole hat matrix."""

from collections.abc import Iterator

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import EXACT_TOLERANCE
from pdereg.stats.design import orthonormal
from pdereg.stats.regression import Regression, batches
from pdereg.stats.traces.spectrum import Spectrum
from pdereg.stats.traces.strategy import SpectralSum, Traces, Wanted


class DenseTraces(Traces):
    """It costs one solve for each row or each coefficient, whichever are fewer."""

    probe_count = 0
    reach = 1e5
    trust = 1e3
    most_share = np.inf
    sees_every_lam = True

    def vectors(self, regression: Regression) -> Floats:
        return _hat_range(regression)

    def trace(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        total = SpectralSum.zero(regression, wanted)
        total.add(regression, _hat_range(regression), wanted, tolerance=EXACT_TOLERANCE)
        return total

    def log_determinant(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        values, vectors = _diagonalise(regression)
        total = SpectralSum.zero(regression, wanted)
        total.add(regression, vectors[:, values > 1e-8], wanted, tolerance=EXACT_TOLERANCE, logarithmic=True)
        return total

    def spectra(
        self, regression: Regression, residual: Floats, penalty: float, unpenalised: int
    ) -> Iterator[Spectrum]:
        rows = regression.rows
        values, vectors = _diagonalise(regression)
        parts = rows.dot(vectors, residual)
        rest = rows.norms(residual - vectors @ parts) ** 2
        yield Spectrum(
            lam=regression.setting.lam,
            count=rows.count,
            unpenalised=unpenalised,
            penalty=penalty,
            trace=(values, np.ones_like(values)),
            residual=(np.append(values, 0.0), np.append(parts**2, rest)),
        )

    def leverages(self, regression: Regression) -> Floats:
        values, vectors = _diagonalise(regression)
        return vectors**2 @ values + np.sum(regression.unpenalised**2, axis=1)

    def next_centre(self, lam: float, best: float, trust: float) -> float:
        return best


def _hat_range(regression: Regression) -> Floats:
    """Orthonormal columns (n, min(n, N)) that span the range of Ŝ."""
    rows = regression.rows
    coefficients = regression.smoother.coefficients
    if rows.count <= coefficients.count:
        return rows.identity(np.arange(rows.count))
    psi = regression.smoother.observer @ coefficients.identity(np.arange(coefficients.count))
    return orthonormal(rows, regression.root_weights * np.hstack([psi, regression.design.centred]))


def _diagonalise(regression: Regression) -> tuple[Floats, Floats]:
    """The eigenvalues (k,) of Ŝ in its range, and this rank's rows (n, k) of the eigenvectors."""
    rows = regression.rows
    span = _hat_range(regression)
    image = np.empty_like(span)
    for batch in batches(regression.smoother, span.shape[1]):
        image[:, batch] = regression.hat(span[:, batch], EXACT_TOLERANCE)[0]
    if rows.count <= regression.smoother.coefficients.count:
        values, vectors = rows.eigh(rows.gather(image))
        return values, vectors[rows.indices]
    values, vectors = rows.eigh(rows.dot(span, image))
    return values, span @ vectors

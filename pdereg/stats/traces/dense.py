"""Exact sums, from the whole hat matrix or from its diagonal."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dsytrd
from scipy.sparse import csr_array, hstack

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.base.parallel import from_root, total
from pdereg.smoother import EXACT_TOLERANCE, TOLERANCE, Smoother
from pdereg.stats.regression import Regression, batches
from pdereg.stats.span import orthonormal
from pdereg.stats.traces.spectrum import Spectrum
from pdereg.stats.traces.strategy import SpectralSum, Traces, Wanted
from pdereg.stats.variances import hat_diagonals


class DenseTraces(Traces):
    """It costs a solve for each site or each coefficient, whichever are fewer, or else a selected inverse."""

    probe_count = 0
    reach = 1e5
    trust = 1e3
    most_share = np.inf
    sees_every_lam = True

    def vectors(self, regression: Regression) -> Floats:
        return _columns(_hat_range(regression))

    def trace(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        found = SpectralSum.zero(regression, wanted)
        has_slopes = wanted is not None
        diagonals = None
        if not (
            wanted or (has_slopes and regression.smoother.observation.curved)
        ):  # those slopes need the fits
            diagonals = hat_diagonals(regression, squared=has_slopes, solves=hat_rank(regression.smoother))
        if diagonals is None:
            found.add(regression, self.vectors(regression), wanted, tolerance=EXACT_TOLERANCE)
            return found
        found.value = max(regression.rows.sum(diagonals[:, 0]) - regression.unpenalised.size, 0.0)
        if has_slopes:
            found.by_weight = diagonals[:, 0] - diagonals[:, 1]
            found.gradient[0] = -regression.rows.sum(found.by_weight)
        return found

    def log_determinant(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        span, hat = _in_range(regression)
        values, vectors = regression.rows.eigh(hat)
        found = SpectralSum.zero(regression, wanted)
        found.add(
            regression, span @ vectors[:, values > 1e-8], wanted, tolerance=EXACT_TOLERANCE, logarithmic=True
        )
        return found

    def spectra(
        self, regression: Regression, residual: Floats, penalty: float, unpenalised: int
    ) -> Iterator[Spectrum]:
        rows = regression.rows
        span, hat = _in_range(regression)
        inside = rows.dot(span, residual)
        rest = rows.norms(residual - span @ inside) ** 2
        values, parts = from_root(rows.comm, lambda: _spectral_parts(hat, inside))
        yield Spectrum(
            lam=regression.setting.lam,
            count=rows.count,
            unpenalised=unpenalised,
            penalty=penalty,
            trace=(values, np.ones_like(values)),
            residual=(np.append(values, 0.0), np.append(parts**2, rest)),
        )

    def leverages(self, regression: Regression) -> Floats:
        diagonals = hat_diagonals(regression, squared=False, solves=hat_rank(regression.smoother))
        if diagonals is not None:
            return diagonals[:, 0]
        leverages = regression.unpenalised.leverages()
        span = self.vectors(regression)
        for batch in batches(regression.smoother, span.shape[1]):
            leverages += np.sum(span[:, batch] * regression.hat(span[:, batch], EXACT_TOLERANCE)[0], axis=1)
        return leverages

    def next_centre(self, lam: float, best: float, trust: float) -> float:
        return best


def hat_rank(smoother: Smoother) -> int:
    """The most directions that the smoother's range has. Collective."""
    return min(_site_count(smoother), smoother.coefficients.count)


def _site_count(smoother: Smoother) -> int:
    return int(smoother.rows.max(smoother.observation.sites.astype(float))) + 1


def _columns(span: Floats | csr_array) -> Floats:
    return span if isinstance(span, np.ndarray) else span.toarray()


def _hat_range(regression: Regression) -> Floats | csr_array:
    """Orthonormal columns (n, k) that span the range of Ŝ.

    Unless the coefficients are fewer, they are sparse: one for each site, then what the covariates do within sites.
    """
    rows = regression.rows
    smoother = regression.smoother
    coefficients = smoother.coefficients
    covariates = regression.root_weights * regression.design.centred
    if _site_count(smoother) > coefficients.count:
        psi = smoother.observation @ coefficients.identity(np.arange(coefficients.count))
        return orthonormal(rows, np.hstack([regression.root_weights * psi, covariates]))
    site_weights = _site_weights(regression)
    shares = np.sqrt(regression.setting.weights / site_weights[smoother.observation.sites])
    by_site = csr_array(
        (shares, smoother.observation.sites, np.arange(rows.size + 1)), (rows.size, len(site_weights))
    )
    within = covariates
    for _ in range(2):
        within = within - by_site @ rows.dot(by_site, within)
    varying = rows.norms(within) > 1e-10 * rows.norms(covariates)
    if not varying.any():
        return by_site
    return csr_array(hstack([by_site, csr_array(orthonormal(rows, within[:, varying]))], format="csr"))


def _site_weights(regression: Regression) -> Floats:
    smoother = regression.smoother
    own = np.bincount(smoother.observation.sites, regression.setting.weights, _site_count(smoother))
    return total(regression.rows.comm, own)


def _site_covariance(regression: Regression) -> Floats | None:
    """The solver's, if one solve, whose residual is known, vouches for all its columns."""
    smoother, rows, roots = regression.smoother, regression.rows, regression.root_weights
    covariance = smoother.solver.site_covariance(regression.setting)
    if covariance is None:
        return None
    sites = smoother.observation.sites
    probe = noise.signs(0, "check", rows.indices, np.arange(1))
    solved = smoother.smooth(regression.setting, probe / roots, tolerance=EXACT_TOLERANCE).fitted
    by_site = total(rows.comm, np.bincount(sites, (roots * probe)[:, 0], len(covariance)))
    misses = roots * (solved - (covariance @ by_site)[sites, None])
    return covariance if rows.norms(misses)[0] < TOLERANCE else None


def _spectral_parts(symmetric: Floats, vector: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues (k,), and the parts of a `vector` (k, 1) along their eigenvectors, up to signs.

    With the vector as a border, the tridiagonal form has it as its first axis, so no eigenvector is turned back.
    """
    bordered = np.zeros((len(vector) + 1,) * 2, order="F")
    bordered[1:, :1], bordered[1:, 1:] = vector, symmetric
    _, diagonal, beside, _, _ = dsytrd(bordered, lower=True, lwork=32 * len(bordered), overwrite_a=True)
    values, vectors = eigh_tridiagonal(diagonal[1:], beside[1:])
    return values, beside[0] * vectors[0]


def _in_range(regression: Regression) -> tuple[Floats | csr_array, Floats]:
    """This rank's rows (n, k) of a basis of Ŝ's range, and Ŝ (k, k) in that basis."""
    rows = regression.rows
    span = _hat_range(regression)
    covariance = None
    if isinstance(span, csr_array):
        covariance = _site_covariance(regression)
    if covariance is None:
        columns = _columns(span)
        image = np.empty_like(columns)
        for batch in batches(regression.smoother, span.shape[1]):
            image[:, batch] = regression.hat(columns[:, batch], EXACT_TOLERANCE)[0]
        hat = rows.dot(span, image)
    else:
        # Ŝ is √W(ΨB⁻¹Ψᵀ + RI⁻¹Rᵀ)√W, with R what the field leaves of the covariates, less the unpenalised part.
        rough = rows.dot(span, regression.root_weights * regression.rough)
        unpenalised = regression.unpenalised.coordinates(span).T
        hat = (
            np.hstack([rough @ regression.inverse_information, -unpenalised])
            @ np.hstack([rough, unpenalised]).T
        )
        roots = np.sqrt(_site_weights(regression))
        hat[: len(roots), : len(roots)] += roots[:, None] * covariance * roots
    return span, hat

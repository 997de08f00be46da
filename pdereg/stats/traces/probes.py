"""Estimated sums, from random signs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, SLOPE_TOLERANCE
from pdereg.stats.deviations import deviations
from pdereg.stats.regression import Regression, batches
from pdereg.stats.traces.spectrum import LanczosSpectrum, Rule, Spectrum
from pdereg.stats.traces.strategy import SpectralSum, Traces, Wanted

_LADDER = 6  # nodes of the quadrature over λ for the log-determinant
_LEVERAGE_DRAWS = 64
_MOST_RELAXED = 30.0  # times the first step's tolerance


class ProbeTraces(Traces):
    """It costs one solve for each probe, and the same probes serve every λ and θ."""

    reach = 300.0
    trust = 20.0
    most_share = 0.9  # nearer to interpolation, the probes' noise swamps n − edf and multigrid is slow
    sees_every_lam = False

    def __init__(self, probe_count: int, seed: int) -> None:
        self.probe_count = probe_count
        self._seed = seed

    def vectors(self, regression: Regression) -> Floats:
        return self._probes(regression)

    def trace(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        total = SpectralSum.zero(regression, wanted)
        tolerance = regression.guiding_tolerance if wanted is None else SLOPE_TOLERANCE
        total.add(regression, self._probes(regression), wanted, tolerance=tolerance)
        return total

    def log_determinant(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        # −Σ log(1 − σ) = ∫ Σσ(μ) dlog μ over μ > λ. In the wavenumber k = (λ/μ)^¼ that is nearly a polynomial.
        nodes, weights = np.polynomial.legendre.leggauss(_LADDER)
        probes = self._probes(regression)
        total = SpectralSum.zero(regression, wanted)
        for wavenumber, weight in zip((1 - nodes) / 2, weights / 2, strict=True):
            setting = replace(regression.setting, lam=regression.setting.lam / wavenumber**4)
            rung = Regression(regression.smoother, regression.design, setting, tolerance=PROBE_TOLERANCE)
            total.add(rung, probes, wanted, tolerance=PROBE_TOLERANCE, share=4 * weight / wavenumber)
        return total

    def spectra(
        self, regression: Regression, residual: Floats, penalty: float, unpenalised: int
    ) -> Iterator[Spectrum]:
        starts = regression.penalised(np.hstack([residual, self._probes(regression)]))

        def spectrum_of(rules: Sequence[Rule], earlier: Spectrum | None) -> Spectrum:
            nodes, weights = zip(*rules[1:], strict=True)
            return LanczosSpectrum(
                lam=regression.setting.lam,
                count=regression.rows.count,
                unpenalised=unpenalised,
                penalty=penalty,
                trace=(np.concatenate(nodes), np.concatenate(weights)),
                residual=rules[0],
                earlier=earlier,
                most_share=self.most_share,
            )

        for pairs in _lanczos(regression, starts):
            rough, fine = zip(*pairs, strict=True)
            yield spectrum_of(fine, spectrum_of(rough, None))

    def leverages(self, regression: Regression) -> Floats:
        # A Bayesian draw at the data has variance h, and its difference from the noise has 1 − h.
        inside, outside = np.zeros((2, regression.rows.size))
        for errors, fitted in deviations(regression, _LEVERAGE_DRAWS, self._seed, bayesian=True):
            drawn = regression.root_weights * fitted.fitted
            inside += np.sum(drawn**2, axis=1)
            outside += np.sum((errors - drawn) ** 2, axis=1)
        return inside / (inside + outside)

    def next_centre(self, lam: float, best: float, trust: float) -> float:
        # Solves get slower as λ falls, so go down in steps that cannot overshoot by much.
        return float(np.clip(best, lam / (2 * trust), lam * 100))

    def _probes(self, regression: Regression) -> Floats:
        """Random signs (n, p), scaled so that E[Σ vvᵀ] = I."""
        signs = noise.signs(self._seed, "trace", regression.rows.indices, np.arange(self.probe_count))
        return signs / self.probe_count**0.5


def _lanczos(regression: Regression, starts: Floats) -> Iterator[list[tuple[Rule, Rule]]]:
    """After each step, two rules for vᵀφ(Ŝ)v for every column v of `starts`. The second is the better."""
    rows = regression.rows
    sizes = rows.norms(starts)
    current = starts / np.where(sizes > 0, sizes, 1.0)
    previous = np.zeros_like(starts)
    diagonals = []
    couplings = [np.zeros_like(sizes)]
    tolerance = regression.guiding_tolerance
    roughest = _MOST_RELAXED * tolerance
    while True:
        following = -couplings[-1] * previous
        for batch in batches(regression.smoother, starts.shape[1]):
            following[:, batch] += regression.hat(current[:, batch], tolerance)[0]
        diagonals.append(rows.sum(following * current))
        following -= diagonals[-1] * current
        norms = rows.norms(following)
        couplings.append(np.where(norms > 1e-12, norms, 0.0))
        yield list(map(_rules, sizes, np.transpose(diagonals), np.transpose(couplings[1:])))
        # An error reaches the rules only through the couplings before it, so later solves may be rougher.
        tolerance /= np.clip(2 * norms.max(), tolerance / roughest, 1.0)
        previous = current
        current = following / np.where(norms > 1e-12, norms, np.inf)


def _rules(size: float, diagonal: Floats, couplings: Floats) -> tuple[Rule, Rule]:
    """Gauss's rule and Radau's, whose further node at σ = 0 costs no solve. The edf lies between theirs."""

    def rule(diagonal: Floats) -> Rule:
        nodes, vectors = eigh_tridiagonal(diagonal, couplings[: len(diagonal) - 1])
        return nodes, (size * vectors[0]) ** 2

    needed = 0.0  # the next diagonal entry that would make the matrix singular
    for entry, coupling in zip(diagonal, couplings, strict=True):
        if (
            entry - needed <= coupling**2
        ):  # Gauss's rule has found σ = 0 by itself, so judge it by the step before
            return rule(diagonal[: max(len(diagonal) - 1, 1)]), rule(diagonal)
        needed = coupling**2 / (entry - needed)
    return rule(diagonal), rule(np.append(diagonal, needed))

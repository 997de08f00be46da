"""GCV and REML at every λ, from solves at one.

If σ is an eigenvalue of the hat matrix at λ₀, it becomes σ/d at λ = tλ₀, with d = σ + t(1 − σ), and the
residual along its eigenvector is multiplied by t/d. Small problems are diagonalised. Large ones use Lanczos
quadrature, from the residual and from random probes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pdereg.base.arrays import Floats
from pdereg.smoother import Setting, Solution
from pdereg.stats.design import orthonormal
from pdereg.stats.problem import State
from pdereg.stats.regression import Regression, batches

EXACT_TOLERANCE = 1e-10
PROBE_TOLERANCE = 1e-5  # for random vectors, whose own noise is far larger


def gcv_score(count: int, deviance: Floats | float, edf: Floats | float) -> Floats:
    """n·deviance/(n − edf)², kept finite at interpolation."""
    return count * deviance / np.maximum(count - edf, 1e-9) ** 2


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Quadrature rules (nodes, weights) in σ for the trace and for the squared residual, at λ₀ = `lam`.

    The methods take λ as a number or an array. They are not collective.
    """

    lam: float
    count: int
    unpenalised: int
    penalty: float
    trace: tuple[Floats, Floats]
    residual: tuple[Floats, Floats]

    def _terms(self, lam: Floats | float, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats, Floats]:
        ratio, sigma = np.asarray(lam)[..., None] / self.lam, np.clip(rule[0], 0.0, 1.0)
        return ratio, sigma, sigma + ratio * (1 - sigma)

    def edf(self, lam: Floats | float) -> Floats:
        _, sigma, divisor = self._terms(lam, self.trace)
        return self.unpenalised + (sigma / divisor) @ self.trace[1]

    def gcv(self, lam: Floats | float) -> Floats:
        ratio, _, divisor = self._terms(lam, self.residual)
        return gcv_score(self.count, (ratio / divisor) ** 2 @ self.residual[1], self.edf(lam))

    def reml(self, lam: Floats | float) -> Floats:
        """(n − m)·log(RSS + λ·penalty) − Σ log(1 − σ), up to a constant."""
        ratio, sigma, divisor = self._terms(lam, self.residual)
        moved = ((ratio - 1) ** 2 * sigma / divisor) @ self.residual[1]
        objective = self.residual[1].sum() + ratio[..., 0] * self.penalty - moved
        ratio, _, divisor = self._terms(lam, self.trace)
        fit = (self.count - self.unpenalised) * np.log(np.where(objective > 0, objective, np.inf))
        return fit + np.log(divisor / ratio) @ self.trace[1]


def hat_range(regression: Regression) -> Floats:
    """Orthonormal columns (n, min(n, N)) that span the range of Ŝ. Collective."""
    rows, smoother = regression.rows, regression.smoother
    if rows.count <= smoother.coefficients.count:
        return rows.identity(np.arange(rows.count))
    basis = smoother.observer @ smoother.coefficients.identity(np.arange(smoother.coefficients.count))
    return orthonormal(rows, regression.root_weights * np.hstack([basis, regression.design.centred]))


def diagonalise(regression: Regression) -> tuple[Floats, Floats]:
    """The eigenvalues (k,) of Ŝ in its range, and this rank's rows (n, k) of the eigenvectors. Collective."""
    rows, basis = regression.rows, hat_range(regression)
    image = np.empty_like(basis)
    for batch in batches(regression.smoother, basis.shape[1]):
        image[:, batch] = regression.hat(basis[:, batch], EXACT_TOLERANCE)[0]
    if rows.count <= regression.smoother.coefficients.count:
        values, vectors = rows.eigh(rows.gather(image))
        return values, vectors[rows.indices]
    values, vectors = rows.eigh(rows.dot(basis, image))
    return values, basis @ vectors


def unreachable_misfit(state: State) -> tuple[Setting, Solution] | None:
    """The fit at an enormous λ, if a forcing may be beyond every field (no outflow for a net source).

    That misfit adds a constant to the penalty. It moves no fit, so the likelihood must leave it out.
    """
    smoother, setting = state.problem.smoother, state.last.setting
    if not (smoother.free.shape[1] and smoother.forced):
        return None
    limit = Setting(
        setting.weights, 1e9 * smoother.lam_for(setting.weights, setting.theta, 1.0), setting.theta
    )
    return limit, smoother.smooth(limit, np.zeros((smoother.rows.size, 1)), affine=True)


def spectra(state: State, criterion: str) -> Iterator[Spectrum]:
    """The exact spectrum once, or ever better ones, one for each Lanczos step. Collective."""
    problem, rows = state.problem, state.problem.rows
    penalty = state.penalty
    if criterion == "reml" and (found := unreachable_misfit(state)):
        penalty -= problem.smoother.penalty(found[0], found[1], found[1])[0] * state.lam / found[0].lam
    regression, residual = state.regression, state.pearson[:, None]
    common = (state.lam, rows.count, problem.unpenalised, penalty)
    if problem.is_exact:
        values, vectors = diagonalise(regression)
        parts = rows.dot(vectors, residual)
        rest = rows.norms(residual - vectors @ parts) ** 2
        yield Spectrum(
            *common, (values, np.ones_like(values)), (np.append(values, 0.0), np.append(parts**2, rest))
        )
        return
    for first, *others in _lanczos(regression, regression.penalised(np.hstack([residual, problem.probes()]))):
        nodes, weights = zip(*others, strict=True)
        yield Spectrum(*common, (np.concatenate(nodes), np.concatenate(weights)), first)


def _lanczos(regression: Regression, starts: Floats) -> Iterator[list[tuple[Floats, Floats]]]:
    """After each step, the Gauss rule for vᵀφ(Ŝ)v for every column v of `starts`."""
    rows = regression.rows
    sizes = rows.norms(starts)
    current, previous = starts / np.where(sizes > 0, sizes, 1.0), np.zeros_like(starts)
    diagonals, couplings = [], [np.zeros_like(sizes)]
    while True:
        following = -couplings[-1] * previous
        for batch in batches(regression.smoother, starts.shape[1]):
            following[:, batch] += regression.hat(current[:, batch], PROBE_TOLERANCE)[0]
        diagonals.append(rows.sum(following * current))
        following -= diagonals[-1] * current
        rules = []
        for size, diagonal, coupling in zip(
            sizes, np.transpose(diagonals), np.transpose(couplings), strict=True
        ):
            nodes, vectors = eigh_tridiagonal(diagonal, coupling[1:])
            rules.append((nodes, (size * vectors[0]) ** 2))
        yield rules
        norms = rows.norms(following)
        couplings.append(np.where(norms > 1e-12, norms, 0.0))
        previous, current = current, following / np.where(norms > 1e-12, norms, np.inf)

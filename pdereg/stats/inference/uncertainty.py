"""Variances and predictive intervals of a fit, in units of its scale φ and given λ and the PDE.

With B = H + λP (covariates included), the Bayesian covariance of the coefficients is B⁻¹, which allows for
the smoothing bias. The sampling covariance is B⁻¹HB⁻¹.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows
from pdereg.smoother import SparseObserver
from pdereg.stats.families.family import Family
from pdereg.stats.regression import LinearFit, Regression, batches
from pdereg.stats.variances import of_covariates, selected_variances


@dataclass(frozen=True, eq=False)
class Targets:
    """The quantities xᵀβ + (Ψf) at new rows: the basis there, and x in the design's coordinates (p, q)."""

    rows: Rows
    observer: SparseObserver
    covariates: Floats

    def of(self, estimate: LinearFit) -> Floats:
        return self.observer @ estimate.fields.f + self.covariates @ estimate.gamma


def exact_solves(regression: Regression, targets: Targets, bayesian: bool) -> int:
    """How many right-hand sides `variances` needs."""
    return min(targets.rows.count, (regression.smoother.coefficients if bayesian else regression.rows).count)


def covariance_columns(
    regression: Regression, targets: Targets, bayesian: bool
) -> Iterator[tuple[Integers, Floats]]:
    """The targets' covariance, a few columns (p, k) at a time, with their numbers. Collective."""
    smoother = regression.smoother
    rows = regression.rows
    gap = targets.covariates - targets.observer @ regression.smoothed.f
    for batch in batches(smoother, targets.rows.count, targets.rows.count):
        chosen = targets.rows.identity(batch)
        load = targets.observer.transposed(chosen)
        response = smoother.smooth(
            regression.setting, np.zeros((rows.size, len(batch))), load=(load, 0 * load)
        )
        gamma = regression.inverse_information @ targets.rows.dot(gap, chosen)
        if bayesian:
            yield batch, targets.observer @ response.f + gap @ gamma
        else:
            yield batch, targets.of(regression.fit(response.fitted + regression.rough @ gamma))


def variances_without_solves(regression: Regression, targets: Targets, bayesian: bool) -> Floats | None:
    """The same as `variances`, if the selected inverse can give them and is quicker. Collective."""
    solves = exact_solves(regression, targets, bayesian)
    found = selected_variances(
        regression, targets.observer, targets.covariates, sampling=not bayesian, solves=solves
    )
    return None if found is None else np.maximum(found[:, 0 if bayesian else 1], 0.0)


def variances(regression: Regression, targets: Targets, bayesian: bool) -> Floats:
    """The exact variance (p,) of each target, by the fewest solves. Collective."""
    smoother = regression.smoother
    rows = regression.rows
    result = np.zeros(targets.rows.size)
    if exact_solves(regression, targets, bayesian) == targets.rows.count:
        for batch, columns in covariance_columns(regression, targets, bayesian):
            result += np.sum(columns * targets.rows.identity(batch), axis=1)
    elif bayesian:
        for batch in batches(smoother, smoother.coefficients.count, targets.rows.count):
            load = smoother.coefficients.identity(batch)
            response = smoother.smooth(
                regression.setting, np.zeros((rows.size, len(batch))), load=(load, 0 * load)
            )
            result += np.sum((targets.observer @ response.f) * (targets.observer @ load), axis=1)
        result += of_covariates(regression, targets.observer, targets.covariates)
    else:
        for batch in batches(smoother, rows.count, targets.rows.count):
            result += np.sum(
                targets.of(regression.fit(rows.identity(batch) / regression.root_weights)) ** 2, axis=1
            )
    return np.maximum(result, 0.0)


def predictive_interval(
    family: Family, eta: Floats, errors: Floats, *, scale: Floats, trials: Floats, level: float
) -> Floats:
    """Bounds (p, 2) on a new observation whose η is normal with standard deviation `errors`. Not collective."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    if family.is_linear:
        return eta[:, None] + np.outer(np.sqrt(errors**2 + scale), ndtri(tails))
    ends = np.full((len(eta), 2), np.nan)
    known = np.flatnonzero(np.isfinite(eta + errors))
    for part in np.array_split(known, 1 + len(known) // 20_000):
        for side, tail in enumerate(tails):
            ends[part, side] = _quantile(
                family, eta[part], errors[part], scale=scale[part], trials=trials[part], probability=tail
            )
    return ends


def _quantile(
    family: Family, eta: Floats, errors: Floats, *, scale: Floats, trials: Floats, probability: float
) -> Floats:
    """Bisect the distribution function of the mixture over η."""
    nodes = np.linspace(-4, 4, 33)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    means = np.minimum(
        family.mean(eta[:, None] + errors[:, None] * nodes), 1e15 if family.discrete else 1e100
    )
    mixture = family.distribution(means, scale[:, None], trials[:, None])
    if family.is_robust:  # it may have no variance, and any sign
        ends = mixture.ppf(probability)
        lower, upper = ends.min(axis=1), ends.max(axis=1)
        for _ in range(24):
            middle = (lower + upper) / 2
            enough = mixture.cdf(middle[:, None]) @ weights >= probability
            lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
        return upper
    # Chebyshev's inequality brackets the quantile; SciPy's own quantiles fail for large counts.
    upper = (mixture.mean() + mixture.std() / np.sqrt(1 - probability)).max(axis=1)
    lower = 1e-300 * upper
    if family.discrete:
        lower, upper = np.full(len(eta), -1.0), np.ceil(upper)
    for _ in range(64):
        if (upper - lower <= (1 if family.discrete else 1e-7 * upper)).all():
            break
        middle = (
            np.ceil((lower + upper) / 2)
            if family.discrete
            else np.sqrt(np.maximum(lower, 1e-300)) * np.sqrt(upper)
        )
        enough = mixture.cdf(middle[:, None]) @ weights >= probability
        lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
    return upper

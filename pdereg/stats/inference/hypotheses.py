"""Tests and confidence intervals for β, given λ and the PDE.

Everything is scaled by √W. With Λ = I − S for the smoother without covariates, the fit already holds ΛX and
Λz, so only Speckman's variance and the eigen-sign-flip test need further solves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pdereg.base import html, noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError, warn
from pdereg.base.rows import Rows
from pdereg.smoother import EXACT_TOLERANCE
from pdereg.stats.problem import State
from pdereg.stats.regression import batches
from pdereg.stats.span import Span, orthonormal, scaled_rows

VARIANCE_METHODS = ("robust", "wald", "bayesian", "sandwich", "speckman")
FLIP_METHODS = ("sign-flip", "eigen-sign-flip")
MOST_EIGEN_ROWS = 4000
MOST_EIGEN_WORK = 1e8  # rows times coefficients


@dataclass(frozen=True, eq=False)
class BetaTest:
    """Two-sided tests of k coefficients or contrasts, one at a time and all together.

    Attributes:
        estimates, null, pvalues: (k,).
        intervals: (k, 2), at confidence `level`.
        standard_errors: (k,), or None for the flip tests.
        joint_pvalue: For the hypothesis that all k have their null values.
        freedoms: (k,) the degrees of freedom of Student's t, for the robust test; otherwise None.
    """

    method: str
    names: list[str]
    estimates: Floats
    standard_errors: Floats | None
    pvalues: Floats
    intervals: Floats
    joint_pvalue: float
    level: float
    null: Floats
    freedoms: Floats | None = None

    def __str__(self) -> str:
        width = max(map(len, self.names), default=0) + 2
        return "\n".join(
            name.ljust(width) + "".join(cell.rjust(11) for cell in cells) for name, *cells in table_of(self)
        )

    def _repr_html_(self) -> str:
        joint = html.note(f"All together: p = {self.joint_pvalue:.4g}")
        return html.block(f"{self.method.capitalize()} test", html.table(table_of(self)), joint)


def table_of(test: BetaTest) -> list[list[str]]:
    """The headings, and a row for each coefficient."""
    tail = (1 - test.level) / 2
    letter = "z" if test.freedoms is None else "t"
    columns = {"coef": test.estimates}
    if test.standard_errors is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns |= {
                "std err": test.standard_errors,
                letter: (test.estimates - test.null) / test.standard_errors,
            }
    columns[f"P>|{letter}|" if letter in columns else "p"] = test.pvalues
    columns |= {f"[{tail:.3g}": test.intervals[:, 0], f"{1 - tail:.3g}]": test.intervals[:, 1]}
    rows = [
        [name, *(f"{values[row]:.4g}" for values in columns.values())] for row, name in enumerate(test.names)
    ]
    return [["", *columns], *rows]


def normal_test(
    method: str,
    names: list[str],
    estimates: Floats,
    covariance: Floats,
    freedoms: Floats | None = None,
    *,
    null: Floats,
    level: float,
) -> BetaTest:
    """Tests from normal quantiles, and the joint one from χ²; with degrees of `freedoms` (k,), from t and F."""
    errors = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    scores = (estimates - null) / errors
    correlation = covariance / errors / errors[:, None]
    with np.errstate(over="ignore"):
        distance = scores @ np.linalg.pinv(correlation, hermitian=True) @ scores
    rank = np.linalg.matrix_rank(correlation, hermitian=True)
    if freedoms is None:
        joint = special.chdtrc(rank, distance)
        tails, reach = special.ndtr(-np.abs(scores)), special.ndtri((1 + level) / 2)
    else:
        joint = special.fdtrc(max(rank, 1), 1 / np.mean(1 / freedoms), distance / max(rank, 1))
        tails, reach = special.stdtr(freedoms, -np.abs(scores)), special.stdtrit(freedoms, (1 + level) / 2)
    intervals = estimates[:, None] + np.outer(errors * reach, [-1, 1])
    return BetaTest(
        method=method,
        names=names,
        estimates=estimates,
        standard_errors=errors,
        pvalues=2 * tails,
        intervals=intervals,
        joint_pvalue=float(joint),
        level=level,
        null=null,
        freedoms=freedoms,
    )


def estimate_and_covariance(
    state: State, method: str, scale: float, edf: float, of_levels: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """β and its covariance: "wald" (thesis, eq. 1.13), its "sandwich" form, "bayesian" or "speckman". Collective.

    Random effects u are drawn anew with the noise. `of_levels` gives the covariance of Aᵀu for loads A (N, q).
    """
    regression = state.regression
    rows = state.problem.rows
    to_beta = state.problem.design.to_beta
    gamma = state.estimate.gamma[:, 0]
    if method == "bayesian":  # φ(XᵀW(I − S)X)⁻¹ counts every penalised term as drawn from its prior
        return to_beta @ gamma, scale * to_beta @ regression.inverse_information @ to_beta.T
    residual = state.pearson
    rough = regression.root_weights * regression.rough
    if method != "wald" and rows.max(regression.unpenalised.leverages()) > 1 - 1e-9:
        warn(
            f"A row has a coefficient or an island to itself, so the {method} variance cannot see its noise."
        )
    if method == "speckman":
        bread = np.linalg.inv(rows.dot(rough, rough))
        gamma = gamma + bread @ rows.dot(rough, residual)
        smoothed = regression.smoother.smooth(regression.setting, regression.rough).fitted
        by_row = (rough - regression.root_weights * smoothed) @ bread
        influence = by_row * residual[:, None]
    elif method == "sandwich":
        by_row = rough @ regression.inverse_information
        influence = by_row * (np.sqrt(rows.count / (rows.count - edf)) * residual[:, None])
    else:
        by_row = rough @ regression.inverse_information
        influence = by_row * np.sqrt(scale)
    covariance = rows.dot(influence, influence)
    if len(gamma):
        covariance += of_levels(regression.smoother.observation.transposed(regression.root_weights * by_row))
    return to_beta @ gamma, to_beta @ covariance @ to_beta.T


def flip_test(
    state: State,
    method: str,
    which: Integers,
    *,
    null: Floats,
    level: float,
    flips: int,
    seed: int,
    partial: bool,
) -> BetaTest:
    """The sign-flip or eigen-sign-flip score test of the coefficients `which`. Collective.

    The other covariates join the smoother, so that the scores are free of them. If `partial`, Λx
    stands for x in the score, which takes most of the smoothing bias out of it.
    """
    scores = _Scores(state, method == "eigen-sign-flip", seed)
    estimates = np.empty(len(which))
    pvalues = np.empty(len(which))
    intervals = np.empty((len(which), 2))
    for row, index in enumerate(which):
        rows, covariate, residual, slope = scores.parts(np.array([index]))
        terms = (slope if partial else covariate) * np.hstack([residual, slope])
        sums = _flipped_sums(rows, terms, flips, seed)
        statistic = np.abs(sums[:, 0] - (null[row] - scores.beta[index]) * sums[:, 1])
        estimates[row] = scores.beta[index]
        pvalues[row] = np.mean(statistic >= statistic[0] * (1 - 1e-12))
        intervals[row] = scores.beta[index] + _invert(sums, level)
    joint = pvalues[0]
    if len(which) > 1:
        rows, covariates, residual, slopes = scores.parts(which)
        under_null = residual - slopes @ (null - scores.beta[which])[:, None]
        terms = (slopes if partial else covariates) * under_null
        # The scores' own second moments are the same under every flip, so they can standardise them.
        statistic = np.sum(_flipped_sums(rows, orthonormal(rows, terms), flips, seed) ** 2, axis=1)
        joint = np.mean(statistic >= statistic[0] * (1 - 1e-12))
    names = [state.problem.design.names[index] for index in which]
    return BetaTest(
        method=method,
        names=names,
        estimates=estimates,
        standard_errors=None,
        pvalues=pvalues,
        intervals=intervals,
        joint_pvalue=float(joint),
        level=level,
        null=null,
    )


def require_small(state: State) -> None:
    """Refuse an eigen-sign-flip test that would take too long."""
    count = state.problem.rows.count
    size = state.problem.smoother.coefficients.count
    if count > MOST_EIGEN_ROWS or count * size > MOST_EIGEN_WORK:
        raise InputError(
            f"The eigen-sign-flip test diagonalises an n×n matrix, and takes at most {MOST_EIGEN_ROWS:,} rows and "
            f"{MOST_EIGEN_WORK:.0e} rows times coefficients; this fit has {count:,} and {size:,}. "
            "Use method='sign-flip' or 'speckman'."
        )


class _Scores:
    """The factors of the score's terms, row by row or along the smoother's eigenvectors."""

    def __init__(self, state: State, rotate: bool, seed: int) -> None:
        regression = state.regression
        design = state.problem.design
        self._rows = state.problem.rows
        self._seed = seed
        root = regression.root_weights
        self.beta = design.to_beta @ state.estimate.gamma[:, 0]
        self._free = scaled_rows(root[:, 0], regression.smoother.free)
        self._residual = state.pearson[:, None]
        self._sizes = np.linalg.norm(design.triangle, axis=0)
        scaled = design.triangle / self._sizes
        self._x = root * design.centred @ scaled
        self._rough = root * regression.rough @ scaled
        self._smoother = None
        if rotate:
            self._smoother = np.empty((self._rows.size, self._rows.count))
            for batch in batches(regression.smoother, self._rows.count):
                unit = self._rows.identity(batch) / root
                fields = regression.smoother.smooth(regression.setting, unit, tolerance=EXACT_TOLERANCE)
                self._smoother[:, batch] = root * fields.fitted

    def parts(self, tested: Integers) -> tuple[Rows, Floats, Floats, Floats]:
        """x (·, k), r (·, 1) and s (·, k): at β₀ the terms of the score are x∘(r − s(β₀ − β̂))."""
        rows = self._rows
        others = np.setdiff1d(np.arange(len(self.beta)), tested)
        x = Span(rows, self._free, self._x[:, others]).without(self._x[:, tested])
        rough = self._rough[:, others]
        gain = rough @ np.linalg.inv(rows.dot(self._x[:, others], rough))
        explained = gain @ rows.dot(self._x[:, others], self._rough[:, tested])
        slopes = (self._rough[:, tested] - explained) * self._sizes[tested]
        if self._smoother is None:
            return rows, x, self._residual, slopes
        values, vectors = rows.eigh(rows.gather(self._smoother + gain @ rows.gather(rough).T))
        # Where n > N or sites repeat, the eigenvalue 0 has many bases: take the one that the seed defines.
        null = vectors[:, values < 1e-8]
        weights = noise.uniform(self._seed, "basis", np.arange(rows.count), np.arange(1))
        vectors[:, values < 1e-8] = null @ rows.eigh(null.T @ (weights * null))[1]
        mine = vectors[rows.indices]

        def rotated(part: Floats) -> Floats:
            return rows.dot(mine, part)[rows.indices]

        return rows, rotated(x), rotated(self._residual), rotated(slopes)


def _flipped_sums(rows: Rows, terms: Floats, flips: int, seed: int) -> Floats:
    """(1 + flips, k) sums of `terms` (n, k) under random signs; the first has none flipped."""
    width = max(1, 1_000_000 // rows.count)
    columns = (np.arange(start, min(start + width, flips)) for start in range(0, flips, width))
    flipped = [rows.dot(noise.signs(seed, "flips", rows.indices, batch), terms) for batch in columns]
    return np.vstack([rows.sum(terms), *flipped])


def _invert(sums: Floats, level: float) -> Floats:
    """The ends of the set of t whose p-value exceeds 1 − level, for the statistics |a − tb|.

    A flip with a smaller |b| than the observed one beats it exactly on an interval around the estimate.
    """
    a, b = sums[0]
    flipped_a, flipped_b = sums[1:].T
    bounded = np.abs(flipped_b) < abs(b) * (1 - 1e-12)
    ends = np.full((len(flipped_a), 2), [-np.inf, np.inf])
    roots = [(a + sign * flipped_a[bounded]) / (b + sign * flipped_b[bounded]) for sign in (-1, 1)]
    ends[bounded] = np.sort(np.column_stack(roots), axis=1)
    needed = int(np.floor((1 - level) * len(sums) + 1e-9))
    if needed == 0:
        return np.array([-np.inf, np.inf])
    return np.array([np.sort(ends[:, 0])[needed - 1], np.sort(ends[:, 1])[-needed]])

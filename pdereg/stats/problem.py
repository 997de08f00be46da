"""Everything that a fit needs but λ and θ, and the fit at given λ and θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, Smoother
from pdereg.stats.design import Design
from pdereg.stats.families import Family, Gaussian
from pdereg.stats.regression import LinearFit, Regression

_ALWAYS_EXACT = 64
_MOST_EXACT = 2000  # the side of the matrix that is diagonalised
_EXACT_WORK = {True: 6e6, False: 4e5}  # right-hand sides times their length, with and without factors
# A large fit has many degrees of freedom, and the trace's relative error is about √(2/(edf·probes)).
_PROBES = ((10_000, 32), (30_000, 16), (100_000, 8), (250_000, 4), (np.inf, 2))


@dataclass(frozen=True, eq=False)
class Problem:
    """This rank's rows of the response `y`, the prior `weights` and the `offset`, and what fits them.

    `trace` is "auto", "exact" or a number of probes.
    """

    smoother: Smoother
    design: Design
    family: Family
    y: Floats
    weights: Floats
    offset: Floats
    seed: int
    trace: str | int

    @property
    def rows(self) -> Rows:
        return self.smoother.rows

    @property
    def is_linear(self) -> bool:
        return isinstance(self.family, Gaussian)

    @property
    def unpenalised(self) -> int:
        """m: the number of covariates and free fields."""
        return len(self.design.names) + self.smoother.free.shape[1]

    @property
    def rank(self) -> int:
        """The most degrees of freedom that the field can take from the data."""
        return min(self.rows.count, self.smoother.coefficients.count)

    def affords(self, solves: int) -> bool:
        """Whether that many right-hand sides make a small job."""
        length = max(self.rows.count, self.smoother.coefficients.count)
        return solves <= _ALWAYS_EXACT or solves * length <= _EXACT_WORK[self.smoother.factorised]

    @cached_property
    def is_exact(self) -> bool:
        """Whether traces come from the whole hat matrix, and not from probes."""
        return self.trace == "exact" or (
            self.trace == "auto" and self.rank <= _MOST_EXACT and self.affords(self.rank)
        )

    @property
    def probe_count(self) -> int:
        size = self.rows.count + self.smoother.coefficients.count
        return (
            self.trace
            if isinstance(self.trace, int)
            else next(count for most, count in _PROBES if size <= most)
        )

    def probes(self) -> Floats:
        """Random signs (n, p), scaled so that E[Σ vvᵀ] = I."""
        return (
            noise.signs(self.seed, "trace", self.rows.indices, np.arange(self.probe_count))
            / self.probe_count**0.5
        )

    def deviance(self, eta: Floats) -> float:
        return self.rows.sum(self.weights * np.maximum(self.family.deviance(self.y, eta), 0.0))

    def working(self, weights: Floats) -> Floats:
        """Prior weights times `weights`, kept off zero. That changes the path to the fit, but not the fit."""
        return self.weights * np.maximum(weights, 1e-14 * self.rows.max(weights))


@dataclass(frozen=True, eq=False)
class State:
    """The fit at one λ and θ. `last` is the regression that made it, and `doubt` says what is wrong with it."""

    problem: Problem
    last: Regression
    estimate: LinearFit
    doubt: str = ""

    @property
    def lam(self) -> float:
        return self.last.setting.lam

    @property
    def theta(self) -> Floats:
        return self.last.setting.theta

    @cached_property
    def eta(self) -> Floats:
        return self.estimate.fitted[:, 0] + self.problem.offset

    @cached_property
    def deviance(self) -> float:
        return self.problem.deviance(self.eta)

    @cached_property
    def penalty(self) -> float:
        """λ·penalty."""
        fields = self.estimate.fields
        return float(self.problem.smoother.penalty(self.last.setting, fields, fields)[0])

    @cached_property
    def score(self) -> Floats:
        """The log-likelihood's derivative in each η."""
        return self.problem.weights * self.problem.family.slopes(self.problem.y, self.eta)[0]

    @cached_property
    def regression(self) -> Regression:
        """The linear model with Fisher's weights at the fit, which edf and inference refer to."""
        if self.problem.is_linear:
            return self.last
        return self.reweighted(self.problem.family.information(self.eta))

    @property
    def pearson(self) -> Floats:
        """√W times the working residuals: Pearson's residuals, up to the sign of the link's slope."""
        return self.score / self.regression.root_weights[:, 0]

    def reweighted(self, weights: Floats) -> Regression:
        problem = self.problem
        setting = Setting(problem.working(weights), self.lam, self.theta)
        return Regression(problem.smoother, problem.design, setting, self.last)

"""Everything that a fit needs but λ and θ, and the fit at given λ and θ."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.journal import Journal
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, Smoother, Theta
from pdereg.stats.design import Design
from pdereg.stats.families.family import Family, Sample
from pdereg.stats.regression import LinearFit, Regression
from pdereg.stats.separation import Separation, find_separation
from pdereg.stats.traces.budget import traces_for
from pdereg.stats.traces.spectrum import gcv_score
from pdereg.stats.traces.strategy import Traces


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """This rank's rows of the response `y`, the prior `weights` and the `offset`, and what fits them.

    `trace` is "auto", "exact" or a number of probes. `row_names` are what messages call the rows, and `doubt` is
    one that every fit of the problem has. The fits of one that `is_rough` are only scored, so PIRLS stops sooner.
    Searches keep what they have reached in the `journal`.
    """

    smoother: Smoother
    design: Design
    family: Family
    y: Floats
    weights: Floats
    offset: Floats
    seed: int
    trace: str | int
    row_names: Any = None
    doubt: str = ""
    is_rough: bool = False
    journal: Journal = field(default_factory=Journal)

    @property
    def rows(self) -> Rows:
        return self.smoother.rows

    @property
    def is_linear(self) -> bool:
        return self.family.is_linear

    @property
    def sample(self) -> Sample:
        return Sample(self.rows, self.y, self.weights)

    @property
    def unpenalised(self) -> int:
        """m: the number of covariates and free fields."""
        return len(self.design.names) + self.smoother.free.shape[1]

    @cached_property
    def traces(self) -> Traces:
        """Chosen on first use, when it is known which solver the problem ended up with."""
        return traces_for(self.smoother, self.trace, self.seed)

    @cached_property
    def separation(self) -> Separation:
        """What has no finite estimate at any λ. Collective."""
        edges = self.family.edges(self.y)
        return find_separation(self.rows, edges, self.design, self.smoother.free, self.row_names)

    @cached_property
    def events(self) -> float:
        """See `Family.events`. Collective."""
        return self.family.events(self.sample)

    @cached_property
    def extents(self) -> Floats:
        """See `Smoother.extents`. Collective."""
        return self.smoother.observation.extents()

    def deviance(self, eta: Floats) -> float:
        return self.family.total_deviance(self.sample, eta)

    def risk(self, deviance: float, edf: float) -> float:
        """What picks λ from a list: GCV, or Akaike's criterion where the rows are no observations to count."""
        if not self.family.has_residuals:
            return deviance + 2 * edf
        return float(gcv_score(self.rows.count, deviance, edf))

    def mean_response(self, weights: Floats) -> Any:
        """See `Family.centre`. Collective."""
        return self.family.centre(self.sample, weights)

    @cached_property
    def null_deviance(self) -> float:
        """That of the weighted mean."""
        return self.deviance(np.full(self.rows.size, self.family.predictor(self.mean_response(self.weights))))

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
    def theta(self) -> Theta:
        return self.last.setting.theta

    @cached_property
    def eta(self) -> Floats:
        """(n,) the link of each row's mean. Collective."""
        problem = self.problem
        if not problem.smoother.observation.curved:
            return self.estimate.fitted[:, 0] + problem.offset
        by_covariates = problem.design.columns @ self.estimate.gamma[:, 0]
        return problem.smoother.observation.at(self.estimate.fields.f) + by_covariates + problem.offset

    @cached_property
    def tangent(self) -> Problem:
        """The problem that is linear in f and agrees with this one to first order at the fit. Collective."""
        problem = self.problem
        if not problem.smoother.observation.curved:
            return problem
        f = self.estimate.fields.f
        smoother = problem.smoother.linearised(f)
        return replace(
            problem,
            smoother=smoother,
            design=problem.design.beside(problem.rows, smoother.free),
            offset=problem.offset + smoother.observation.at(f) - (smoother.observation @ f)[:, 0],
        )

    @cached_property
    def field_at_rows(self) -> Floats:
        """(n,) the typical value of f at each row: for an integral, its mean level. Collective."""
        return self.problem.smoother.observation.of_field(self.estimate.fields.f) / self.problem.extents

    @cached_property
    def deviance(self) -> float:
        return self.problem.deviance(self.eta)

    @cached_property
    def penalty(self) -> float:
        """λ·penalty."""
        fields = self.estimate.fields
        return float(self.problem.smoother.prior.penalty(self.last.setting, fields, fields)[0])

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

    @cached_property
    def edf(self) -> float:
        """m + Σ σ. For a quantile, the number of rows that the fit passes through."""
        problem = self.problem
        if problem.family.has_kink:
            most = problem.smoother.coefficients.count + len(problem.design.names)
            return float(min(problem.rows.sum(problem.family.is_interpolated(problem.y, self.eta)), most))
        return float(self.problem.unpenalised + self.problem.traces.trace(self.regression, None).value)

    @property
    def likely_modes(self) -> float:
        """About the penalised degrees of freedom, if λ is about REML's. It costs no solve."""
        problem = self.problem
        scale = (self.deviance + self.penalty) / problem.rows.count if problem.family.free_scale else 1.0
        return float(max(self.penalty / max(scale, np.finfo(float).tiny), 1.0))

    @property
    def pearson(self) -> Floats:
        """√W times the working residuals: Pearson's residuals, up to the sign of the link's slope."""
        return self.score / self.regression.root_weights[:, 0]

    @property
    def deviance_residuals(self) -> Floats:
        problem = self.problem
        squares = problem.weights * np.maximum(problem.family.deviance(problem.y, self.eta), 0.0)
        return np.sign(problem.y - problem.family.mean(self.eta)) * np.sqrt(squares)

    def with_family(self, family: Family) -> "State":
        """The same fit, as another family sees it."""
        return replace(self, problem=replace(self.problem, family=family))

    def refitted_family(self, edf: float) -> Family:
        """See `Family.refitted`."""
        problem = self.problem
        return problem.family.refitted(problem.sample, self.eta, edf, problem.unpenalised)

    def reweighted(self, weights: Floats) -> Regression:
        problem = self.tangent
        setting = Setting(problem.working(weights), self.lam, self.theta)
        return Regression(problem.smoother, problem.design, setting, self.last)


def least_squares(
    problem: Problem, setting: Setting, data: Floats, start: State | None, tolerance: float
) -> State:
    """One weighted regression of `data` (n,), whose solves begin at those of `start`. Collective."""
    columns = problem.design.columns
    count = columns.shape[1]
    guess = None
    if start is not None:
        smoothed = start.last.smoothed
        guess = smoothed.beside(start.estimate.fields + smoothed @ start.estimate.gamma)
    # The covariates and the data make one block, which costs far less than their separate solves.
    is_data = np.arange(count + 1) == count
    both = problem.smoother.smooth(
        setting, np.column_stack([columns, data]), affine=is_data, guess=guess, tolerance=tolerance
    )
    regression = Regression(problem.smoother, problem.design, setting, smoothed=both[:count])
    return State(problem, regression, regression.completed(data[:, None], both[count:]))

"""What a fit leaves unknown: the one source of its standard errors, covariances and draws. All of it is collective.

The error of a prediction has three independent parts:

- that of the coefficients, given λ and θ, which the solver knows;
- a few further `directions`: the uncertainty of λ and θ, and the levels of islands that the data do not tell;
- what is `apart` from the coefficients: new levels of random effects, and detail that the mesh cannot hold.

The error of any intercept counts as part of that of f. Their sum is well known even where neither is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdereg.base import noise, progress
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError, one_of, positive_count, warn
from pdereg.effects.effect import Blocked
from pdereg.effects.grouped import Grouped
from pdereg.estimation.coarse_variances import CoarseVariances
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.field_values import Sampler
from pdereg.estimation.fitted_terms import TermsObserver
from pdereg.geometry.regions import Regions
from pdereg.inputs.reading import Inputs
from pdereg.results.prediction import design_rows, effects_at, response_sampler
from pdereg.results.result import Result
from pdereg.solvers.terms.field import FieldTerm
from pdereg.stats.deviations import deviations
from pdereg.stats.inference import uncertainty
from pdereg.stats.inference.uncertainty import Targets
from pdereg.stats.regression import LinearFit, batches
from pdereg.stats.traces.budget import affords
from pdereg.stats.variances import of_covariates

_DEFAULT_DRAWS = 200
_MOST_COVARIANCE_ROWS = 5000
_MOST_KEPT = 25_000_000  # draws times their coefficients and rows


class Directions(NamedTuple):
    """Changes of the coefficients f (N, k) and γ (q, k), of one standard deviation each, and what names their noise."""

    f: Floats
    gamma: Floats
    stream: str
    numbers: Integers

    def at(self, targets: Targets) -> Floats:
        return targets.observer @ self.f + targets.covariates @ self.gamma


@dataclass(frozen=True, eq=False)
class Posterior:
    """Unless it `is_bayesian` it counts only the noise, and unless it `is_unconditional` it takes λ and θ as known."""

    result: Result
    is_bayesian: bool = True
    is_unconditional: bool = True

    @classmethod
    def of(cls, result: Result, variance: str = "bayesian", unconditional: bool | None = None) -> "Posterior":
        """From the arguments of `Fit.standard_error`."""
        is_bayesian = one_of("variance", variance, ("bayesian", "sampling")) == "bayesian"
        return cls(result, is_bayesian, is_bayesian if unconditional is None else bool(unconditional))

    @property
    def estimation(self) -> Estimation:
        return self.result.estimation("give standard errors, intervals or draws")

    def standard_errors(
        self,
        inputs: Inputs,
        sampler: Sampler,
        *,
        whole: bool,
        draws: int | None = None,
        seed: int = 0,
        terms: Sequence[int] | None = None,
        kept: list[LinearFit] | None = None,
    ) -> Floats:
        """For this rank's rows: those of xᵀβ + f if `whole`, and otherwise of f, or of the fields among the `terms`.

        Calls that differ only in their rows may share a list, in which their draws are `kept` if they are small.
        """
        targets, valid = self._targets(inputs, sampler, whole, terms)
        is_many = inputs.rows.count > _DEFAULT_DRAWS and not isinstance(inputs.where, Regions)
        if draws is None and is_many and self._is_sum(terms) and self.has_coarser_level(whole):
            variances = self._from_coarser_level(targets, sampler)
        else:
            variances = self.given_parameters(targets, draws, seed, kept)
        for directions in self.directions():
            variances += np.sum(directions.at(targets) ** 2, axis=1)
        if self._is_sum(terms):
            variances += self.apart(inputs, sampler, whole)
        return np.where(valid, np.where(self._is_unbounded(targets), np.inf, np.sqrt(variances)), np.nan)

    def covariance(self, inputs: Inputs) -> Floats:
        """(n, n) on every rank, of xᵀβ + f if the rows have covariates, and otherwise of f."""
        result, rows = self.result, inputs.rows
        regression = self.estimation.state.regression
        if rows.count > _MOST_COVARIANCE_ROWS:
            raise InputError(
                f"covariance takes at most {_MOST_COVARIANCE_ROWS:,} points. For more, use draws()."
            )
        whole = inputs.covariates is not None
        sampler = response_sampler(result, inputs)
        targets, valid = self._targets(inputs, sampler, whole)
        columns = np.empty((rows.size, rows.count))
        for batch, values in uncertainty.covariance_columns(regression, targets, self.is_bayesian):
            columns[:, batch] = self.scale * values
        matrix = rows.gather(np.where(valid[:, None], columns, np.nan))
        for directions in self.directions():
            changes = rows.gather(directions.at(targets))
            matrix += changes @ changes.T
        # Rows of one new level share its effect.
        for term, _, values in effects_at(result, inputs, sampler) if whole else ():
            if isinstance(term.effect, Grouped):
                shared = term.effect.unseen_covariance(rows.gather(np.nan_to_num(values)), term.theta)
                matrix += result.sigma2 / term.lam * shared
        own = np.where(self._is_unbounded(targets), np.inf, self.apart(inputs, sampler, whole=False))
        return (matrix + matrix.T) / 2 + np.diag(rows.gather(own))

    def sample(self, count: int, seed: int) -> Iterator[tuple[Integers, Floats, Floats]]:
        """Random errors of f (N, k) and γ (q, k), a few at a time with their numbers, but for what is `apart`."""
        estimation = self.estimation
        further = list(self.directions())
        first = 0
        with progress.showing(self.result.domain.comm, "Drawing fields"):
            for _, drawn in deviations(estimation.state.regression, count, seed, self.is_bayesian):
                numbers = np.arange(first, first := first + drawn.gamma.shape[1])
                f, gamma = np.sqrt(self.scale) * drawn.fields.f, np.sqrt(self.scale) * drawn.gamma
                for directions in further:
                    normals = noise.normal(seed, directions.stream, directions.numbers, numbers)
                    f, gamma = f + directions.f @ normals, gamma + directions.gamma @ normals
                yield numbers, f, gamma
        estimation.smoother.solver.forget()

    def given_parameters(
        self, targets: Targets, draws: int | None, seed: int, kept: list[LinearFit] | None = None
    ) -> Floats:
        """The first part, at this rank's targets: exact if that can be afforded and no `draws` are asked for."""
        regression = self.estimation.state.regression
        variances = None
        with progress.showing(self.result.domain.comm, "Standard errors"):
            if draws is None:
                variances = uncertainty.variances_without_solves(regression, targets, self.is_bayesian)
            if variances is None:
                variances = self._by_solves(targets, draws, seed, kept)
        self.estimation.smoother.solver.forget()
        return self.scale * variances

    def has_coarser_level(self, whole: bool) -> bool:
        """Whether one gives the first part at any number of points, for f or for the `whole` predictor."""
        if not self.is_bayesian or (whole and self.result.effects):
            return False
        with progress.showing(self.result.domain.comm, "Standard errors"):
            return CoarseVariances.of(self.estimation) is not None

    def directions(self) -> Iterator[Directions]:
        """The second part, a few at a time."""
        if self.is_unconditional:
            shifts = self.estimation.shifts
            yield Directions(shifts.f, shifts.gamma, "unknowns", np.arange(shifts.f.shape[1]))
        if self.is_bayesian:
            yield from self._islands()

    def apart(self, inputs: Inputs, sampler: Sampler, whole: bool) -> Floats:
        """The third part (n,). A region averages the detail away."""
        variances = np.zeros(inputs.rows.size)
        for term, _, values in effects_at(self.result, inputs, sampler) if whole else ():
            if isinstance(term.effect, Blocked):
                variances += term.effect.unseen_variance(np.nan_to_num(values), term.theta) / term.lam
        if self.unresolved is not None and not isinstance(inputs.where, Regions):
            variances += np.maximum(sampler.observer @ self.unresolved[:, None], 0.0)[:, 0]
        return self.result.sigma2 * variances

    @property
    def unresolved(self) -> Floats | None:
        """(N,) the variances of the detail at the first basis's dofs, in units of the scale, if they count."""
        return self.result.source.unresolved if self.is_bayesian else None

    @property
    def widening(self) -> float:
        """See `Roughness`."""
        return self.estimation.shifts.widen if self.is_unconditional else 1.0

    @property
    def scale(self) -> float:
        """The factor on the solver's variances."""
        result = self.result
        return max(result.inflation, result.design_effect) * self.widening * result.sigma2

    def _from_coarser_level(self, targets: Targets, sampler: Sampler) -> Floats:
        coarse = CoarseVariances.of(self.estimation)
        assert coarse is not None
        regression = self.estimation.state.regression
        return self.scale * (
            coarse(sampler.observer) + of_covariates(regression, targets.observer, targets.covariates)
        )

    def _by_solves(
        self, targets: Targets, draws: int | None, seed: int, kept: list[LinearFit] | None
    ) -> Floats:
        regression = self.estimation.state.regression
        count = draws_for(
            self.estimation, uncertainty.exact_solves(regression, targets, self.is_bayesian), draws
        )
        if count is None:
            return uncertainty.variances(regression, targets, self.is_bayesian)
        variances = np.zeros(targets.rows.size)
        fits: Any = (
            one for _, one in deviations(regression, count, seed, self.is_bayesian, targets.rows.count)
        )
        if (
            kept == []
            and count * (regression.smoother.coefficients.count + regression.rows.count) <= _MOST_KEPT
        ):
            kept.extend(fits)
        for drawn in kept or fits:
            variances += np.sum(targets.of(drawn) ** 2, axis=1) / count
        return variances

    def _islands(self) -> Iterator[Directions]:
        """An island that takes its level from other land may differ from that.

        It does by the spread of f among the rows, and on top of it 1 on a scale without units, or else one row's noise.
        """
        result, smoother, state = self.result, self.estimation.smoother, self.estimation.state
        tied = [
            (term, own)
            for term, own, _ in self.estimation.stack
            if isinstance(term, FieldTerm) and term.is_summed and term.ties.count
        ]
        if not tied:
            return
        term, own = tied[0]
        rows = state.problem.rows
        values = state.field_at_rows
        variance = rows.sum((values - rows.sum(values) / rows.count) ** 2) / rows.count
        if result.family.link in ("identity", "inverse"):
            information = rows.sum(state.regression.setting.weights * state.problem.extents**2)
            variance += result.sigma2 * rows.count / information
        else:
            variance += 1.0
        for batch in batches(smoother, term.ties.count):
            f = np.zeros((smoother.coefficients.size, len(batch)))
            f[own] = np.sqrt(variance) * term.ties.levels[:, batch].toarray()
            yield Directions(f, np.zeros((len(result.names), len(batch))), "islands", batch)

    def _is_sum(self, terms: Sequence[int] | None) -> bool:
        return terms is None or list(terms) == list(range(len(self.estimation.plan.fields)))

    def _is_unbounded(self, targets: Targets) -> Booleans:
        return np.abs(targets.observer @ self.estimation.smoother.undetermined)[:, 0] > 1e-9

    def _targets(
        self, inputs: Inputs, sampler: Sampler, whole: bool, terms: Sequence[int] | None = None
    ) -> tuple[Targets, Booleans]:
        """The targets, and which of them are known."""
        result, estimation = self.result, self.estimation
        covariates = design_rows(result, inputs) if whole else np.zeros((inputs.rows.size, len(result.names)))
        if result.has_intercept and not whole and self._is_sum(terms):
            covariates[:, 0] = 1.0
        valid = sampler.valid & ~np.isnan(covariates).any(axis=1)
        matrices = dict.fromkeys(terms or range(len(estimation.plan.fields)), sampler.observer)
        for _, basis, _ in effects_at(result, inputs, sampler) if whole else ():
            matrices[len(matrices)] = basis.observer
            valid &= basis.valid
        observer = TermsObserver(estimation.stack, matrices)
        to_beta = estimation.state.problem.design.to_beta
        return Targets(inputs.rows, observer, np.nan_to_num(covariates) @ to_beta), valid


def monte_carlo_error(count: int) -> float:
    """The relative standard deviation of a standard error from `count` draws."""
    return float(1 / np.sqrt(2 * count))


def draws_for(estimation: Estimation, solves: int, draws: int | None, *, announce: bool = True) -> int | None:
    """How many draws take the place of the `solves` of an exact answer; None if those are few enough."""
    if draws is not None:
        return positive_count("draws", draws)
    if solves <= _DEFAULT_DRAWS or affords(estimation.smoother, solves // 10):
        return None
    if announce:
        warn(
            f"Exact standard errors would take {solves:,} solves, so they come from {_DEFAULT_DRAWS} draws, with "
            f"a Monte Carlo error of {monte_carlo_error(_DEFAULT_DRAWS):.0%}. Pass draws= to choose that yourself."
        )
    return _DEFAULT_DRAWS

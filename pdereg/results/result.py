"""All that is known of a finished fit: what prediction, inference, the summary and every output take."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.estimation.earlier import Earlier
from pdereg.estimation.estimated import Estimated
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.field_values import FieldValues
from pdereg.estimation.fitted_terms import FittedTerm
from pdereg.estimation.term_figures import TermFigures
from pdereg.geometry.meshed import MeshedDomain
from pdereg.inputs.covariates import Encoder, coefficient_names
from pdereg.inputs.sites import Where
from pdereg.inputs.typical import Typical
from pdereg.physics.pde import PDE
from pdereg.physics.time_bases import TIME_WEIGHT
from pdereg.smoother import weight_name
from pdereg.stats.checks.finding import Finding
from pdereg.stats.families.family import Family
from pdereg.stats.inference.error_parts import ErrorParts, design_effect
from pdereg.stats.likelihood import Likelihood
from pdereg.stats.search.request import Candidate, Curve
from pdereg.stats.traces.spectrum import gcv_score
from pdereg.tables.rasters.raster import Raster

if TYPE_CHECKING:  # it needs pandas
    from pdereg.formulas.roles import Roles


class BlockRecord(NamedTuple):
    """What the intervals and the picture of a smooth or a random effect need, whole on every rank.

    Attributes:
        covariances: (blocks, width, width) the Bayesian covariance within each block of coefficients.
        draws: How many draws those come from, or 0 if they are exact.
        rug: Values of a smooth's covariate in the fitted rows.
    """

    covariances: Floats
    draws: int
    rug: Floats


class StoredProblem(Protocol):
    """What a saved fit holds of its rows and its penalties."""

    def estimation(self, result: Result) -> Estimation:
        """Solve once more at the saved λ and θ, the first time that it is asked. Collective."""


@dataclass(frozen=True, eq=False)
class StoredFigures:
    """The figures that an `Estimation` computes on demand, as a saved fit holds them.

    `records` are by the names of their terms. Files of earlier versions lack those that may be None.
    """

    edf: float
    sigma2: float
    beta_covariance: Floats
    known_curve: Curve | None
    findings: list[Finding]
    term_figures: list[TermFigures]
    records: dict[str, BlockRecord]
    likelihood: Likelihood | None
    estimated: dict[str, Estimated]
    bayesian_covariance: Floats | None
    error_parts: ErrorParts | None = None
    unresolved: Floats | None = None
    problem: StoredProblem | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A fit, whether it was just made or loaded. `Fit` describes the figures that users see.

    The first use of a figure that comes from `source` is collective.

    Attributes:
        field, terms: The sum of the fields, and each penalised term: the fields first, and then the effects.
        integrates_exp: Whether the mean over an integral region is the integral of exp f.
        encoder, roles, coordinates: How new rows are read: their covariates, the columns of a table for a
            fit by formula, and otherwise the names that the points' columns had.
        where, times, y: This rank's share of the input rows.
        distributed: Whether `fitted` and the residuals are that share too, and not all the rows.
        n, copies: How many rows count, and how many more are exact copies of those.
        chosen: What an automatic fit chose, in words for the summary.
        response: What the user calls it, if anything.
        typical: The covariates' means, unless the fit is from a file that lacks them.
        rasters: The covariates that were read from rasters, by name, on the ranks that passed them.
        inflation: The factor on the variances of the estimate that rows which were left out asked for.
        design_effect: The same for the map alone, which the errors that its `groups` share ask for.
    """

    field: FieldValues
    misfit: FieldValues
    terms: list[FittedTerm]
    beta: Floats
    family: Family
    pde: PDE | None
    has_intercept: bool
    has_offset: bool
    integrates_exp: bool

    encoder: Encoder
    roles: Roles | None
    coordinates: list[str] | None

    where: Where
    times: Floats | None
    y: Floats
    distributed: bool
    fitted: Floats
    residuals: Floats
    deviance_residuals: Floats
    pearson_residuals: Floats

    n: int
    lam: float | tuple[float, ...]
    criterion: str
    reason: str
    deviance: float
    parameters: dict[str, Any]
    path: list[Candidate]
    solver: str
    iterations: int
    probes: int
    source: Estimation | StoredFigures
    copies: int = 0
    chosen: str = ""
    inflation: float = 1.0
    design_effect: float = 1.0
    response: str | None = None
    typical: Typical | None = None
    rasters: Mapping[str, Raster] = dataclasses.field(default_factory=dict)

    @property
    def domain(self) -> MeshedDomain:
        return self.field.domain

    @property
    def effects(self) -> list[FittedTerm]:
        return [term for term in self.terms if term.effect is not None]

    @property
    def weights(self) -> list[float]:
        """That of each term."""
        return term_weights(self.lam, self.field.time.is_steady)

    @property
    def as_start(self) -> Earlier:
        lam, *others = self.lam if isinstance(self.lam, tuple) else [self.lam]
        names = [TIME_WEIGHT] * (not self.field.time.is_steady) + [
            weight_name(one.name) for one in self.terms[1:]
        ]
        of_effects = {name: value for term in self.effects for name, value in term.theta.items()}
        return Earlier(lam, dict(zip(names, others, strict=True)), self.parameters, of_effects, self.family)

    @property
    def names(self) -> list[str]:
        return coefficient_names(self.encoder.names, self.has_intercept)

    @property
    def time_name(self) -> str:
        return self.roles.times[0] if self.roles is not None and len(self.roles.times) == 1 else "time"

    @property
    def intercept(self) -> float:
        return float(self.beta[0]) if self.has_intercept else 0.0

    @property
    def rho(self) -> float | None:
        return None if isinstance(self.lam, tuple) else self.lam / (self.lam + self.n / self.domain.measure)

    @property
    def edf(self) -> float:
        return self.source.edf

    @property
    def sigma2(self) -> float:
        return self.source.sigma2

    @property
    def beta_covariance(self) -> Floats:
        return self.source.beta_covariance

    @property
    def gcv(self) -> float:
        return float(gcv_score(self.n, self.deviance, self.edf))

    @property
    def dispersion(self) -> float:
        return self.family.dispersion(self.sigma2)

    @property
    def likelihood(self) -> Likelihood:
        if self.source.likelihood is None:
            raise InputError(
                "This fit was saved by a release that kept neither its likelihood nor its weights and offset. "
                "Fit the model again."
            )
        return self.source.likelihood

    @property
    def aic(self) -> float:
        return -2 * self.likelihood.loglik + 2 * (self.edf + self.family.parameter_count)

    @property
    def deviance_explained(self) -> float:
        null = self.likelihood.null_deviance
        return 1 - self.deviance / null if null > 0 else np.nan

    @property
    def gcv_curve(self) -> Curve:
        return (
            self.source.known_curve
            or self.estimation("compute a GCV curve that was not saved with it").curve()
        )

    @property
    def usual_test(self) -> str:
        """The default test of β, or the best that a file of an earlier version holds."""
        if isinstance(self.source, Estimation) or self.source.error_parts is not None:
            return "robust"
        return "wald" if self.source.bayesian_covariance is None else "bayesian"

    @property
    def is_whole(self) -> bool:
        """Whether it can have a solver."""
        return isinstance(self.source, Estimation) or self.source.problem is not None

    def estimation(self, action: str) -> Estimation:
        """The estimation with its solver, or an error that says what an old file cannot do. Collective."""
        if isinstance(self.source, Estimation):
            return self.source
        if self.source.problem is None:
            raise InputError(
                f"A loaded fit from an earlier release has no solver, so it cannot {action}. Fit the model again."
            )
        return self.source.problem.estimation(self)


def term_weights(lam: float | tuple[float, ...], is_steady: bool) -> list[float]:
    """The weights in a fit's `lam`, without λ_T."""
    return [lam[0], *lam[1 if is_steady else 2 :]] if isinstance(lam, tuple) else [lam]


def finished(estimation: Estimation, encoder: Encoder, coordinates: list[str] | None) -> Result:
    """Collective."""
    state = estimation.state
    problem = replace(estimation.as_observed, family=state.problem.family)
    family = problem.family
    request = estimation.plan.request
    observations = estimation.observations
    inputs = observations.inputs

    residuals = problem.y - family.mean(state.eta)
    signs = np.sign(residuals) * np.sqrt(problem.weights)
    information = np.maximum(family.information(state.eta), 1e-300)
    standardised = np.abs(family.slopes(problem.y, state.eta)[0]) / np.sqrt(information)
    weights = request.weights_of(state).values()
    labels = estimation.survey.labels
    means = observations.mean_covariates()
    return Result(
        field=estimation.field,
        misfit=estimation.misfit,
        terms=estimation.terms,
        beta=estimation.beta,
        family=family,
        pde=estimation.plan.penalty.pde,
        has_intercept=estimation.has_intercept,
        has_offset=inputs.offset is not None,
        integrates_exp=family.link == "log",
        encoder=encoder,
        roles=None,
        typical=Typical(dict(zip(encoder.names, means.tolist(), strict=False))),
        coordinates=coordinates,
        where=inputs.where,
        times=inputs.times,
        y=observations.y,
        distributed=inputs.sharing.distributed,
        fitted=observations.aligned(family.mean(state.eta)),
        residuals=observations.aligned(residuals),
        deviance_residuals=observations.aligned(state.deviance_residuals),
        pearson_residuals=observations.aligned(signs * standardised),
        n=problem.rows.count,
        copies=0
        if observations.originals is None
        else int(inputs.rows.sum(observations.originals != inputs.rows.indices)),
        lam=(float(state.lam), *weights) if weights else float(state.lam),
        criterion=estimation.choice.criterion,
        reason=estimation.choice.reason,
        deviance=problem.deviance(state.eta),
        parameters=problem.smoother.prior.parameters(state.theta) | estimation.chosen_terms,
        path=list(estimation.choice.path),
        solver=estimation.smoother.solver.name,
        iterations=estimation.choice.iterations,
        probes=estimation.probes,
        source=estimation,
        inflation=estimation.choice.inflation,
        design_effect=1.0 if labels is None else design_effect(state, estimation.sigma2, labels),
    )

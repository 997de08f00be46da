"""From located rows to a finished estimate. All of it is collective."""

from collections.abc import Container
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError, warn
from pdereg.effects.effect import split_columns
from pdereg.effects.grouped import Grouped
from pdereg.estimation.estimated import Estimated, estimated_figures
from pdereg.estimation.field_values import FieldValues
from pdereg.estimation.fitted_terms import FittedTerm, levels_covariance
from pdereg.estimation.plan import Plan, smoother_for
from pdereg.estimation.surveying import survey_of
from pdereg.estimation.term_edf import edf_by_term
from pdereg.estimation.term_figures import TermFigures, figures_by_term
from pdereg.estimation.terms import terms_of
from pdereg.estimation.unresolved import unresolved_variances
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.regions import Regions
from pdereg.inputs.covariates import coefficient_names, with_intercept
from pdereg.inputs.observations import Observations
from pdereg.physics.time_bases import Steady
from pdereg.smoother import Smoother
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack
from pdereg.stats.checks.examine import convergence_findings, examine
from pdereg.stats.checks.finding import Finding
from pdereg.stats.checks.of_layers import check_layers
from pdereg.stats.checks.of_rows import check_places
from pdereg.stats.design import Design
from pdereg.stats.empty_levels import with_finite_levels
from pdereg.stats.families.family import Family
from pdereg.stats.fits import fit_at
from pdereg.stats.inference.determination import Curvature, Shifts
from pdereg.stats.inference.error_parts import ErrorParts, error_parts
from pdereg.stats.inference.hypotheses import estimate_and_covariance
from pdereg.stats.inference.roughness import Roughness
from pdereg.stats.likelihood import Likelihood, deviance_of_constant, log_likelihood
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.choose import choose
from pdereg.stats.search.lam import curve_over
from pdereg.stats.search.request import Choice, Curve
from pdereg.stats.span import Span
from pdereg.stats.traces.probes import ProbeTraces


class Estimation:
    """The fit of the kept rows, with the smoother that inference goes on using.

    Attributes:
        pilot: The fit on a coarser mesh that chose λ and θ, if one did. It also says how well they are known.
        stack: The penalised terms, which say what the coefficients stand for.
        as_observed: The problem with the data as they came, without the prior that an empty island gets.
        chosen_terms: The known terms that the default put in place of the user's.
        known_curve: The GCV curve, once the search or a user has asked for it.
    """

    def __init__(self, plan: Plan, observations: Observations, pilot: "Estimation | None" = None) -> None:
        self.plan = plan
        self.pilot = pilot
        self.observations = observations
        settled = plan.request.start.theta if plan.request.is_final and plan.request.start else None
        self.stack = Stack(terms_of(plan.fields, plan.effects, observations, plan.varying, settled))
        self.smoother = smoother_for(plan, self.stack, observations)
        self.has_intercept = plan.intercept and not _absorbs_constants(self.smoother)
        self.survey = survey_of(observations, plan.penalty.basis, self.stack.first.unseen, plan.labels)
        self.as_observed = self._problem()
        problem = self._with_finite_levels()
        if plan.journal.is_open:
            self._sign(problem)
        try:
            choice = choose(problem, plan.request, self.survey)
        except ConvergenceError as error:
            if cause := check_places(self.survey).warning:
                raise ConvergenceError(f"{error} {cause}") from None
            raise
        self.chosen_terms: dict[str, Any] = {}
        self.take(choice)

    def take(self, choice: Choice) -> None:
        """Make that the fit. Call it before any figure is read."""
        self.smoother.solver.forget()
        self.choice = choice
        self.state = choice.state
        self.known_curve = choice.curve

    def refit(self, **by_row: Floats) -> None:
        """Fit again at the same λ and θ, with another `y` or other `weights`. Call it before any figure is read."""
        self.observations = replace(self.observations, **by_row)  # type: ignore[arg-type]
        self.as_observed = self._problem()
        self.state = fit_at(self._with_finite_levels(), self.state.lam, self.state.theta, self.state)
        self.choice = replace(self.choice, state=self.state, known_edf=np.nan)

    @property
    def family_to_go_on_with(self) -> Family:
        """The one that was taken, with its parameters. A robust one is searched for afresh."""
        return self.plan.family if self.plan.family.is_robust else self.state.problem.family

    @property
    def beta(self) -> Floats:
        return self.state.problem.design.to_beta @ self.state.estimate.gamma[:, 0]

    @property
    def field(self) -> FieldValues:
        return self._field(self.stack.summed(self.state.estimate.fields.f), "f")

    @property
    def misfit(self) -> FieldValues:
        """That of the first field."""
        g = self.state.estimate.fields.g[: self.stack.first.coefficients.size]
        first = self.stack.first
        return self._field(g * first.lumped_norm / first.lumped / np.sqrt(self.state.lam), "g")

    @cached_property
    def terms(self) -> list[FittedTerm]:
        state = self.state
        stack = self.stack
        stack.set(state.theta)
        effects = [None] * len(self.plan.fields) + list(self.plan.effects)
        fitted = []
        for (term, rows, ratio), effect in zip(stack, effects, strict=True):
            coefficients = term.published(state.estimate.fields.f[rows])
            estimate: FieldValues | Floats = coefficients[:, 0]
            if term.is_summed:
                estimate = self._field(coefficients, "f")
            elif isinstance(term, FieldTerm):
                estimate = FieldValues(self.observations.basis, Steady(), coefficients, term.unseen)
            theta = {tunable.name: state.theta[tunable.name] for tunable in term.tunables}
            fitted.append(
                FittedTerm(
                    name=term.name, effect=effect, estimate=estimate, lam=state.lam * ratio, theta=theta
                )
            )
        return fitted

    @property
    def edf(self) -> float:
        return float(self._counted.edf)

    @cached_property
    def sigma2(self) -> float:
        return self._counted.scale

    @cached_property
    def beta_covariance(self) -> Floats:
        return estimate_and_covariance(self.state, "wald", self.sigma2, self.edf, self.of_levels)[1]

    @cached_property
    def bayesian_covariance(self) -> Floats:
        """That of β, which allows for the smoothing bias."""
        return estimate_and_covariance(self.state, "bayesian", self.sigma2, self.edf, self.of_levels)[1]

    @cached_property
    def error_parts(self) -> ErrorParts:
        return self.error_parts_at(self.state, self.edf)

    def error_parts_at(self, state: State, edf: float) -> ErrorParts:
        """Those of β in a fit of these rows at any λ."""
        grouped = [index for index, term in enumerate(self.terms) if isinstance(term.effect, Grouped)]

        def of_levels(loads: Floats) -> list[tuple[Floats, float]]:
            return [(self.of_levels(loads, [index]), self.term_figures[index].edf) for index in grouped]

        pilot = self.pilot.state if self.pilot and state is self.state else None
        return error_parts(
            state, self.sigma2, edf, of_levels, self.survey.labels, self._roughness.detail, pilot
        )

    @cached_property
    def unresolved(self) -> Floats | None:
        """See `unresolved_variances`. A λ that the user gave need say nothing of how rough the field is."""
        if self.plan.request.given_lam is not None:
            return None
        if not self.plan.family.has_residuals:
            return None
        is_areal = isinstance(self.observations.inputs.where, Regions)
        return unresolved_variances(self.stack, self.state, is_areal, self._roughness.detail)

    @cached_property
    def curvature(self) -> Curvature:
        if self.pilot:
            return replace(self.pilot.curvature, state=self.state)
        curvature = Curvature.of(self.choice, self.plan.request)
        self.smoother.solver.forget()
        return curvature

    @cached_property
    def estimated(self) -> dict[str, Estimated]:
        return estimated_figures(self.stack, self.curvature)

    @cached_property
    def shifts(self) -> Shifts:
        """What one standard deviation of λ and of the unknowns does to the fit."""
        shifts = self.curvature.shifts()._replace(widen=self._roughness.whole)
        self.smoother.solver.forget()
        return shifts

    def of_levels(self, loads: Floats, among: Container[int] | None = None) -> Floats:
        """(k, k) the prior covariance of the random effects' part of `loads`ᵀf, for `loads` (N, k)."""
        return self.sigma2 * levels_covariance(self.stack, self.terms, loads, among)

    @cached_property
    def term_figures(self) -> list[TermFigures]:
        counted = self.pilot or self
        return figures_by_term(
            self.stack, self.state, edf_by_term(counted.stack, counted.state, self.edf), self.sigma2
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        problem = replace(self.as_observed, family=self.state.problem.family)
        trials = self.observations.inputs.trials
        trials = None if trials is None else trials[self.observations.kept]
        return Likelihood(log_likelihood(problem, self.state.eta, trials), deviance_of_constant(problem))

    @cached_property
    def findings(self) -> list[Finding]:
        return self.examined(frugal=False)

    def examined(self, *, frugal: bool) -> list[Finding]:
        """See `examine`."""
        choice = replace(self.choice, known_edf=self.pilot.edf) if self.pilot else self.choice
        findings = examine(choice, self.plan.request, self.survey, frugal=frugal)
        if self.pilot:
            of_search = convergence_findings(self.pilot.choice, self.pilot.plan.request)
            findings += [finding for finding in of_search if finding.name == "search"]
        penalty = self.plan.penalty
        if isinstance(penalty.pde.diffusion, Real) and not (frugal and self.choice.criterion == "given"):
            tensor = aspect_tensor(penalty.basis.domain)
            # A stray place alone makes a hull thin.
            if tensor is not None and not check_places(self.survey).warning:
                findings.append(check_layers(self.state, self.survey, tensor))
        return findings

    def curve(self) -> Curve:
        if self.known_curve is None:
            state = self.state
            lams = state.lam * np.logspace(-2, 2, 33 if state.problem.is_linear else 9)
            self.known_curve = curve_over(state.problem, state.theta, lams, state)
        return self.known_curve

    def linear_predictor(self) -> Floats:
        """η for all of this rank's input rows, fitted or not; NaN where there is no estimate."""
        observations = self.observations
        field = self.field
        covariates, by_effect = split_columns(observations.covariates, self.plan.effects)
        eta = field.values(field.sampler_at(observations.sites)) + observations.offset
        for term, values in zip(self.terms[len(self.plan.fields) :], by_effect, strict=True):
            eta += term.values(term.sampler(field.domain, observations.sites, values))
        return eta + with_intercept(covariates, self.has_intercept) @ self.beta

    @property
    def probes(self) -> int:
        """How many the edf comes from, or 0 if it is exact."""
        return 1 if self._counts_from_pilot else self.state.problem.traces.probe_count

    @property
    def _counts_from_pilot(self) -> bool:
        return bool(self.pilot) and self.plan.trace == "auto" and not self.plan.family.has_kink

    @property
    def _counted(self) -> Choice:
        """The choice with its edf. One probe tells what the finer waves add to the pilot's, as its noise cancels."""
        if self.pilot and self._counts_from_pilot and np.isnan(self.choice.known_edf):
            probe = ProbeTraces(1, self.plan.seed)
            fine, coarse = (probe.trace(one.state.regression, None).value for one in (self, self.pilot))
            self.choice = replace(self.choice, known_edf=self.pilot.edf + fine - coarse)
        return self.choice

    @cached_property
    def _roughness(self) -> Roughness:
        return self.pilot._roughness if self.pilot else Roughness.of(self.choice)

    def _problem(self) -> Problem:
        plan = self.plan
        observations = self.observations
        kept = observations.kept
        covariates = with_intercept(
            split_columns(observations.covariates[kept], plan.effects)[0], self.has_intercept
        )
        names = coefficient_names(plan.names, self.has_intercept)
        return Problem(
            smoother=self.smoother,
            design=Design(self.smoother.rows, covariates, names, self.smoother.free),
            family=plan.family,
            y=observations.y[kept],
            weights=observations.weights[kept],
            offset=(observations.offset + observations.sites.log_extent)[kept],
            seed=plan.seed,
            trace=plan.trace,
            row_names=observations.names,
            is_rough=plan.request.is_trial,
            journal=plan.journal,
        )

    def _sign(self, problem: Problem) -> None:
        """Put into the journal what tells this search from one of other data, or of another model."""
        plan, stack = self.plan, self.stack
        names = [
            plan.request.label,
            plan.family,
            *problem.design.names,
            *(one.name for one in self.smoother.tunables),
        ]
        by_row = np.column_stack(
            [problem.y, problem.weights, problem.offset, problem.design.covariates, self.survey.points]
        )
        of_penalty = stack.coefficients.norms(np.hstack([*stack.sizes(), stack.source, stack.lift]))
        lams: Any = [] if plan.request.lams is None else plan.request.lams
        sizes = [
            problem.rows.count,
            stack.coefficients.count,
            plan.seed,
            *lams,
        ]
        plan.journal.step(
            ", ".join(map(str, names)), [*sizes, *problem.rows.norms(by_row), *of_penalty], 1e-9
        )

    def _with_finite_levels(self) -> Problem:
        # One part can supply all of a total that it shares with another.
        silent = (
            self.smoother.observation.curved & self.stack.first.ties.straddling & (self.as_observed.y > 0)
        )
        return with_finite_levels(self.as_observed, silent)

    def _field(self, coefficients: Floats, name: str) -> FieldValues:
        time = self.observations.time
        by_time = coefficients.reshape(-1, time.size)
        return FieldValues(self.observations.basis, time, by_time, self.stack.first.unseen, name)


def warn_of(findings: list[Finding]) -> None:
    for finding in findings:
        if finding.warning:
            warn(finding.warning)


def _absorbs_constants(smoother: Smoother) -> bool:
    """Where the penalty leaves constants free, the field is the intercept."""
    rows = smoother.rows
    absorbed = Span(rows, smoother.free).coordinates(np.ones((rows.size, 1)))[:, 0]
    return bool(absorbed @ absorbed >= (1 - 1e-10) * rows.count)

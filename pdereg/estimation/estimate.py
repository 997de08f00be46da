"""Joins the observations, the penalty, the smoother and the statistics into one finished estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import warn
from pdereg.estimation.field_values import Field
from pdereg.inputs.observations import Observations
from pdereg.physics.penalty import Penalty
from pdereg.smoother import starting_theta
from pdereg.solvers.mixed import MixedSmoother
from pdereg.stats.design import Design, orthonormal
from pdereg.stats.families import Family
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.cascade import Step
from pdereg.stats.search.choose import select
from pdereg.stats.search.joint import Request, Tuned

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about a fit but its rows. `theta`, if given, fixes the unknowns."""

    penalty: Penalty
    family: Family
    names: list[str]
    intercept: bool
    request: Request
    solver: str
    petsc_options: Mapping[str, Any]
    seed: int
    trace: str | int
    theta: Floats | None = None


@dataclass(frozen=True, eq=False)
class Estimation:
    """A finished estimate, with the smoother that inference goes on using."""

    plan: Plan
    observations: Observations
    smoother: MixedSmoother
    tuned: Tuned
    path: list[Step]
    has_intercept: bool

    @property
    def state(self) -> State:
        return self.tuned.state

    @property
    def beta(self) -> Floats:
        return self.state.problem.design.to_beta @ self.state.estimate.gamma[:, 0]

    def linear_predictor(self) -> Floats:
        """η for all of this rank's input rows, fitted or not; NaN where there is no estimate. Collective."""
        observations, field = self.observations, self.as_field(self.state.estimate.fields.f)
        covariates = with_intercept(observations.covariates, self.has_intercept)
        return (
            field.values(field.sampler_at(observations.sites)) + covariates @ self.beta + observations.offset
        )

    def as_field(self, coefficients: Floats) -> Field:
        time = self.observations.time
        return Field(self.plan.penalty.basis, time, coefficients.reshape(-1, time.size), self.smoother.unseen)


def with_intercept(covariates: Floats, wanted: bool) -> Floats:
    """The covariates after a column of ones, if that is `wanted`."""
    return np.column_stack([np.ones(len(covariates)), covariates]) if wanted else covariates


def estimate(plan: Plan, observations: Observations) -> Estimation:
    """Fit the kept rows. Collective."""
    kept, sites, request = observations.kept, observations.sites, plan.request
    smoother = MixedSmoother(
        plan.penalty,
        observations.time,
        sites.basis if kept.all() else sites.basis[kept],
        None if sites.time is None else sites.time[kept],
        solver=plan.solver,
        repeated=request.lams is None
        or len(request.lams) > 1
        or (plan.theta is None and bool(plan.penalty.blocks)),
        petsc_options=plan.petsc_options,
    )
    _warn_of_parts(smoother)
    rows = smoother.rows
    # Where the penalty leaves constants free, the field is the intercept.
    absorbed = rows.dot(orthonormal(rows, smoother.free), np.ones(rows.size))
    has_intercept = plan.intercept and bool(absorbed @ absorbed < (1 - 1e-10) * rows.count)
    covariates = with_intercept(observations.covariates[kept], has_intercept)
    design = Design(rows, covariates, [INTERCEPT] * has_intercept + plan.names, smoother.free)
    response = (observations.y[kept], observations.weights[kept], observations.offset[kept])
    problem = Problem(smoother, design, plan.family, *response, plan.seed, plan.trace)

    theta, blocks = starting_theta(smoother.blocks), smoother.blocks
    if plan.theta is not None:
        theta, blocks = plan.theta, []
    elif request.time_thetas is not None:
        theta[-1], blocks = request.time_thetas[0], blocks[:-1]
    estimation = Estimation(
        plan, observations, smoother, *select(problem, request, theta, blocks), has_intercept
    )
    if observations.time.roughness.any() and request.lams is None:
        _warn_of_wild_gaps(estimation)
    return estimation


def _warn_of_wild_gaps(estimation: Estimation) -> None:
    """Neither criterion sees the field where there are no data, and splines with a small λ_T can swing there."""
    observations, smoother, fields = (
        estimation.observations,
        estimation.smoother,
        estimation.state.estimate.fields,
    )
    sites, time, rows = observations.sites, observations.time, smoother.rows
    seen = fields.fitted[:, 0] / (sites.extent[observations.kept] if sites.integral else 1.0)
    at_knots = fields.f.reshape(-1, time.size)[~smoother.unseen] @ time.rows(time.knots).toarray().T
    (low, high), (lowest, highest) = (
        (-rows.max(-values), rows.max(values)) for values in (seen, at_knots.ravel())
    )
    if not smoother.forced and max(highest - high, low - lowest) > 2 * (high - low) + 1e-9 * abs(high):
        warn(
            f"Where there are no data the field runs from {lowest:.3g} to {highest:.3g}, against {low:.3g} to "
            f"{high:.3g} at the data. Do not trust it in the gaps, or give a larger λ_T or fewer knots."
        )


def _warn_of_parts(smoother: MixedSmoother) -> None:
    if count := smoother.unseen_parts:
        warn(
            f"{count} separate part{'s' * (count > 1)} of the domain (islands) hold no data. The field is NaN there."
        )
    if count := smoother.undetermined:
        warn(
            f"The data do not determine {count} of the field's levels: an island is seen only through a region that "
            "it shares, or a part only at one time. Those were set as close as possible to the rest."
        )

"""Estimating the density of events. All of it is collective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError, InputError, warn
from pdereg.base.spelling import option
from pdereg.estimation.estimation import Estimation, warn_of
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.cubature import exp_moments
from pdereg.geometry.regions import Regions
from pdereg.inputs.covariate_fields import covariate_fields
from pdereg.inputs.covariates import Columns
from pdereg.inputs.observations import Observations, observe
from pdereg.inputs.time_quadrature import rule_in_time
from pdereg.models.event_rows import EventRows, with_covariates
from pdereg.models.repeats import repeats_among, with_heaps_joined
from pdereg.models.specification import FitCall
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.results.maps import ByName, FieldsMap, Map
from pdereg.results.result import Result, finished
from pdereg.stats.families.amounts import Gaussian
from pdereg.stats.families.counts import Events
from pdereg.stats.search.request import Request

NO_MASS = -1000.0
"""The log-density on a part of the domain that has no events."""
_ALWAYS_EXACT = 500  # coefficients. The usual rule would count the many rows of the integral as a large fit.
_MOST_ROUNDS = 40
_SETTLED = 1e-5  # of the mass
_MOST_MISSED = 0.01
_TOO_TIGHT = "Use a finer mesh, or a larger λ. Events that lie on lines belong on a network."


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityEstimate:
    """A fit of counts, and what makes it a density.

    Attributes:
        count, total: The number of events, and the sum of their weights.
        cluster_size: How many of them count as one, for λ and the intervals.
        covariates: (N, m, q) their coefficients.
        level: What is added to the fit so that it integrates to 1 by the finest rule.
    """

    result: Result
    count: int
    total: float
    cluster_size: float
    covariates: Floats
    level: float

    @cached_property
    def log_density(self) -> FieldValues:
        result = self.result
        coefficients = _summed(result.field, self.covariates, result.beta) + self.level
        return replace(result.field, coefficients=coefficients, unseen=np.zeros_like(result.field.unseen))

    def on_map(self) -> Map:
        """The logarithm is what the elements hold, so the others are its exponential at each place."""

        def derived(values: ByName) -> ByName:
            logs = values["log_density"]
            is_empty = logs < 0.9 * NO_MASS
            density = np.exp(logs)
            return {
                "log_density": np.where(is_empty, np.nan, logs),
                "density": density,
                "intensity": self.total * density,
            }

        return FieldsMap({"log_density": self.log_density}, derived)

    @property
    def lam(self) -> float | tuple[float, ...]:
        """As in −Σ g + n∫exp g + λ·penalty, whereas the fit's own goes with the deviance."""
        factor = self.cluster_size / 2
        lam = self.result.lam
        if not isinstance(lam, tuple):
            return lam * factor
        is_rate = _has_rate(self.result.field.time)
        return tuple(
            weight if is_rate and index == 1 else weight * factor for index, weight in enumerate(lam)
        )


def estimate_density(
    call: FitCall, points: Any, covariates: Any, *, times: Any, weights: Any
) -> DensityEstimate:
    """See `Model.density`."""
    model = call.model
    if isinstance(call.lam, str) and call.lam.lower() in ("gcv", "cv"):
        raise InputError(
            f"A density's λ is chosen by {option('lam', 'auto')}, which is REML, or from a list."
        )
    layout, basis, inputs = call.read(points, None, times, weights=weights)
    if isinstance(inputs.where, Regions) or (inputs.times is not None and inputs.times.ndim > 1):
        raise InputError(
            "A density needs the place and the moment of each event. For counts, use the poisson family."
        )
    with progress.showing(basis.domain.comm, "Assembling"):
        inputs = replace(inputs, z=np.ones(inputs.rows.size))
        events = observe(
            inputs,
            basis,
            time=model.time,
            clock=layout.clock,
            family=Gaussian("identity"),
            outside=call.outside,
        )
        fields = covariate_fields(covariates, basis, events.time)
        stacked = np.empty((basis.dofs.size, events.time.size, len(fields)))
        for index, values in enumerate(fields.values()):
            stacked[:, :, index] = values
        rows = EventRows(events, model.fields[0].penalty.mass if model.leaves_constants_free() else None)
        own_weights = events.weights[events.kept]
        places = with_heaps_joined(rows.events, _as_located(events), basis.domain)
        repeats = repeats_among(rows.events, places, own_weights)
        request = _for_deviance(call.request(events), events, repeats.size)
        is_capped = bool(rows.events.sum(repeats.capped < (1 - 1e-9) * own_weights))
        first_weights = repeats.capped if is_capped and request.given_lam is None else own_weights
        observations = with_covariates(rows.observations(first_weights / repeats.size), stacked)
        if call.trace == "auto" and basis.dofs.count * events.time.size <= _ALWAYS_EXACT:
            call = replace(call, trace="exact")
        try:
            plan = call.plan(observations, request, Events("log"), names=list(fields))
            estimation = Estimation(plan, observations)
            warn_of(estimation.findings)
            if first_weights is not own_weights:
                estimation.refit(weights=rows.weights(own_weights / repeats.size))
            if not rows.is_exact:
                _correct_the_rule(estimation, rows, stacked, own_weights / repeats.size)
        except ConvergenceError as error:
            raise ConvergenceError(f"The density did not converge. {_TOO_TIGHT} The cause: {error}") from None
        mass = _integral(estimation.field, _summed(estimation.field, stacked, estimation.beta))
    if abs(mass - 1) > _MOST_MISSED:
        warn(f"The density changes too steeply within the cells of the mesh. {_TOO_TIGHT}")
    result = finished(estimation, Columns(list(fields), named=True), layout.coordinates)
    return DensityEstimate(
        result=result,
        count=rows.events.count,
        total=float(rows.events.sum(own_weights)),
        cluster_size=repeats.size,
        covariates=stacked,
        level=-float(np.log(mass)),
    )


def _as_located(events: Observations) -> Floats:
    """(n, d) where the events count. Snapping heaps them at dead ends and corners, as an address does."""
    basis = events.basis
    space = events.sites.space[events.kept]
    dofs = basis.dofs.fetch(lambda own: basis.points[own], space.indices)
    return (
        (space.data[:, None] * dofs)
        .reshape(space.shape[0], basis.cell_dofs.shape[1], basis.domain.dim)
        .sum(axis=1)
    )


def _has_rate(time: TimeBasis) -> bool:
    """Whether λ_T is a term of the PDE, and not the weight of a penalty."""
    return time.known_rate(1.0) > 0


def _for_deviance(request: Request, events: Observations, cluster_size: float) -> Request:
    if request.lams is None:
        return request
    factor = 2 / cluster_size
    weights = {
        name: values if name == TIME_WEIGHT and _has_rate(events.time) else values * factor
        for name, values in request.weights.items()
    }
    return replace(request, criterion="reml", lams=request.lams * factor, weights=weights)


def _summed(field: FieldValues, covariates: Floats, beta: Floats) -> Floats:
    """(N, m) the field with the intercept, if `beta` has one, and the covariates."""
    count = covariates.shape[2]
    intercept, slopes = np.split(beta, [len(beta) - count])
    return np.where(
        field.unseen[:, None], NO_MASS, field.coefficients + covariates @ slopes + intercept.sum()
    )


def _correct_the_rule(estimation: Estimation, rows: EventRows, covariates: Floats, weights: Floats) -> None:
    """At the end the fit is the one that the finest rule would give, for a small share of its rows."""
    progress.stage("Refining the integral")
    for _ in range(_MOST_ROUNDS):
        if rows.suit(_summed(estimation.field, covariates, estimation.beta)) < _SETTLED:
            return
        estimation.refit(weights=rows.weights(weights))
    warn("The integral of the density did not settle on this mesh. Use a finer mesh, or a larger λ.")


def _integral(field: FieldValues, log_density: Floats) -> float:
    moments, lengths = rule_in_time(field.time, 6)
    at_moments = log_density @ field.time.rows(moments).toarray().T
    masses = [field.basis.dofs.sum(exp_moments(field.basis, column)) for column in at_moments.T]
    return float(lengths @ masses)

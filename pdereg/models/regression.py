"""Fitting a response. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pdereg.base import progress
from pdereg.base.errors import warn
from pdereg.estimation.estimate import estimate
from pdereg.estimation.estimation import Estimation, warn_of
from pdereg.estimation.plan import Plan
from pdereg.inputs.copies import with_copies_joined
from pdereg.inputs.groups import read_labels
from pdereg.inputs.observations import Observations, observe
from pdereg.models.specification import FitCall
from pdereg.results.result import Result, finished
from pdereg.stats.families.family import Family
from pdereg.stats.search.request import Request


class Measurements:
    """The rows of one call, read once. They serve any model whose domain has the same coordinates."""

    def __init__(
        self,
        call: FitCall,
        where: Any,
        *,
        covariates: Any = None,
        times: Any = None,
        groups: Any = None,
        z: Any,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> None:
        vectors = {"z": z, "weights": weights, "offset": offset, "trials": trials}
        self._layout, _, self._inputs = call.read(where, covariates, times, **vectors)
        self._labels = read_labels(self._inputs, groups)

    def observed(self, call: FitCall, family: Family) -> tuple[Observations, Request]:
        """Located in the call's domain, with what the call asks of λ."""
        layout = self._layout
        basis = call.model.fields[0].penalty.basis.placed_in(layout.geography)
        observations = observe(
            self._inputs, basis, time=call.model.time, clock=layout.clock, family=family, outside=call.outside
        )
        request = call.request(observations, layout.encoder.effects)
        joins_copies = request.has_priors and not family.discrete
        return with_copies_joined(observations) if joins_copies else observations, request

    def plan(self, call: FitCall, observations: Observations, request: Request, family: Family) -> Plan:
        encoder = self._layout.encoder
        return call.plan(
            observations, request, family, names=encoder.names, effects=encoder.effects, labels=self._labels
        )

    def result(self, estimation: Estimation, asked: Family) -> Result:
        """It warns of what the checks find."""
        layout = self._layout
        if (family := estimation.state.problem.family).name != asked.name:
            taken = family.name.replace("_", " ")
            warn(f"The data are overdispersed, so they were fitted as {taken}, and not as {asked.name}.")
        warn_of(
            estimation.findings if estimation.plan.request.is_automatic else estimation.examined(frugal=True)
        )
        result = finished(estimation, layout.encoder, layout.coordinates)
        return replace(result, rasters=layout.rasters, response=layout.response)


def regress(call: FitCall, families: Sequence[Family], measurements: Measurements) -> list[Result]:
    """See `Model.fit`. The `families` differ only in their quantile, and each has a result."""
    with progress.showing(call.model.domain.comm, "Assembling"), call.keeping_checkpoint():
        observations, request = measurements.observed(call, families[0])
        plans = [measurements.plan(call, observations, request, family) for family in families]
        return [measurements.result(estimate(plan, observations), plan.family) for plan in plans]

"""Fitting a response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pdereg.base import progress
from pdereg.estimation.estimate import warn_of
from pdereg.estimation.overdispersion import with_dispersion
from pdereg.inputs.copies import with_copies_joined
from pdereg.inputs.groups import read_labels
from pdereg.inputs.observations import observe
from pdereg.models.specification import FitCall
from pdereg.results.result import Result, finished
from pdereg.stats.families import Family


def regress(
    call: FitCall,
    families: Sequence[Family],
    where: Any,
    *,
    covariates: Any,
    times: Any,
    groups: Any,
    **vectors: Any,
) -> list[Result]:
    """See `Model.fit`. The `families` differ only in their quantile, and each has a result. Collective."""
    layout, basis, inputs = call.read(where, covariates, times, **vectors)
    encoder = layout.encoder
    results = []
    with progress.showing(basis.domain.comm, "Assembling"):
        observations = observe(
            inputs, basis, time=call.model.time, clock=layout.clock, family=families[0], outside=call.outside
        )
        request = call.request(observations, encoder.effects)
        if (request.is_compared or request.criterion == "auto") and not families[0].discrete:
            observations = with_copies_joined(observations)
        labels = read_labels(inputs, groups)
        for family in families:
            plan = call.plan(
                observations, request, family, names=encoder.names, effects=encoder.effects, labels=labels
            )
            estimation = with_dispersion(plan, observations)
            if not request.is_trial:
                warn_of(estimation.findings if request.is_compared else estimation.examined(frugal=True))
            result = finished(estimation, encoder, layout.coordinates)
            results.append(replace(result, rasters=layout.rasters, response=layout.response))
    return results

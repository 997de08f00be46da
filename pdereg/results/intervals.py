"""Intervals at new rows, from the posterior's standard errors. All of it is collective."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import Sampler
from pdereg.estimation.unresolved import noise_share
from pdereg.geometry.regions import Regions
from pdereg.inputs.reading import Inputs
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import linear_predictor, response_sampler
from pdereg.stats.inference import uncertainty


def interval(posterior: Posterior, inputs: Inputs, *, kind: str, level: float, **options: Any) -> Floats:
    """See `Fit.interval`. The `options` are those of `Posterior.standard_errors`."""
    result = posterior.result
    sampler = result.field.sampler(inputs) if kind == "field" else response_sampler(result, inputs)
    errors = posterior.standard_errors(inputs, sampler, whole=kind != "field", **options)
    centre = result.field.values(sampler) if kind == "field" else linear_predictor(result, inputs, sampler)
    return inputs.sharing.give(
        bounds_around(posterior, inputs, sampler, centre, errors, kind=kind, level=level)
    )


def bounds_around(
    posterior: Posterior,
    inputs: Inputs,
    sampler: Sampler,
    eta: Floats,
    errors: Floats,
    *,
    kind: str,
    level: float,
) -> Floats:
    """The intervals (n, 2) of this rank's rows, from their estimates and standard errors on the link scale."""
    result = posterior.result
    family = result.family
    margins = np.outer(errors, [-1, 1]) * ndtri((1 + level) / 2)
    if kind == "field":
        return eta[:, None] + margins
    trials = np.ones(len(eta)) if inputs.trials is None else inputs.trials
    if kind == "confidence":
        return np.sort(family.mean(eta[:, None] + margins), axis=1) * trials[:, None]
    weights = sampler.precision if family.free_scale else np.ones(len(eta))
    if inputs.weights is not None:
        inputs.rows.refuse(
            inputs.weights == 0, "weights is 0 in {rows}, so an observation there has no bound."
        )
        weights = weights * inputs.weights
    scale = result.sigma2 / weights * (1 - _detail_share(posterior))
    return uncertainty.predictive_interval(family, eta, errors, scale=scale, trials=trials, level=level)


def _detail_share(posterior: Posterior) -> float:
    """The part of a Gaussian fit's noise that is detail of the field, which a prediction must not count twice.

    It is what lies below the mesh, and what the `Roughness` adds to the variance φh/(1 − h) of a row that is left out.
    """
    estimation = posterior.estimation
    problem = estimation.state.problem
    if not problem.is_linear:
        return 0.0
    edf = posterior.result.edf
    share = (posterior.widening - 1) * edf / max(problem.rows.count - edf, 1.0)
    if posterior.unresolved is not None and not isinstance(posterior.result.where, Regions):
        share += noise_share(problem, posterior.unresolved)
    return min(share, 1.0)

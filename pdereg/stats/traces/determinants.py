"""REML's determinant, with its slopes. All of it is collective.

    log|B| − log|λP| = log|XᵀWX| − Σ log(1 − σ)

B is the Hessian and P the penalty where it is not zero. X spans the unpenalised directions, and σ are the hat matrix's
other eigenvalues. So the slope in log λ is −Σ σ, and those in the log weights are the leverages.
"""

from collections.abc import Sequence

import numpy as np

from pdereg.base import noise
from pdereg.smoother import PROBE_TOLERANCE, Tunable
from pdereg.stats.regression import Regression, batches
from pdereg.stats.traces.strategy import SpectralSum, Traces


def determinant(
    regression: Regression, traces: Traces, wanted: Sequence[Tunable], *, draws: int = 0, seed: int = 0
) -> SpectralSum:
    """The slopes come from that many `draws`, or else from the `traces`. Draws without factors have the value NaN."""
    smoother = regression.smoother
    if draws:
        found = _slopes_by_draws(regression, wanted, draws, seed)
    elif has_slopes_in_leverages(regression, wanted) and not traces.probe_count:
        found = SpectralSum.zero(regression, [])
        found.by_weight = traces.leverages(regression)
        found.gradient[0] = regression.unpenalised.size - regression.rows.sum(found.by_weight)
    else:
        return _of_hat_matrix(regression, traces, wanted)
    found.value = determinant_alone(regression, traces) if smoother.solver.has_determinant else np.nan
    return found


def determinant_alone(regression: Regression, traces: Traces) -> float:
    """Its value: from the factors, where there are any."""
    if not regression.smoother.solver.has_determinant:
        return _of_hat_matrix(regression, traces, []).value
    of_covariates = -np.linalg.slogdet(regression.inverse_information)[1]
    return float(regression.smoother.solver.log_determinant(regression.setting) + of_covariates)


def has_slopes_in_leverages(regression: Regression, wanted: Sequence[Tunable]) -> bool:
    smoother = regression.smoother
    return smoother.solver.has_determinant and not (wanted or smoother.observation.curved)


def _of_hat_matrix(regression: Regression, traces: Traces, wanted: Sequence[Tunable]) -> SpectralSum:
    smoother = regression.smoother
    found = traces.log_determinant(regression, wanted)
    unpenalised = regression.unpenalised
    found.value += unpenalised.log_volume
    found.by_weight += unpenalised.leverages()
    for batch in batches(smoother, unpenalised.size if smoother.observation.curved else 0):
        directions = unpenalised.combined((np.arange(unpenalised.size)[:, None] == batch).astype(float))
        fields = regression.fit(directions / regression.root_weights, tolerance=PROBE_TOLERANCE).fields
        found.by_field += 2 * smoother.observation.curvature(regression.root_weights * directions, fields.f)
    return found


def _slopes_by_draws(regression: Regression, wanted: Sequence[Tunable], count: int, seed: int) -> SpectralSum:
    """Data that are drawn from the model have a fit f* for which E[f*ᵀ(λP)′f*] is minus the slope.

    That fit is a draw from the posterior less the draw from the prior that has the same noise. The error has 1/count of
    the variance that REML's gradient has from the data themselves, so p parameters lose about p/(2·count) of
    log-likelihood.
    """
    smoother = regression.smoother
    setting = regression.setting
    rows = regression.rows
    found = SpectralSum.zero(regression, wanted)
    inside, outside = np.zeros((2, rows.size))
    for batch in batches(smoother, count):
        errors = noise.normal(seed, "data", rows.indices, batch)
        load = smoother.prior.noise(setting, seed, batch)
        drawn = regression.fit(
            errors / regression.root_weights, load=load, tolerance=regression.guiding_tolerance
        )
        simulated = drawn.fields + smoother.solver.prior_response(setting, load) * -1.0
        found.gradient -= smoother.prior.sensitivity(setting, simulated, simulated, wanted) / count
        at_data = regression.root_weights * drawn.fitted
        inside += np.sum(at_data**2, axis=1) / count
        outside += np.sum((errors - at_data) ** 2, axis=1) / count
        if smoother.observation.curved:
            found.by_field += smoother.observation.curvature(
                2 / count * regression.root_weights * at_data, drawn.fields.f
            )
    # Both estimate the leverages: the first is the steadier where they are small.
    typical = rows.sum(inside) / rows.sum(inside + outside)
    found.by_weight = (1 - typical) * inside + typical * (1 - outside)
    return found

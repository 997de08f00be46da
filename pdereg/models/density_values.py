"""A density and its intervals at new rows. All of it is collective."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.estimation.field_values import Sampler
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.reading import Inputs
from pdereg.models.density import NO_MASS, DensityEstimate
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import read_rows


class DensityAt:
    """At points, or over regions: their mean, or for `Regions(kind="integral")` their probability.

    Attributes:
        logs: (n,) for this rank's rows. They are −∞ on a part of the domain that had no events.
    """

    def __init__(self, estimate: DensityEstimate, points: Any, times: Any, distributed: bool) -> None:
        self._estimate = estimate
        inputs = read_rows(estimate.result, points, None, whole=False, times=times, distributed=distributed)
        where = inputs.where
        is_mean = isinstance(where, Regions) and where.kind == "mean"
        if isinstance(where, Regions):
            inputs = replace(
                inputs, where=Regions(shapes_of(where), "integral", where.names) if is_mean else where
            )
        elif inputs.times is not None and inputs.times.ndim > 1:
            raise InputError("At points, a density takes moments. Intervals of time go with Regions.")
        self.inputs: Inputs = inputs
        self._sampler: Sampler = estimate.log_density.sampler(inputs, log_link=True)
        logs = estimate.log_density.values(self._sampler)
        if is_mean and self._sampler.sites is not None:
            logs -= self._sampler.sites.log_extent
        self.logs = np.where(logs < 0.9 * NO_MASS, -np.inf, logs)

    def errors(self, *, of_intensity: bool, **options: Any) -> Floats:
        """(n,) the standard errors of the `logs`. The `options` are those of `standard_errors`."""
        estimate = self._estimate
        columns = estimate.covariates.reshape(
            estimate.log_density.coefficients.size, estimate.covariates.shape[2]
        )
        inputs = replace(
            self.inputs,
            covariates=self._sampler.observer @ columns if estimate.result.encoder.names else None,
        )
        errors = Posterior(estimate.result).standard_errors(inputs, self._sampler, whole=True, **options)
        if not of_intensity:  # the number of events is no part of a density's error
            errors = np.sqrt(np.maximum(errors**2 - estimate.cluster_size / estimate.total, 0.0))
        return np.where(np.isneginf(self.logs), np.nan, errors)

    def log_bounds(self, errors: Floats, level: float) -> Floats:
        """(n, 2) around the `logs`."""
        margins = np.outer(np.where(np.isneginf(self.logs), 0.0, errors), [-1, 1]) * ndtri((1 + level) / 2)
        return self.logs[:, None] + margins

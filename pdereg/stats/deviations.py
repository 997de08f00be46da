"""Random errors of a fit, in units of its scale."""

from collections.abc import Iterator

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE
from pdereg.stats.regression import LinearFit, Regression, batches


def deviations(
    regression: Regression, count: int, seed: int, bayesian: bool, other_rows: int = 0
) -> Iterator[tuple[Floats, LinearFit]]:
    """Draws of the estimate's error, a few at a time, each with the unit noise (n, k) behind it. Collective.

    A draw is the fit to pure noise in the data and, for the Bayesian covariance, in the PDE.
    """
    smoother = regression.smoother
    for batch in batches(smoother, count, other_rows):
        errors = noise.normal(seed, "data", regression.rows.indices, batch)
        load = smoother.prior.noise(regression.setting, seed, batch) if bayesian else None
        yield errors, regression.fit(errors / regression.root_weights, load=load, tolerance=PROBE_TOLERANCE)

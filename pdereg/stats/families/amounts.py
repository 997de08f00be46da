"""Families for continuous responses."""

from typing import Any

import numpy as np
import scipy
from scipy import special

from pdereg.base.arrays import Booleans, Floats
from pdereg.stats.families.family import Family, Sample, bounded_exp


class Additive(Family):
    """The response is η plus an error."""

    links = ("identity",)
    free_scale = True
    parameter_count = 1

    def mean(self, eta: Floats) -> Floats:
        return eta

    def predictor(self, mean: Floats) -> Floats:
        return mean

    def accepts(self, y: Floats) -> Booleans:
        return np.isfinite(y)

    def support(self) -> str:
        return "finite"


class Gaussian(Additive):
    name = "gaussian"
    is_linear = True

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return y - eta, np.ones_like(eta)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.norm(mean, np.sqrt(scale))

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        return -np.log(2 * np.pi * scale / sample.weights) / 2


class Gamma(Family):
    """The variance is φμ². The inverse link is μ = 1/η."""

    name = "gamma"
    links = ("log", "inverse")
    free_scale = True
    parameter_count = 1

    def mean(self, eta: Floats) -> Floats:
        if self.link == "log":
            return bounded_exp(eta)
        with np.errstate(divide="ignore"):
            return np.where(eta <= 0, np.inf, 1 / eta)

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean) if self.link == "log" else 1 / mean

    def accepts(self, y: Floats) -> Booleans:
        return (y > 0) & np.isfinite(y)

    def support(self) -> str:
        return "finite and positive"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return 2 * special.kl_div(1.0, y / self.mean(eta))

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return (y / mean - 1, y / mean) if self.link == "log" else (mean - y, mean**2)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.gamma(1 / scale, scale=mean * scale)

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        shapes = sample.weights / scale
        return shapes * (np.log(shapes) - 1) - special.gammaln(shapes) - np.log(sample.y)

    def likeliest_scale(self, sample: Sample, deviance: float) -> float:
        if not self.free_scale:
            return 1.0

        def loss(log_scale: float) -> float:
            scale = float(np.exp(log_scale))
            return deviance / (2 * scale) - sample.rows.sum(self.saturated(sample, scale))

        # log ν − ψ(ν) lies between 1/(2ν) and 1/ν, which brackets the maximum.
        bounds = np.log(deviance / sample.rows.count * np.array([0.5, 1.0]))
        return float(np.exp(scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x))


class Exponential(Gamma):
    name = "exponential"
    wider = "gamma"
    free_scale = False
    parameter_count = 0

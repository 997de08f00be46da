"""Families that wild responses do not sway. Their losses have a `scale`, in the units of y."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy import special

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.stats.families.amounts import Additive
from pdereg.stats.families.family import Family, Sample
from pdereg.stats.families.ties import LargeTies
from pdereg.stats.order_statistics import robust_spread, weighted_quantile

_LEAST_BEND = 0.25  # of the weight with which a step is sure to descend
_ON_THE_FIT = 1e-5  # of the scale
_DF_LIMITS = (1.0, 100.0)
_WILD = 6.0  # spreads
_CONTAMINATED = 0.005  # the share of wild rows from which ν is held down
_GUARDED_DF = 8.0  # 98% as efficient as least squares where the errors are normal


class Robust(Additive):
    is_robust = True

    def centre(self, sample: Sample, weights: Floats) -> Any:
        return weighted_quantile(sample.rows, sample.y, weights, 0.5)


@dataclass(frozen=True)
class Student(Robust):
    """The error is σ times Student's t with ν = `df`. The deviance is (ν + 1)σ²·log(1 + r²/νσ²), or r² as ν grows."""

    df: float = 4.0

    name = "student"
    parameter_count = 2
    precision = 0.02  # a row that turns wild moves σ by a jump

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (self.df + 1) * self.scale**2 * np.log1p(((y - eta) / self.scale) ** 2 / self.df)

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The second derivative is negative in the tails, so it is kept at a share of the secant's."""
        squares = ((y - eta) / self.scale) ** 2
        secant = (self.df + 1) / (self.df + squares)
        return secant * (y - eta), secant * np.maximum((self.df - squares) / (self.df + squares), _LEAST_BEND)

    def information(self, eta: Floats) -> Floats:
        return np.full_like(eta, (self.df + 1) / (self.df + 3))

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        return sample.weights * self._log_density(np.zeros(1))

    def likeliest_scale(self, sample: Sample, deviance: float) -> float:
        return self.scale**2

    def refitted(self, sample: Sample, eta: Floats, edf: float, free: int) -> Family:
        """σ and ν by maximum likelihood, from residuals that are freed of the fit's pull towards its rows.

        The likelihood is that of the residuals within a limit. Gross errors would drag ν towards 1, which wastes the
        good rows. So they only cap it, at a value that leaves them next to no influence.
        """
        rows, y, weights = sample
        leverage = min(edf / rows.count, 0.9)
        pull = self.slopes(y, eta)[0] / self.information(eta)
        residuals = (y - eta + leverage / (1 - leverage) * pull) * np.sqrt(1 - leverage)
        least = LargeTies(sample).least_scale(residuals)
        spread = max(robust_spread(rows, residuals, weights), least)
        sizes = np.abs(residuals) / spread
        shares = weights / rows.sum(weights)
        is_wild = sizes > _WILD
        wild = rows.sum(shares[is_wild])
        sizes, shares = sizes[~is_wild], shares[~is_wild]

        def loss(logs: Floats) -> float:
            scale, df = np.exp(logs)
            within = 1 - 2 * special.stdtr(df, -_WILD / scale)
            densities = replace(self, scale=scale, df=df)._log_density(sizes)
            return float((1 - wild) * np.log(within) - rows.dot(shares, densities))

        bounds = np.log([(0.2, 5.0), (_DF_LIMITS[0], _GUARDED_DF if wild > _CONTAMINATED else _DF_LIMITS[1])])
        found = scipy.optimize.minimize(loss, np.log([0.9, 4.0]), bounds=bounds, jac="3-point", tol=1e-12)
        scale, df = np.exp(found.x)
        return replace(self, scale=float(max(scale * spread, least)), df=float(df))

    def distance(self, other: Family, sample: Sample, eta: Floats) -> float:
        return float(2 * abs(np.log(other.scale / self.scale)))

    def _log_density(self, residuals: Floats) -> Floats:
        peak = -special.betaln(0.5, self.df / 2) - np.log(np.sqrt(self.df) * self.scale)
        return peak - self.deviance(residuals, np.zeros(1)) / (2 * self.scale**2)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.t(self.df, mean, np.sqrt(scale))

    def __str__(self) -> str:
        return f"student, with {self.df:.3g} degrees of freedom and the scale {self.scale:.4g}"


@dataclass(frozen=True)
class Quantile(Robust):
    """The deviance is the pinball loss r·(α − 1[r < 0]), for α = `quantile` and r = y + `shift` − η.

    The `scale` is one over the errors' density at 0, which sets the standard errors but not the fit.
    """

    quantile: float = 0.5
    shift: float = 0.0

    name = "quantile"
    has_kink = True

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y + self.shift - eta) * (self.quantile - (y + self.shift < eta))

    def best_constant(self, sample: Sample, offset: Floats, extents: Floats) -> Floats:
        rows, y, weights = sample
        levels = (y + self.shift - offset) / extents
        return offset + extents * weighted_quantile(rows, levels, weights * extents, self.quantile)

    def is_interpolated(self, y: Floats, eta: Floats) -> Booleans:
        return np.abs(y + self.shift - eta) <= _ON_THE_FIT * self.scale

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The loss has a kink in place of a second derivative, so this gives the expected one."""
        sides = np.where(self.is_interpolated(y, eta), 0.0, self.quantile - (y + self.shift < eta))
        return sides / 2, self.information(eta)

    def information(self, eta: Floats) -> Floats:
        return np.full_like(eta, 1 / (2 * self.scale))

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        return np.full(len(sample.y), np.nan)

    @property
    def unit_scale(self) -> float:
        """The score's variance over the information."""
        return self.quantile * (1 - self.quantile) * self.scale / 2

    def pearson_scale(self, sample: Sample, pearson: Floats, edf: float) -> float:
        return self.unit_scale * sample.rows.sum(sample.weights) / sample.rows.count

    def refitted(self, sample: Sample, eta: Floats, edf: float, free: int) -> Family:
        """The scale is the slope of the residuals' quantile function, with Hall and Sheather's (1988) bandwidth.

        The rows that the fit passes through are left out.
        """
        rows, y, weights = sample
        residuals = y + self.shift - eta
        of_data = robust_spread(rows, y - self.centre(sample, weights), weights)
        weights = weights * (np.abs(residuals) > 1e-7 * of_data)
        if not (count := rows.sum(weights > 0)):
            return replace(self, scale=of_data)
        normal = special.ndtri(self.quantile)
        width = (1.5 * 1.96**2 * np.exp(-(normal**2)) / (2 * np.pi) / (2 * normal**2 + 1) / count) ** (1 / 3)
        below = rows.sum(weights[residuals < 0]) / rows.sum(weights)
        shares = max(below - width, 0.0), min(below + width, 1.0)
        low, high = (weighted_quantile(rows, residuals, weights, share) for share in shares)
        return replace(self, scale=float((max(high, 0.0) - min(low, 0.0)) / (shares[1] - shares[0])))

    def statistic_of(self, response: str | None) -> str | None:
        return f"{self.quantile:g} quantile of {response or 'the response'}"

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        raise InputError(
            "One quantile says nothing of where new observations fall. Fit two, as in quantile=[0.025, 0.975]."
        )

    def __str__(self) -> str:
        return f"quantile {self.quantile:g}"

"""Families that wild responses do not sway. Their losses have a `scale`, in the units of y."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.stats.families import Additive

_LEAST_BEND = 0.25  # of the weight with which a step is sure to descend
_ON_THE_FIT = 1e-5  # of the scale


class Robust(Additive):
    """Its loss grows more slowly than a square."""


@dataclass(frozen=True)
class Student(Robust):
    """The error is σ times Student's t with ν = `df`. The deviance is (ν + 1)σ²·log(1 + r²/νσ²), or r² as ν grows."""

    df: float = 4.0

    name = "student"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (self.df + 1) * self.scale**2 * np.log1p(((y - eta) / self.scale) ** 2 / self.df)

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The second derivative is negative in the tails, so it is kept at a share of the secant's."""
        squares = ((y - eta) / self.scale) ** 2
        secant = (self.df + 1) / (self.df + squares)
        return secant * (y - eta), secant * np.maximum((self.df - squares) / (self.df + squares), _LEAST_BEND)

    def information(self, eta: Floats) -> Floats:
        return np.full_like(eta, (self.df + 1) / (self.df + 3))

    def log_density(self, residuals: Floats) -> Floats:
        peak = -special.betaln(0.5, self.df / 2) - np.log(np.sqrt(self.df) * self.scale)
        return peak - self.deviance(residuals, np.zeros(1)) / (2 * self.scale**2)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.t(self.df, mean, np.sqrt(scale))

    def __str__(self) -> str:
        return f"student, with {self.df:.3g} degrees of freedom and the scale {self.scale:.4g}"


@dataclass(frozen=True)
class Quantile(Robust):
    """The deviance is the pinball loss r·(α − 1[r < 0]), for α = `quantile`.

    The `scale` is one over the errors' density at 0, which sets the standard errors but not the fit.
    """

    quantile: float = 0.5

    name = "quantile"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) * (self.quantile - (y < eta))

    def is_interpolated(self, y: Floats, eta: Floats) -> Booleans:
        return np.abs(y - eta) <= _ON_THE_FIT * self.scale

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The loss has a kink in place of a second derivative, so this gives the expected one."""
        return np.where(self.is_interpolated(y, eta), 0.0, self.quantile - (y < eta)) / 2, self.information(
            eta
        )

    def information(self, eta: Floats) -> Floats:
        return np.full_like(eta, 1 / (2 * self.scale))

    @property
    def dispersion(self) -> float:
        """The score's variance over the information."""
        return self.quantile * (1 - self.quantile) * self.scale / 2

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        raise InputError(
            "One quantile says nothing of where new observations fall. Fit two, as in quantile=[0.025, 0.975]."
        )

    def __str__(self) -> str:
        return f"quantile {self.quantile:g}"

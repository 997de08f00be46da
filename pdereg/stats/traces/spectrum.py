"""GCV and REML at every λ, from solves at one.

If σ is an eigenvalue of the hat matrix at λ₀, it becomes σ/d at λ = tλ₀, with d = σ + t(1 − σ), and the
residual along its eigenvector is multiplied by t/d.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from pdereg.base.arrays import Booleans, Floats
from pdereg.stats.weak_priors import complexity_prior

type Rule = tuple[Floats, Floats]
"""The nodes and the weights of a quadrature rule in σ."""

type Window = tuple[float, float]
"""The least and the greatest λ."""

_SETTLED_LAM = 0.01  # between two rules; the better is far nearer to the truth


def gcv_score(count: int, deviance: Floats | float, edf: Floats | float) -> Floats:
    """n·deviance/(n − edf)², kept finite at interpolation."""
    return count * deviance / np.maximum(count - edf, 1e-9) ** 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """Exact rules for the trace and for the squared residual, at λ₀ = `lam`.

    The methods take λ as a number or an array. They are not collective.
    """

    lam: float
    count: int
    unpenalised: int
    penalty: float
    trace: Rule
    residual: Rule

    def _terms(self, lam: Floats | float, rule: Rule) -> tuple[Floats, Floats, Floats]:
        ratio = np.asarray(lam)[..., None] / self.lam
        sigma = np.clip(rule[0], 0.0, 1.0)
        return ratio, sigma, sigma + ratio * (1 - sigma)

    def edf(self, lam: Floats | float) -> Floats:
        _, sigma, divisor = self._terms(lam, self.trace)
        return self.unpenalised + (sigma / divisor) @ self.trace[1]

    def gcv(self, lam: Floats | float) -> Floats:
        ratio, _, divisor = self._terms(lam, self.residual)
        return gcv_score(self.count, (ratio / divisor) ** 2 @ self.residual[1], self.edf(lam))

    def reml(self, lam: Floats | float) -> Floats:
        """(n − m)·log(RSS + λ·penalty) − Σ log(1 − σ), up to a constant."""
        ratio, sigma, divisor = self._terms(lam, self.residual)
        moved = ((ratio - 1) ** 2 * sigma / divisor) @ self.residual[1]
        objective = self.residual[1].sum() + ratio[..., 0] * self.penalty - moved
        ratio, _, divisor = self._terms(lam, self.trace)
        fit = (self.count - self.unpenalised) * np.log(np.where(objective > 0, objective, np.inf))
        return fit + np.log(divisor / ratio) @ self.trace[1]

    def posterior(self, lam: Floats | float) -> Floats:
        """The same with the default's prior."""
        ratio, sigma, divisor = self._terms(lam, self.trace)
        complexity = np.log(divisor / ratio / np.maximum(1 - sigma, 1e-12)) @ self.trace[1]
        return self.reml(lam) + 2 * complexity_prior(complexity, self.count)[0]

    def usable(self, window: Window) -> Window:
        """The part of the window in which the criteria can be believed."""
        return window

    def lowest(self, criterion: str, window: Window) -> float:
        """The λ at which "gcv", "reml" or "auto" is lowest."""
        function = {"gcv": self.gcv, "reml": self.reml, "auto": self.posterior}[criterion]
        grid = np.geomspace(*window, 2 + int(8 * np.log10(window[1] / window[0])))
        values = function(grid)
        return _valley_floor(function, grid, values, self._first_guess(grid, values))

    def is_settled(self, lams: Floats | float, tolerance: float = 2e-5) -> Booleans:
        """Whether GCV and edf at each λ are as good as final."""
        return np.ones(np.shape(lams), dtype=bool)

    def confirms(self, best: float, criterion: str, window: Window) -> bool:
        """Whether its `lowest`, which is `best`, is final."""
        return True

    def _first_guess(self, grid: Floats, values: Floats) -> int:
        return int(np.argmin(values))


@dataclass(frozen=True, eq=False, kw_only=True)
class LanczosSpectrum(Spectrum):
    """Rules after some Lanczos steps. They hold only near λ₀, and are judged by `earlier` ones of a lower degree."""

    earlier: Spectrum | None
    most_share: float
    """The largest edf/n to which it is searched."""

    def usable(self, window: Window) -> Window:
        def excess(log_lam: float) -> float:
            return float(self.edf(np.exp(log_lam))) - self.most_share * self.count

        lower, upper = np.log(window)
        if excess(lower) <= 0 or excess(upper) >= 0:
            return window
        return float(np.exp(scipy.optimize.brentq(excess, lower, upper))), window[1]

    def is_settled(self, lams: Floats | float, tolerance: float = 2e-5) -> Booleans:
        if self.earlier is None:
            return np.zeros(np.shape(lams), dtype=bool)
        same_gcv = np.isclose(self.gcv(lams), self.earlier.gcv(lams), rtol=tolerance, atol=0.0)
        return same_gcv & np.isclose(self.edf(lams), self.earlier.edf(lams), rtol=30 * tolerance, atol=0.0)

    def confirms(self, best: float, criterion: str, window: Window) -> bool:
        if self.earlier is None or not self.is_settled(best):
            return False
        return bool(abs(np.log(best / self.earlier.lowest(criterion, window))) < _SETTLED_LAM)

    def _first_guess(self, grid: Floats, values: Floats) -> int:
        return int(np.argmin(np.abs(np.log(grid / self.lam))))


def _valley_floor(function: Callable[[Floats], Floats], grid: Floats, values: Floats, index: int) -> float:
    """The lowest point of the valley that holds `grid[index]`."""
    for side in (1, -1):
        while 0 <= index + side < len(grid) and values[index + side] < values[index]:
            index += side
    if index in (0, len(grid) - 1):
        return float(grid[index])
    bracket = np.log(grid[[index - 1, index + 1]] / grid[index])
    found = scipy.optimize.minimize_scalar(
        lambda x: function(grid[index] * np.exp(x)), bounds=bracket, options={"xatol": 1e-8}
    )
    return float(grid[index] * np.exp(found.x))

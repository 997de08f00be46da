"""Families and links, as functions of the linear predictor η for a prior weight of 1.

Every pair here has a concave log-likelihood, so Newton's weights are positive.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.spelling import option

_MOST_LOG = 300.0  # keeps exp(η) and its square finite


def _exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_MOST_LOG, _MOST_LOG))


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y given η. `alpha` is the negative binomial's dispersion, and `scale` the unit of η."""

    link: str
    alpha: float = 0.0
    scale: float = 1.0

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    free_scale: ClassVar[bool] = False
    """Whether the variance has a factor φ that must be estimated."""
    discrete: ClassVar[bool] = False
    has_alpha: ClassVar[bool] = False
    """Whether `alpha` must be estimated."""
    has_residuals: ClassVar[bool] = True
    """Whether each row is an observation, whose distance from its mean says something."""
    wider: ClassVar[str | None] = None
    """The name of the family that has this one's mean, and estimates a dispersion."""

    def mean(self, eta: Floats) -> Floats:
        return _exp(eta)

    def predictor(self, mean: Floats) -> Floats:
        """The link function."""
        return np.log(mean)

    def start(self, y: Floats, weights: Floats) -> Floats:
        """A mean near y at which the link is finite."""
        return y

    def edges(self, y: Floats) -> Floats:
        """−1 where y is fitted best by η = −∞, +1 where by η = +∞, and otherwise 0."""
        return np.where(self.discrete & (y == 0), -1.0, 0.0)

    @abstractmethod
    def accepts(self, y: Floats) -> Booleans: ...

    @abstractmethod
    def support(self) -> str:
        """What it accepts, in words."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Twice the log-likelihood's distance from its maximum; infinite where η is impossible."""

    @abstractmethod
    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's derivative in η, and minus its second derivative."""

    def information(self, eta: Floats) -> Floats:
        """Fisher's weight. The second derivative is linear in y, so this is its value at the mean."""
        return self.slopes(self.mean(eta), eta)[1]

    @abstractmethod
    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        """A frozen SciPy distribution of a new observation; `scale` is φ over its weight."""

    def __str__(self) -> str:
        return f"{self.name}, {self.link} link"


class Additive(Family):
    """The response is η plus an error."""

    links = ("identity",)
    free_scale = True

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

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return y - eta, np.ones_like(eta)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.norm(mean, np.sqrt(scale))


class Binomial(Family):
    """y is the proportion of successes, and the trials are part of the prior weight."""

    name = "binomial"
    links = ("logit", "probit", "cloglog")
    discrete = True
    wider: ClassVar[str | None] = "quasibinomial"

    def _logs(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log μ, log(1 − μ), log μ′ and μ″/μ′, without the cancellation that 1 − μ suffers in the tails."""
        if self.link == "logit":
            shared = np.log1p(np.exp(-np.abs(eta)))  # several times as quick as two calls of log_expit
            success = np.minimum(eta, 0.0) - shared
            failure = np.minimum(-eta, 0.0) - shared
            return success, failure, success + failure, -np.tanh(eta / 2)
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta**2 + np.log(2 * np.pi)) / 2, -eta
        eta = np.clip(eta, -_MOST_LOG, 30.0)
        hazard = np.exp(eta)
        return np.log(-np.expm1(-hazard)), -hazard, eta - hazard, 1 - hazard

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.exp(self._logs(eta)[0])

    def predictor(self, mean: Floats) -> Floats:
        if self.link == "cloglog":
            return np.log(-np.log1p(-mean))
        return special.logit(mean) if self.link == "logit" else special.ndtri(mean)

    def start(self, y: Floats, weights: Floats) -> Floats:
        return (np.maximum(weights, 1) * y + 0.5) / (np.maximum(weights, 1) + 1)

    def edges(self, y: Floats) -> Floats:
        return np.where(y == 1, 1.0, super().edges(y))

    def accepts(self, y: Floats) -> Booleans:
        return (y >= 0) & (y <= 1)

    def support(self) -> str:
        return f"between 0 and 1, or between 0 and {option('trials')} if that is given"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        success, failure, _, _ = self._logs(eta)
        return -2 * (special.entr(y) + special.entr(1 - y) + y * success + (1 - y) * failure)

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        success, failure, slope, bend = self._logs(eta)
        up = np.exp(slope - success)
        down = np.exp(slope - failure)
        return y * up - (1 - y) * down, y * up * (up - bend) + (1 - y) * down * (down + bend)

    def information(self, eta: Floats) -> Floats:
        success, failure, slope, _ = self._logs(eta)
        return np.exp(2 * slope - success - failure)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.binom(np.rint(trials), mean)


class Quasibinomial(Binomial):
    """The variance is φ times the binomial's."""

    name = "quasibinomial"
    wider = None
    free_scale = True

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        """A beta variable on (−1, trials) which, rounded up, has about the count's mean and variance."""
        from scipy import stats

        centre = (trials * mean + 0.5) / (trials + 1)
        variance = np.maximum(scale * trials * mean * (1 - mean) - 1 / 12, 1e-3) / (trials + 1) ** 2
        size = np.maximum(centre * (1 - centre) / variance - 1, 1e-3)
        return stats.beta(size * centre, size * (1 - centre), loc=-1.0, scale=trials + 1)


class Poisson(Family):
    name = "poisson"
    links = ("log",)
    discrete = True
    wider: ClassVar[str | None] = "negative_binomial"

    def start(self, y: Floats, weights: Floats) -> Floats:
        return y + 0.5

    def accepts(self, y: Floats) -> Booleans:
        return (y >= 0) & np.isfinite(y)

    def support(self) -> str:
        return "finite and not negative"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return 2 * special.kl_div(y, _exp(eta))

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return y - _exp(eta), _exp(eta)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.poisson(mean)


class Events(Poisson):
    """The rows that stand for the likelihood of a density: its events, and the nodes of its integral."""

    name = "events"
    wider = None
    has_residuals = False

    def start(self, y: Floats, weights: Floats) -> Floats:
        return np.ones_like(y)


class NegativeBinomial(Poisson):
    """The variance is μ + αμ²."""

    name = "negative_binomial"
    has_alpha = True
    wider = None

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        mean = _exp(eta)
        size = 1 / self.alpha
        return 2 * (special.rel_entr(y, mean) - (y + size) * (np.log1p(y / size) - np.log1p(mean / size)))

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = _exp(eta)
        excess = 1 + self.alpha * mean
        return (y - mean) / excess, mean / excess * (1 + self.alpha * y) / excess

    def log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        mean = _exp(eta)
        size = 1 / self.alpha
        ways = -special.betaln(size, y + 1) - np.log(y + size)
        return ways + special.xlogy(y, mean / size) - (y + size) * np.log1p(mean / size)

    def alpha_score(self, y: Floats, eta: Floats) -> Floats:
        """The log-likelihood's derivative in α."""
        mean = _exp(eta)
        size = 1 / self.alpha
        # ψ(y + size) − ψ(size) − log(1 + y/size). The digammas cancel for a small α, so there it is a series.
        if size > 1e3:
            excess = y / (2 * size * (y + size)) + (size**-2 - (y + size) ** -2) / 12
        else:
            excess = special.digamma(y + size) - special.digamma(size) - np.log1p(y / size)
        gap = (y - mean) / (mean + size)
        ratio = (y + size) / (mean + size)
        log_ratio = np.where(gap > -0.5, np.log1p(np.maximum(gap, -0.5)), np.log(ratio))
        return size**2 * (gap - log_ratio - excess)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.nbinom(1 / self.alpha, 1 / (1 + self.alpha * mean))


class Gamma(Family):
    """The variance is φμ². The inverse link is μ = 1/η."""

    name = "gamma"
    links = ("log", "inverse")
    free_scale = True

    def mean(self, eta: Floats) -> Floats:
        if self.link == "log":
            return _exp(eta)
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


class Exponential(Gamma):
    name = "exponential"
    wider = "gamma"
    free_scale = False

"""Families for counts and proportions."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.spelling import option
from pdereg.stats.families.family import MOST_LOG, Family, Sample, bounded_exp

_ALPHA_LIMITS = (1e-8, 1e4)


class Binomial(Family):
    """y is the proportion of successes, and the trials are part of the prior weight."""

    name = "binomial"
    links = ("logit", "probit", "cloglog")
    discrete = True
    has_trials = True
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
        eta = np.clip(eta, -MOST_LOG, 30.0)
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

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        """Without `trials`, the weights are they."""
        _, y, weights = sample
        trials = weights if trials is None else trials
        ways = -special.betaln(trials * y + 1, trials * (1 - y) + 1) - np.log1p(trials)
        return weights * (ways / trials - special.entr(y) - special.entr(1 - y))

    def could_be_wider(self, sample: Sample) -> bool:
        """Single trials cannot."""
        return self.wider is not None and sample.rows.sum((sample.y > 0) & (sample.y < 1)) > 0

    def statistic_of(self, response: str | None) -> str | None:
        return "probability" if response is None else f"probability of {response}"


class Quasibinomial(Binomial):
    """The variance is φ times the binomial's."""

    name = "quasibinomial"
    wider = None
    free_scale = True
    parameter_count = 1

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        return np.full(len(sample.y), np.nan)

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
        return 2 * special.kl_div(y, bounded_exp(eta))

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return y - bounded_exp(eta), bounded_exp(eta)

    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        from scipy import stats

        return stats.poisson(mean)

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        y = sample.y
        return sample.weights * (special.xlogy(y, y) - y - special.gammaln(y + 1))


class Events(Poisson):
    """The rows that stand for the likelihood of a density: its events, and the nodes of its integral."""

    name = "events"
    wider = None
    has_residuals = False

    def start(self, y: Floats, weights: Floats) -> Floats:
        return np.ones_like(y)


class NegativeBinomial(Poisson):
    """The variance is μ + αμ².

    α has the coordinate c·log(1 + αȳ), with ȳ the mean count. Unlike log α it keeps a slope at α = 0, so a search can
    leave the Poisson model again. With c = n^⅓ the likelihood bends about as much in it as in log λ.
    """

    name = "negative_binomial"
    parameter_count = 1
    precision = 1e-6
    wider = None

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        mean = bounded_exp(eta)
        size = 1 / self.alpha
        return 2 * (special.rel_entr(y, mean) - (y + size) * (np.log1p(y / size) - np.log1p(mean / size)))

    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = bounded_exp(eta)
        excess = 1 + self.alpha * mean
        return (y - mean) / excess, mean / excess * (1 + self.alpha * y) / excess

    def _log_likelihood(self, y: Floats, eta: Floats) -> Floats:
        mean = bounded_exp(eta)
        size = 1 / self.alpha
        ways = -special.betaln(size, y + 1) - np.log(y + size)
        return ways + special.xlogy(y, mean / size) - (y + size) * np.log1p(mean / size)

    def _alpha_score(self, y: Floats, eta: Floats) -> Floats:
        """The log-likelihood's derivative in α."""
        mean = bounded_exp(eta)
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

    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        return sample.weights * self._log_likelihood(sample.y, np.log(np.maximum(sample.y, 1e-300)))

    def dispersion(self, scale: float) -> float:
        return self.alpha

    def refitted(self, sample: Sample, eta: Floats, edf: float, free: int) -> Family:
        """α by the likelihood at these means, with Cox and Reid's adjustment for the field's degrees of freedom."""
        leverage = (edf - free) / sample.rows.count
        mean = self.mean(eta)

        def loss(log_alpha: float) -> float:
            other = replace(self, alpha=float(np.exp(log_alpha)))
            terms = sample.weights * other._log_likelihood(sample.y, eta)
            return -sample.rows.sum(terms + leverage / 2 * np.log1p(other.alpha * mean))

        found = scipy.optimize.minimize_scalar(loss, bounds=np.log(_ALPHA_LIMITS), options={"xatol": 1e-7})
        return replace(self, alpha=float(np.exp(found.x)))

    def distance(self, other: Family, sample: Sample, eta: Floats) -> float:
        mean = self.mean(eta)
        changes = np.abs(np.log1p(other.alpha * mean) - np.log1p(self.alpha * mean))
        return sample.rows.sum(changes) / sample.rows.count

    def coordinates(self, sample: Sample) -> Floats:
        alphas = np.array([self.alpha, *_ALPHA_LIMITS])[:, None]
        return np.cbrt(sample.rows.count) * np.log1p(alphas * sample.mean(sample.y))

    def at(self, sample: Sample, coordinates: Floats) -> Family:
        alpha = np.expm1(coordinates[0] / np.cbrt(sample.rows.count)) / sample.mean(sample.y)
        return replace(self, alpha=float(np.clip(alpha, *_ALPHA_LIMITS)))

    def coordinate_slopes(self, sample: Sample, eta: Floats) -> tuple[Floats, Floats]:
        of_alpha = (self.alpha + 1 / sample.mean(sample.y)) / np.cbrt(sample.rows.count)
        return of_alpha * self._alpha_score(sample.y, eta)[:, None], -of_alpha * self.information(eta)[
            :, None
        ]

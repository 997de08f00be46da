"""What the estimator asks of a family. Functions of the linear predictor η are for a prior weight of 1."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.rows import Rows

MOST_LOG = 300.0  # keeps exp(η) and its square finite
_MOST_STEPS = 200
_HALVINGS = 60


def bounded_exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -MOST_LOG, MOST_LOG))


class Sample(NamedTuple):
    """This rank's responses and prior weights (n,). Whatever takes one is collective."""

    rows: Rows
    y: Floats
    weights: Floats

    def mean(self, values: Floats) -> float:
        return float(self.rows.sum(self.weights * values) / self.rows.sum(self.weights))


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of y given η. `alpha` is the negative binomial's dispersion, and `scale` the unit of η.

    A row's log-likelihood is `saturated` − weight·`deviance`/2φ.
    """

    link: str
    alpha: float = 0.0
    scale: float = 1.0

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    free_scale: ClassVar[bool] = False
    """Whether the variance has a factor φ that must be estimated."""
    parameter_count: ClassVar[int] = 0
    """How many parameters it estimates besides the mean, with φ."""
    precision: ClassVar[float] = 0.0
    """The `distance` within which `refitted` can settle its parameters; 0 if the fit depends on none."""
    wider: ClassVar[str | None] = None
    """The name of the family that has this one's mean, and estimates a dispersion."""
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_residuals: ClassVar[bool] = True
    """Whether each row is an observation, whose distance from its mean says something."""
    is_linear: ClassVar[bool] = False
    """Whether one weighted regression is the fit."""
    is_robust: ClassVar[bool] = False
    """Whether its loss grows more slowly than a square. Only then may it have several minima."""
    has_kink: ClassVar[bool] = False
    """Whether its loss has one where the fit passes through a row, so that Newton's steps cannot fit it."""

    def mean(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    def predictor(self, mean: Floats) -> Floats:
        """The link function."""
        return np.log(mean)

    def start(self, y: Floats, weights: Floats) -> Floats:
        """A mean near y at which the link is finite."""
        return y

    def centre(self, sample: Sample, weights: Floats) -> Any:
        """The typical y under other `weights` (n,), kept where the link is finite."""
        return sample._replace(weights=weights).mean(self.start(sample.y, sample.weights))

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

    def total_deviance(self, sample: Sample, eta: Floats) -> float:
        return sample.rows.sum(sample.weights * np.maximum(self.deviance(sample.y, eta), 0.0))

    def best_constant(self, sample: Sample, offset: Floats, extents: Floats) -> Floats:
        """The η = `offset` + c·`extents` whose deviance is least, by Newton's steps."""
        rows, y, weights = sample
        # From here no row's η is below the typical one, so the inverse link has a mean in all.
        eta = offset + extents * rows.max((self.predictor(self.centre(sample, weights)) - offset) / extents)
        for _ in range(_MOST_STEPS):
            deviance = self.total_deviance(sample, eta)
            score, curvature = self.slopes(y, eta)
            slope = rows.sum(weights * score * extents)
            step = slope / max(rows.sum(weights * curvature * extents**2), 1e-300)
            trials = (eta + step / 2**halvings * extents for halvings in range(_HALVINGS))
            lower = (trial for trial in trials if self.total_deviance(sample, trial) < deviance)
            if slope * step <= 1e-14 * deviance or (better := next(lower, None)) is None:
                break
            eta = better
        return eta

    @abstractmethod
    def slopes(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's derivative in η, and minus its second derivative, which is kept positive."""

    def information(self, eta: Floats) -> Floats:
        """Fisher's weight. The second derivative is linear in y, so this is its value at the mean."""
        return self.slopes(self.mean(eta), eta)[1]

    def is_interpolated(self, y: Floats, eta: Floats) -> Booleans:
        """The rows at the kink, if it has one."""
        return np.zeros(len(y), dtype=bool)

    @abstractmethod
    def distribution(self, mean: Floats, scale: Floats, trials: Floats) -> Any:
        """A frozen SciPy distribution of a new observation; `scale` is φ over its weight."""

    @abstractmethod
    def saturated(self, sample: Sample, scale: float, trials: Floats | None = None) -> Floats:
        """(n,) each row's log-likelihood at the mean y and at φ; NaN if the family has no likelihood."""

    def likeliest_scale(self, sample: Sample, deviance: float) -> float:
        """The φ that maximises the likelihood."""
        return deviance / sample.rows.count if self.free_scale else 1.0

    def pearson_scale(self, sample: Sample, pearson: Floats, edf: float) -> float:
        """A free φ for intervals and tests, from Pearson's residuals (n,)."""
        rows = sample.rows
        return float(rows.sum(pearson**2) / max(rows.count - edf, 1e-9))

    def dispersion(self, scale: float) -> float:
        """What users know by that name, given φ."""
        return scale

    def events(self, sample: Sample) -> float:
        """How many the data hold, of the rarer kind if there are two; infinite for a continuous response."""
        if not self.discrete:
            return np.inf
        rows, y, weights = sample
        events = rows.sum(weights * y)
        events = min(events, rows.sum(weights) - events) if self.has_trials else events
        return float(events / min(rows.max(weights), 1.0))  # small weights make no event rarer

    def could_be_wider(self, sample: Sample) -> bool:
        """Whether the data can show that they vary more than it allows."""
        return self.wider is not None

    def refitted(self, sample: Sample, eta: Floats, edf: float, free: int) -> "Family":
        """With the parameters that the residuals show, for a fit of which `free` of the `edf` are unpenalised."""
        return self

    def distance(self, other: "Family", sample: Sample, eta: Floats) -> float:
        """The mean relative change in the variances, from its parameters to the other's."""
        return 0.0

    def coordinates(self, sample: Sample) -> Floats:
        """(3, k) the parameters that REML moves with λ, and their lower and upper bounds."""
        return np.zeros((3, 0))

    def at(self, sample: Sample, coordinates: Floats) -> "Family":
        return self

    def coordinate_slopes(self, sample: Sample, eta: Floats) -> tuple[Floats, Floats]:
        """(n, k) the derivatives in them of a row's log-likelihood, and of the logarithm of Fisher's weight."""
        return np.zeros((len(eta), 0)), np.zeros((len(eta), 0))

    def statistic_of(self, response: str | None) -> str | None:
        """What a prediction of that `response` is, in words, unless it is just its mean."""
        return None

    def __str__(self) -> str:
        return f"{self.name}, {self.link} link"

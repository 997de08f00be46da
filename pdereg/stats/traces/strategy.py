"""What the searches and inference ask about the hat matrix Ŝ, whose eigenvalues are σ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Tunable
from pdereg.stats.regression import Regression, batches
from pdereg.stats.traces.spectrum import Spectrum

type Wanted = Sequence[Tunable] | None
"""What a gradient is taken in besides log λ, or None for no gradient."""


@dataclass
class SpectralSum:
    """A sum T over the σ, its gradient with the weights fixed, and its derivative (n,) in each log weight.

    `by_field` (N, 1) is its derivative in the field at which curved rows were linearised.
    """

    value: float
    gradient: Floats
    by_weight: Floats
    by_field: Floats

    @classmethod
    def zero(cls, regression: Regression, wanted: Wanted) -> "SpectralSum":
        entries = sum(len(tunable.start) for tunable in wanted or ())
        by_field = np.zeros((regression.smoother.coefficients.size, 1))
        return cls(0.0, np.zeros(1 + entries), np.zeros(regression.rows.size), by_field)

    def add(
        self,
        regression: Regression,
        vectors: Floats,
        wanted: Wanted,
        *,
        tolerance: float,
        share: float = 1.0,
        logarithmic: bool = False,
    ) -> None:
        """Add share·vᵀŜv for each column v, or −log(1 − vᵀŜv) for an eigenvector. Collective.

        The derivatives need no further solve.
        """
        smoother = regression.smoother
        rows = regression.rows
        for batch in batches(smoother, vectors.shape[1]):
            probes = regression.penalised(vectors[:, batch])
            image, fitted = regression.hat(probes, tolerance)
            if logarithmic:
                # 1 − σ as a sum of squares keeps its digits when σ is nearly 1.
                penalty = smoother.prior.penalty(regression.setting, fitted.fields, fitted.fields)
                rest = (rows.norms(probes - image) ** 2 + penalty) / rows.norms(probes) ** 2
                self.value -= np.log(rest).sum()
                factors = 1 / rest
            else:
                self.value += share * rows.sum(probes * image).sum()
                factors = np.full(len(batch), share)
            if wanted is not None:
                scaled = fitted.fields * np.sqrt(factors)
                self.gradient -= smoother.prior.sensitivity(regression.setting, scaled, scaled, wanted)
                self.by_weight += (image * (probes - image)) @ factors
                if smoother.observation.curved:
                    by_row = 2 * factors * regression.root_weights * (probes - image)
                    self.by_field += smoother.observation.curvature(by_row, fitted.fields.f)


class Traces(ABC):
    """One way to sum over the σ. The methods that take a regression are collective.

    Attributes:
        probe_count: How many random probes it uses, or 0.
        reach, trust: The factors from its own λ within which a spectrum is searched, and believed.
        most_share: The largest edf/n at which it can still tell n − edf.
        sees_every_lam: Whether one cheap spectrum serves a whole search over λ.
    """

    probe_count: int
    reach: float
    trust: float
    most_share: float
    sees_every_lam: bool

    @abstractmethod
    def vectors(self, regression: Regression) -> Floats:
        """The columns v (n, k) for which Σ vᵀŜv is its `trace`."""

    @abstractmethod
    def trace(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        """Σ σ."""

    @abstractmethod
    def log_determinant(self, regression: Regression, wanted: Wanted) -> SpectralSum:
        """−Σ log(1 − σ)."""

    @abstractmethod
    def spectra(
        self, regression: Regression, residual: Floats, penalty: float, unpenalised: int
    ) -> Iterator[Spectrum]:
        """Ever better spectra of a fit, from √W times its `residual` (n, 1) and its λ·`penalty`."""

    @abstractmethod
    def leverages(self, regression: Regression) -> Floats:
        """The diagonal (n,) of the hat matrix."""

    @abstractmethod
    def next_centre(self, lam: float, best: float, trust: float) -> float:
        """Where to take the next spectrum, when the one at `lam` put the optimum beyond its `trust`."""

"""Weighted least squares with covariates, as a low-rank update of the smoother."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import (
    PROBE_TOLERANCE,
    SLOPE_TOLERANCE,
    TOLERANCE,
    Setting,
    Smoother,
    Solution,
    block_width,
)
from pdereg.stats.design import Design
from pdereg.stats.span import Span, scaled_rows

_QUICK = 30  # iterations
_BLOCK_ENTRIES = 150_000  # small enough for the cache, and so that no block is dense in two large sizes


@dataclass(frozen=True, eq=False)
class LinearFit:
    """k fits: γ (q, k), the fields, and `fitted` = Xβ + Ψf (n, k)."""

    gamma: Floats
    fields: Solution
    fitted: Floats

    def __add__(self, other: "LinearFit") -> "LinearFit":
        return LinearFit(self.gamma + other.gamma, self.fields + other.fields, self.fitted + other.fitted)

    def __mul__(self, factor: float) -> "LinearFit":
        return LinearFit(self.gamma * factor, self.fields * factor, self.fitted * factor)

    def __sub__(self, other: "LinearFit") -> "LinearFit":
        return self + other * -1.0

    def towards(self, other: "LinearFit", step: float) -> "LinearFit":
        """The point a fraction `step` of the way to `other`."""
        return self * (1 - step) + other * step


def batches(smoother: Smoother, count: int, other_rows: int = 0) -> Iterator[Integers]:
    """The numbers 0 … count − 1, in groups that can be solved for together."""
    tallest = max(smoother.coefficients.count, smoother.rows.count, other_rows)
    width = max(
        _BLOCK_ENTRIES // tallest,
        24 if smoother.solver.factorised and tallest < 300_000 else block_width(tallest),
    )
    for start in range(0, count, width):
        yield np.arange(start, min(start + width, count))


class Regression:
    """Minimises Σ wᵢ(zᵢ − xᵢᵀβ − (Ψf)ᵢ)² + λ·penalty at one setting. All of it is collective.

    With S the smoother, β = (XᵀW(I − S)X)⁻¹XᵀW(I − S)z. Smoothing X costs q solves, once.

    Attributes:
        smoothed: The fields that fit the columns of the design.
        rough: (n, q) what those leave, (I − S)X.
        inverse_information: (q, q) the inverse of XᵀW(I − S)X, for γ.
    """

    def __init__(
        self,
        smoother: Smoother,
        design: Design,
        setting: Setting,
        previous: "Regression | None" = None,
        tolerance: float = TOLERANCE,
        smoothed: Solution | None = None,
    ) -> None:
        self.smoother = smoother
        self.design = design
        self.setting = setting
        self.rows = smoother.rows
        if smoothed is None:
            guess = previous.smoothed if previous else None
            smoothed = smoother.smooth(setting, design.columns, guess=guess, tolerance=tolerance)
        self.smoothed: Solution = smoothed
        self.rough = design.columns - self.smoothed.fitted
        self._weighted = setting.weights[:, None] * design.centred
        information = self.rows.dot(self._weighted, self.rough)
        try:
            self.inverse_information = np.linalg.inv((information + information.T) / 2)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                f"At λ = {setting.lam:.3g} the field reproduces a covariate. Raise λ."
            ) from None
        self.root_weights = np.sqrt(setting.weights)[:, None]

    def fit(
        self,
        data: Floats,
        *,
        affine: bool = False,
        load: tuple[Floats, Floats] | None = None,
        guess: LinearFit | None = None,
        tolerance: float = TOLERANCE,
    ) -> LinearFit:
        """Fit each column of `data` (n, k). A `load` must not push on the free fields."""
        start = guess.fields + self.smoothed @ guess.gamma if guess else None
        plain = self.smoother.smooth(
            self.setting, data, affine=affine, load=load, guess=start, tolerance=tolerance
        )
        return self.completed(data, plain)

    def completed(self, data: Floats, plain: Solution) -> LinearFit:
        """The fit to `data`, from the one without covariates."""
        if not self.design.names:
            return LinearFit(np.zeros((0, data.shape[1])), plain, plain.fitted)
        gamma = self.inverse_information @ self.rows.dot(self._weighted, data - plain.fitted)
        return LinearFit(gamma, plain + self.smoothed @ -gamma, plain.fitted + self.rough @ gamma)

    def respond(self, load: Floats) -> LinearFit:
        """The fit to no data under a `load` (N, k) on f, which may push on the free fields."""
        nothing = np.zeros((self.rows.size, load.shape[1]))
        plain = self.smoother.smooth(self.setting, nothing, load=(load, 0 * load), tolerance=PROBE_TOLERANCE)
        weighted = self.setting.weights[:, None] * self.design.columns
        gamma = -self.inverse_information @ self.rows.dot(weighted, plain.fitted)
        return LinearFit(gamma, plain + self.smoothed @ -gamma, plain.fitted + self.rough @ gamma)

    @property
    def guiding_tolerance(self) -> float:
        """For traces and slopes. After few iterations the error is as small as the residual, and theirs smaller."""
        return SLOPE_TOLERANCE if self.smoother.solver.iterations <= _QUICK else PROBE_TOLERANCE

    @cached_property
    def unpenalised(self) -> Span:
        """√W times the free fields and the covariates."""
        free = scaled_rows(self.root_weights[:, 0], self.smoother.free)
        return Span(self.rows, free, self.root_weights * self.design.centred)

    def penalised(self, vectors: Floats) -> Floats:
        """`vectors` (n, k) without their part in the unpenalised directions."""
        return self.unpenalised.without(vectors)

    def hat(self, vectors: Floats, tolerance: float = TOLERANCE) -> tuple[Floats, LinearFit]:
        """Ŝ times `vectors`, and the fits behind it.

        Ŝ is the hat matrix, made symmetric by √W, with 0 for the eigenvalue 1 of the unpenalised directions.
        """
        estimate = self.fit(self.penalised(vectors) / self.root_weights, tolerance=tolerance)
        return self.penalised(self.root_weights * estimate.fitted), estimate

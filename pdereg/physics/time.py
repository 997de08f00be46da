"""Bases in time, and the matrices that they bring to the penalty.

With A, M and uₕ in space, and coefficients ordered by node and then by time, every penalty here is

    rᵀ(M⊗G)⁻¹r + fᵀ(N⊗R)f,   r = (A⊗G + M⊗E)f − uₕ⊗G1,

where G is `gram`, E is `drift`, R is `roughness`, and N is M or the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.physics.clock import Clock


@dataclass(frozen=True, eq=False)
class Splines:
    """Cubic B-splines in time, on `knots` (numbers or dates) or on that many even knots over the data.

    With K₀ the splines' mass matrix and P_T that of their curvature, `penalty="integral"` is
    λ_S P⊗K₀ + λ_T M⊗P_T, and `"coefficient"` has identities for K₀ and M. If `periodic`, the first and
    the last knot are one period apart, and any time is in range.
    """

    knots: Any
    penalty: str = "integral"
    periodic: bool = False

    def __post_init__(self) -> None:
        if self.penalty not in ("integral", "coefficient"):
            raise InputError(f"penalty must be 'integral' or 'coefficient', but is {self.penalty!r}.")
        if self.periodic and isinstance(self.knots, Integral):
            raise InputError("Periodic splines need their knots, whose first and last are one period apart.")
        _check_grid(self.knots, "knots", 4 if self.periodic else 2)


@dataclass(frozen=True, eq=False)
class Parabolic:
    """The penalty λ_S Σₖ (Δtₖ/mean Δt) ∫(λ_T (fₖ − fₖ₋₁)/Δtₖ + Lfₖ − u)², with f linear between `steps`.

    `steps` are numbers, dates or a count. `initial` is f at the first step, as a function of (n, d) points
    or a number. Without it, that field is estimated too, with the steady penalty λ_S ∫(Lf₀ − u)².
    """

    steps: Any
    initial: Any = None

    def __post_init__(self) -> None:
        _check_grid(self.steps, "steps", 2)


def _check_grid(grid: Any, name: str, fewest: int) -> None:
    if isinstance(grid, Integral):
        count = int(grid)
    else:
        numbers = Clock.of(grid).read(grid, name)
        if numbers.ndim != 1 or not np.isfinite(numbers).all() or (np.diff(numbers) <= 0).any():
            raise InputError(f"{name} must be a count, or finite times that increase strictly.")
        count = len(numbers)
    if count < fewest:
        raise InputError(f"{name} must number at least {fewest}, but there are {count}.")


@dataclass(frozen=True, eq=False)
class TimeBasis:
    """The m functions of time of a model; `kind` is "none", "integral", "coefficient" or "parabolic"."""

    kind: str
    knots: Floats
    periodic: bool = False
    clock: Clock = Clock()  # noqa: RUF009  (frozen)
    initial: Callable[[Floats], Any] | float | None = None

    @classmethod
    def steady(cls) -> "TimeBasis":
        return cls("none", np.zeros(1))

    @classmethod
    def build(cls, time: Splines | Parabolic, clock: Clock, span: tuple[float, float]) -> "TimeBasis":
        """The basis for data whose times, read by `clock`, run over `span`."""
        grid = time.knots if isinstance(time, Splines) else time.steps
        if not isinstance(grid, Integral):
            knots = clock.read(grid, "The model's knots or steps")
        elif span[0] < span[1]:
            knots = np.linspace(*span, int(grid))
        else:
            raise InputError(
                "times are all equal, so a count cannot place the knots. Drop time=, or list them."
            )
        if isinstance(time, Splines):
            return cls(time.penalty, knots, time.periodic, clock)
        return cls("parabolic", knots, False, clock, time.initial)

    @property
    def size(self) -> int:
        return len(self.knots) if self.kind in ("none", "parabolic") else self._spline.c.shape[1]

    @property
    def frequency(self) -> float:
        """A middling one: between that of the whole span and that of the knots."""
        return float(np.pi * np.sqrt(len(self.knots)) / np.ptp(self.knots))

    @cached_property
    def gram(self) -> Floats:
        if self.kind == "integral":
            return self._products(0)
        if self.kind == "parabolic":
            steps = np.diff(self.knots)
            return np.diag(np.concatenate([[1.0], steps / steps.mean()]))
        return np.eye(self.size)

    @cached_property
    def drift(self) -> Floats:
        """E for λ_T = 1: backward differences, weighted by G."""
        differences = np.zeros((self.size, self.size))
        if self.kind == "parabolic":
            differences[1:] = np.diff(np.eye(self.size), axis=0) / np.diff(self.knots).mean()
        return differences

    @cached_property
    def roughness(self) -> Floats:
        """R for λ_T = λ_S."""
        return self._products(2) if self.kind in ("integral", "coefficient") else np.zeros_like(self.gram)

    @property
    def free(self) -> Floats:
        """(m, j): the functions of time that cost nothing when f is constant in space. They sum to 1."""
        if self.kind in ("none", "parabolic") or self.periodic:
            return np.ones((self.size, int(self.initial is None)))
        centres = np.convolve(self._spline.t[1:-1], np.ones(3) / 3, mode="valid")
        rising = (centres - centres[0]) / (centres[-1] - centres[0])
        return np.column_stack([1 - rising, rising])

    def covers(self, times: Floats) -> Any:
        """Whether each time is within the knots, or a rounding error beyond them."""
        slack = np.inf if self.periodic else 1e-9 * np.ptp(self.knots)
        return (times >= self.knots[0] - slack) & (times <= self.knots[-1] + slack)

    def rows(self, times: Floats) -> csr_array:
        """The basis at times (n,), or its means over intervals (n, 2)."""
        if len(times) == 0:
            return csr_array((0, self.size))
        first, period = self.knots[0], np.ptp(self.knots)
        laps = np.floor((times - first) / period) if self.periodic else np.zeros_like(times)
        within = np.clip(times - laps * period, first, self.knots[-1])
        spline = self._spline
        if times.ndim == 1:
            return csr_array(spline.design_matrix(within, spline.t, spline.k) @ csr_array(spline.c))
        primitive = spline.antiderivative()
        spans, inverse = np.unique(np.column_stack([within, laps]), axis=0, return_inverse=True)
        whole = primitive(self.knots[-1]) - primitive(first)
        integrals = (
            primitive(spans[:, 1]) - primitive(spans[:, 0]) + np.outer(spans[:, 3] - spans[:, 2], whole)
        )
        means = integrals / integrals.sum(axis=1, keepdims=True)
        return csr_array(np.where(means > 1e-12, means, 0.0))[inverse.ravel()]

    @cached_property
    def _spline(self) -> Any:
        """All m basis functions as one vector-valued spline."""
        from scipy.interpolate import BSpline

        degree, knots = (1 if self.kind == "parabolic" else 3), self.knots
        count = len(knots) + degree - 1
        if not self.periodic:
            return BSpline(np.pad(knots, degree, mode="edge"), np.eye(count), degree)
        period = np.ptp(knots)
        extended = np.concatenate([knots[-degree - 1 : -1] - period, knots, knots[1 : degree + 1] + period])
        return BSpline(extended, np.eye(len(knots) - 1)[np.arange(count) % (len(knots) - 1)], degree)

    def _products(self, derivative: int) -> Floats:
        """∫ φᵢ⁽ᵈ⁾ φⱼ⁽ᵈ⁾ dt, exactly."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        halves = np.diff(self.knots)[:, None] / 2
        values = self._spline((self.knots[:-1, None] + halves * (1 + nodes)).ravel(), nu=derivative)
        return values.T @ ((halves * weights).reshape(-1, 1) * values)

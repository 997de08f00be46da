"""Bases in time, and the matrices that they bring to the penalty. Nothing here is collective.

With A, M and uₕ in space, and coefficients ordered by node and then by time, every penalty here is

    rᵀ(M⊗G)⁻¹r + fᵀ(N⊗R)f,   r = (A⊗G + M⊗E)f − uₕ⊗G1,

where G is `gram`, E is `drift`, R is `roughness`, and N is M, or the identity if `on_coefficients`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import spelled
from pdereg.physics.clock import Clock
from pdereg.smoother import Tunable

TIME_WEIGHT = "λ_T"
"""The name of the weight of E or R."""

MOST_KNOTS = 5000  # The matrices in time are dense.
_WEIGHT_RANGE = np.log(1e8)  # on each side of its start, for the weight of a squared term


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeBasis(ABC):
    """The m functions of time of a model. The defaults are those of a field that changes in time.

    Attributes:
        initial: The field at the first knot, if that is given.
    """

    knots: Floats
    clock: Clock = field(default_factory=Clock)
    periodic: bool = False
    on_coefficients: bool = False
    initial: Callable[[Floats], Any] | float | None = None

    is_steady: ClassVar[bool] = False
    degree: ClassVar[int]

    @property
    @abstractmethod
    def kind(self) -> str:
        """Its name in a saved fit."""

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def weights(self, rate: float, node_measure: float) -> list[Tunable]:
        """The weights that it adds to the penalty.

        They start where time is on a par with a spatial operator of the size `rate`. `node_measure` is the
        area or volume for each node.
        """

    def known_rate(self, weight: float) -> float:
        """The size of the term that a given λ_T adds to L, against which unknown terms can be measured."""
        return 0.0

    @property
    def size(self) -> int:
        return int(self._spline.c.shape[1])

    @property
    def frequency(self) -> float:
        """A middling one: between that of the whole span and that of the knots."""
        return float(np.pi * np.sqrt(len(self.knots)) / np.ptp(self.knots))

    @cached_property
    def gram(self) -> Floats:
        return np.eye(self.size)

    @cached_property
    def drift(self) -> Floats:
        """E for λ_T = 1."""
        return np.zeros((self.size, self.size))

    @cached_property
    def roughness(self) -> Floats:
        """R for λ_T = λ_S."""
        return np.zeros((self.size, self.size))

    @property
    def free(self) -> Floats:
        """(m, j): the functions of time that cost nothing when f is constant in space. They sum to 1."""
        return np.ones((self.size, 1 if self.initial is None else 0))

    def rows(self, times: Floats) -> csr_array:
        """The basis at times (n,), or its means over intervals (n, 2)."""
        if len(times) == 0:
            return csr_array((0, self.size))
        first = self.knots[0]
        period = np.ptp(self.knots)
        laps = np.floor((times - first) / period) if self.periodic else np.zeros_like(times)
        within = np.clip(times - laps * period, first, self.knots[-1])
        spline = self._spline
        if times.ndim == 1:
            return csr_array(spline.design_matrix(within, spline.t, spline.k) @ csr_array(spline.c))
        primitive = spline.antiderivative()
        spans, inverse = np.unique(np.column_stack([within, laps]), axis=0, return_inverse=True)
        start, end, start_lap, end_lap = spans.T
        whole = primitive(self.knots[-1]) - primitive(first)
        integrals = primitive(end) - primitive(start) + np.outer(end_lap - start_lap, whole)
        means = integrals / integrals.sum(axis=1, keepdims=True)
        return csr_array(np.where(means > 1e-12, means, 0.0))[inverse.ravel()]

    @cached_property
    def at_knots(self) -> Floats:
        """The basis (knots, m) at its own knots."""
        return self.rows(self.knots).toarray()

    def between_knots(self) -> "TimeBasis":
        """The basis whose coefficients are the values at these knots, joined by straight lines."""
        return StepBasis(knots=self.knots, clock=self.clock)

    def covers(self, times: Floats) -> Booleans:
        """Whether each time is within the knots, or a rounding error beyond them."""
        slack = np.inf if self.periodic else 1e-9 * np.ptp(self.knots)
        return (times >= self.knots[0] - slack) & (times <= self.knots[-1] + slack)

    def require_times(self, given: bool) -> None:
        """Refuse rows that come without times, or with times that they cannot have."""
        if not given:
            raise InputError(
                f"This model has time, so {spelled('times=', '--time')} is needed: one for each row, or one for all."
            )

    def read_moment(self, time: Any) -> float:
        """One time of the user's, as a number."""
        moment = self.clock.read(time, "time")
        if moment.ndim != 0 or not self.covers(moment):
            raise InputError(f"time must be a single time {self.span}, but is {time!r}.")
        return float(moment)

    def read_moments(self, times: Any) -> Floats:
        """The user's `times` as increasing numbers."""
        moments = np.atleast_1d(self.clock.read(times, "times"))
        if moments.ndim != 1 or not len(moments) or not (np.isfinite(moments) & self.covers(moments)).all():
            raise InputError(f"times must be one or more times {self.span}, but is {times!r}.")
        return np.unique(moments)

    def title(self, moment: float) -> str:
        """What to write over a picture of one moment."""
        return self.clock.show(moment) if self.clock.dated else f"t = {moment:.6g}"

    @property
    def span(self) -> str:
        return f"from {self.clock.show(self.knots[0])} to {self.clock.show(self.knots[-1])}"

    @cached_property
    def _spline(self) -> Any:
        """All m basis functions as one vector-valued spline."""
        from scipy.interpolate import BSpline

        degree = self.degree
        knots = self.knots
        count = len(knots) + degree - 1
        if not self.periodic:
            return BSpline(np.pad(knots, degree, mode="edge"), np.eye(count), degree)
        period = np.ptp(knots)
        extended = np.concatenate([knots[-degree - 1 : -1] - period, knots, knots[1 : degree + 1] + period])
        return BSpline(extended, np.eye(len(knots) - 1)[np.arange(count) % (len(knots) - 1)], degree)


@dataclass(frozen=True, eq=False, kw_only=True)
class Steady(TimeBasis):
    """The one constant function, for a model without time."""

    knots: Floats = field(default_factory=lambda: np.zeros(1))

    is_steady = True
    kind = "none"
    description = "none"
    size = 1

    def weights(self, rate: float, node_measure: float) -> list[Tunable]:
        return []

    def rows(self, times: Floats) -> csr_array:
        return csr_array(np.ones((len(times), 1)))

    def between_knots(self) -> TimeBasis:
        return self

    def require_times(self, given: bool) -> None:
        if given:
            raise InputError(
                f"{spelled('times=', '--time')} was given, but the model has no time. "
                "Pass time=Splines(...) to the Model."
            )

    def read_moment(self, time: Any) -> float:
        raise InputError("This field has no time to cut at.")

    def read_moments(self, times: Any) -> Floats:
        raise InputError(f"times={times!r} was given, but the field has no time. Leave it out.")

    def title(self, moment: float) -> str:
        return ""


class SplineBasis(TimeBasis):
    """Cubic B-splines, whose curvature is penalised."""

    degree = 3

    @property
    def kind(self) -> str:
        return "coefficient" if self.on_coefficients else "integral"

    @property
    def description(self) -> str:
        splines = "periodic splines" if self.periodic else "splines"
        return f"{splines} with the {self.kind} penalty"

    def weights(self, rate: float, node_measure: float) -> list[Tunable]:
        ratio = (rate / self.frequency**2) ** 2
        if self.on_coefficients:
            ratio *= node_measure / np.diff(self.knots).mean()
        return [_time_weight(ratio, _WEIGHT_RANGE, is_relative=True)]

    @cached_property
    def gram(self) -> Floats:
        return np.eye(self.size) if self.on_coefficients else self._products(0)

    @cached_property
    def roughness(self) -> Floats:
        return self._products(2)

    @property
    def free(self) -> Floats:
        if self.periodic:
            return super().free
        centres = np.convolve(self._spline.t[1:-1], np.ones(3) / 3, mode="valid")
        rising = (centres - centres[0]) / (centres[-1] - centres[0])
        return np.column_stack([1 - rising, rising])

    def _products(self, derivative: int) -> Floats:
        """∫ φᵢ⁽ᵈ⁾ φⱼ⁽ᵈ⁾ dt, exactly."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        halves = np.diff(self.knots)[:, None] / 2
        values = self._spline((self.knots[:-1, None] + halves * (1 + nodes)).ravel(), nu=derivative)
        return values.T @ ((halves * weights).reshape(-1, 1) * values)


class StepBasis(TimeBasis):
    """The values at the knots, joined by straight lines. Their backward differences stand for ∂f/∂t."""

    degree = 1
    kind = "parabolic"
    description = "parabolic penalty"

    def weights(self, rate: float, node_measure: float) -> list[Tunable]:
        return [_time_weight(rate / self.frequency, _WEIGHT_RANGE / 2, is_relative=False)]

    def known_rate(self, weight: float) -> float:
        return weight * self.frequency

    @cached_property
    def gram(self) -> Floats:
        steps = np.diff(self.knots)
        return np.diag(np.concatenate([[1.0], steps / steps.mean()]))

    @cached_property
    def drift(self) -> Floats:
        differences = np.zeros((self.size, self.size))
        differences[1:] = np.diff(np.eye(self.size), axis=0) / np.diff(self.knots).mean()
        return differences


def restored_basis(kind: str, knots: Floats, periodic: bool, clock: Clock) -> TimeBasis:
    """The basis that a saved fit describes."""
    if kind == "none":
        return Steady()
    if kind == "parabolic":
        return StepBasis(knots=knots, clock=clock)
    return SplineBasis(knots=knots, clock=clock, periodic=periodic, on_coefficients=kind == "coefficient")


def _time_weight(value: float, reach: float, *, is_relative: bool) -> Tunable:
    start = np.log([value])
    return Tunable(
        name=TIME_WEIGHT,
        role="weight",
        start=start,
        lower=start - reach,
        upper=start + reach,
        is_relative=is_relative,
    )

"""What a user says about time: splines, or a parabolic penalty."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.physics.clock import Clock
from pdereg.physics.freezing import frozen
from pdereg.physics.time_bases import MOST_KNOTS, SplineBasis, StepBasis, TimeBasis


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
    if count > MOST_KNOTS:
        raise InputError(f"{name} may number at most {MOST_KNOTS:,}, but there are {count:,}. Use fewer.")
    if count < fewest:
        raise InputError(f"{name} must number at least {fewest}, but there are {count}.")


def time_basis(time: Splines | Parabolic, clock: Clock, span: tuple[float, float]) -> TimeBasis:
    """The basis for data whose times, read by `clock`, run over `span`."""
    if isinstance(time, Parabolic):
        return StepBasis(knots=_knots(time.steps, clock, span), clock=clock, initial=frozen(time.initial))
    return SplineBasis(
        knots=_knots(time.knots, clock, span),
        clock=clock,
        periodic=time.periodic,
        on_coefficients=time.penalty == "coefficient",
    )


def _knots(grid: Any, clock: Clock, span: tuple[float, float]) -> Floats:
    if not isinstance(grid, Integral):
        return clock.read(grid, "The model's knots or steps")
    if not span[0] < span[1]:
        raise InputError("times are all equal, so a count cannot place the knots. Drop time=, or list them.")
    return np.linspace(*span, int(grid))

"""The spline bases of formulas, with the arguments that they have in formulaic. Nothing here is collective.

`bs` has B-splines. `cr`, `cs` and `cc` have the cubic splines that are 1 at one knot and 0 at the others: natural ones,
which go on as straight lines, or periodic ones. What is learnt is plain numbers, and all that a basis needs.
"""

from typing import Any

import numpy as np
import scipy
from formulaic import FactorValues

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, one_of
from pdereg.effects.smooth import cycle_of
from pdereg.formulas.limits import MOST_FUNCTIONS, require_at_most

type Memory = dict[str, Any]

_MOST_DEGREE = 20
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")


class BSplines:
    """The arguments of `bs`."""

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str = "raise",
    ) -> None:
        require_at_most(degree, _MOST_DEGREE, "as the degree of bs()")
        self._span = _Span(df, knots, lower_bound, upper_bound, extrapolation)
        self._degree, self._is_whole = degree, include_intercept

    def learn(self, x: Floats) -> Memory:
        span = self._span
        lower, upper = span.bounds(x)
        sample = x if span.extrapolation == "extend" else x[(lower <= x) & (x <= upper)]
        inner = span.inner_knots(sample, least_df=self._degree + self._is_whole)
        if not (lower < upper and (lower <= inner).all() and (inner <= upper).all()):
            raise InputError(f"its values must differ, and its knots lie between {lower:g} and {upper:g}.")
        knots = np.pad([lower, *inner, upper], self._degree, mode="edge")
        return {"lower_bound": lower, "upper_bound": upper, "knots": knots.tolist()}

    def columns(self, state: Memory, x: Floats) -> Any:
        knots = np.array(state["knots"], float)
        require_at_most(len(knots) - 2 * _MOST_DEGREE, MOST_FUNCTIONS, "functions in bs()")
        x, kept = self._span.placed(state, x)
        # Tied values can put further knots on a bound, whose functions are 0.
        before, after = (np.sum(knots == end) - self._degree - 1 for end in knots[[0, -1]])
        proper = knots[before : len(knots) - after]
        matrix = scipy.interpolate.BSpline.design_matrix(x, proper, self._degree, extrapolate=True).toarray()
        matrix = np.pad(matrix, ((0, 0), (before, after)))
        return _factor(kept * matrix[:, not self._is_whole :], int(not self._is_whole), self._is_whole)


class CardinalSplines:
    """The arguments of `cr` and `cs`."""

    is_cyclic = False

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
        cyclic: bool = False,
        extrapolation: str = "extend",
    ) -> None:
        if df is None and knots is None:
            raise InputError("it needs df or knots.")
        self._span = _Span(df, knots, lower_bound, upper_bound, extrapolation)
        self._is_centred = isinstance(constraints, str) and bool(
            one_of("constraints", constraints, ("center",))
        )
        self._constraints = None if constraints is None or self._is_centred else np.atleast_2d(constraints)
        self._cyclic = cyclic or self.is_cyclic

    def learn(self, x: Floats) -> Memory:
        lower, upper = self._span.bounds(x, cycle_of(x)[1] if self.is_cyclic and len(x) else None)
        constraints = self._constraints
        lost = self._cyclic + (self._is_centred if constraints is None else len(constraints))
        inner = self._span.inner_knots(np.unique(x[(lower <= x) & (x <= upper)]), least_df=2 - lost)
        knots = np.array([lower, *np.unique(inner), upper])
        if (np.diff(knots) <= 0).any():
            raise InputError(f"its knots must lie apart, and between {lower:g} and {upper:g}.")
        state = {"lower_bound": lower, "upper_bound": upper, "cyclic": self._cyclic, "knots": knots.tolist()}
        if self._is_centred:
            constraints = _cardinal(state, self._span.placed(state, x)[0]).mean(axis=0, keepdims=True)
        if constraints is not None and constraints.shape[1] != len(knots) - self._cyclic:
            raise InputError(f"its constraints need {len(knots) - self._cyclic} columns.")
        return state | {"constraints": None if constraints is None else constraints.tolist()}

    def columns(self, state: Memory, x: Floats) -> Any:
        require_at_most(len(state["knots"]) - 2 * _MOST_DEGREE, MOST_FUNCTIONS, "functions in a spline")
        x, kept = self._span.placed(state, x)
        matrix = _cardinal(state, x)
        if (constraints := state.get("constraints")) is not None:
            matrix = (
                matrix @ np.linalg.qr(np.transpose(constraints), mode="complete").Q[:, len(constraints) :]
            )
        return _factor(kept * matrix, 1, spans_intercept=False)


class CyclicSplines(CardinalSplines):
    """The arguments of `cc`."""

    is_cyclic = True


class _Span:
    """Where the knots lie, and what becomes of values beyond them."""

    def __init__(self, df: Any, knots: Any, lower: Any, upper: Any, extrapolation: str) -> None:
        if df is not None and knots is not None:
            raise InputError("it takes df or knots, but not both.")
        require_at_most(max(df or 0, np.size(knots)), MOST_FUNCTIONS, "functions in a spline")
        self._df, self._knots, self._lower, self._upper = df, knots, lower, upper
        self.extrapolation = one_of("extrapolation", extrapolation, _EXTRAPOLATIONS)

    def bounds(self, x: Floats, usual_upper: float | None = None) -> tuple[float, float]:
        upper = usual_upper if self._upper is None else self._upper
        return float(x.min() if self._lower is None else self._lower), float(
            x.max() if upper is None else upper
        )

    def inner_knots(self, sample: Floats, least_df: int) -> Floats:
        """Those given, or else evenly spaced quantiles: one for each degree of freedom over the least."""
        if self._df is None:
            return np.sort(np.array([] if self._knots is None else self._knots, float))
        if self._df < max(least_df, 1):
            raise InputError(f"df must be at least {max(least_df, 1)}, but is {self._df}.")
        if not len(sample):
            raise InputError("no value lies between its bounds.")
        return np.quantile(sample, np.linspace(0, 1, self._df - least_df + 2)[1:-1])

    def placed(self, state: Memory, x: Floats) -> tuple[Floats, Floats]:
        """Where to evaluate the basis, and the factor (n, 1) on each row of it."""
        within = np.clip(x, state["lower_bound"], state["upper_bound"])
        if self.extrapolation == "raise" and (within != x).any():
            raise InputError(
                f"some values lie beyond its bounds, {state['lower_bound']:g} and {state['upper_bound']:g}. "
                "Give it extrapolation='clip' or 'extend'."
            )
        beyond = {"na": np.nan, "zero": 0.0}.get(self.extrapolation, 1.0)
        return within if self.extrapolation == "clip" else x, np.where(within == x, 1.0, beyond)[:, None]


def _cardinal(state: Memory, x: Floats) -> Floats:
    knots = np.array(state["knots"], float)
    if state["cyclic"]:
        at_knots = np.eye(len(knots) - 1)[[*range(len(knots) - 1), 0]]
        return scipy.interpolate.CubicSpline(knots, at_knots, bc_type="periodic")(x)
    splines = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    within = np.clip(x, knots[0], knots[-1])
    return splines(within) + (x - within)[:, None] * splines(within, 1)


def _factor(matrix: Floats, first: int, spans_intercept: bool) -> Any:
    """Its columns are numbered from `first`."""
    return FactorValues(
        dict(enumerate(matrix.T, first)), kind="numerical", spans_intercept=spans_intercept, drop_field=0
    )

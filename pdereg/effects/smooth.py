"""A smooth function of one covariate: a cubic spline with the penalty ∫f″². Nothing here is collective."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats, Integers, counted
from pdereg.base.errors import InputError
from pdereg.effects.effect import Blocked
from pdereg.smoother import Theta

DEFAULT_SIZE = 20
SMALLEST_SIZE = 3
_DEGREE = 3


def cycle_of(values: Floats) -> tuple[float, float]:
    """Their range, and one step more if they come in even steps, since December is not January."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    step = gaps.min() if len(gaps) else 0.0
    is_even = len(gaps) and np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=1e-3)
    return float(distinct[0]), float(distinct[-1] + step * bool(is_even))


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Blocked):
    """f(x) = B(x)·`coefficients`·u, for the cubic B-splines B, with |Ru|² = `stiffness`·∫f″².

    Every column has mean zero over the fitted rows. Unless the smooth is cyclic, the first is the standardised
    x, and f″ is zero from the outer knots on, so f continues as a straight line. The mean squares of the
    penalised columns add up to 1, which makes R independent of the units of x.

    Attributes:
        knots: Increasing. Those of a cyclic smooth cover one period.
        coefficients: (len(knots) + 2, width).
        span: The lowest and the highest fitted value, or the ends of the period.
    """

    knots: Floats
    coefficients: Floats
    span: tuple[float, float]
    cyclic: bool
    stiffness: float

    @classmethod
    def of(
        cls,
        name: str,
        variable: str,
        values: Floats,
        counts: Integers,
        size: int = DEFAULT_SIZE,
        cyclic: bool = False,
        period: tuple[float, float] | None = None,
    ) -> "Smooth":
        """For the finite `values`, which `counts` rows have each.

        The basis has `size` functions with the constant, so `width` is one less, or as many as there are
        distinct values. The `period` of a cyclic smooth is the `cycle_of` the values unless it is given.
        """
        lowest, highest = period or (
            cycle_of(values) if cyclic else (float(values.min()), float(values.max()))
        )
        length = highest - lowest
        if cyclic and length > 0:
            values = _wrapped(values, lowest, length)
        knots = _knots(name, np.unique(values), size, length if cyclic else None)
        shares = counts / counts.sum()
        coefficients = _bends((knots - knots[0]) / (knots[-1] - knots[0]), cyclic)
        basis = scipy.interpolate.BSpline.design_matrix(values, _padded(knots, _DEGREE), _DEGREE)
        # The B-splines add up to 1, so a constant is taken from a function by taking it from each coefficient.
        means = shares @ basis
        products = (basis.T @ basis.multiply(shares[:, None])).toarray()
        coefficients -= means @ coefficients
        line = _line(knots - knots[0])
        line -= means @ line
        line /= np.sqrt(line @ products @ line)
        if not cyclic:
            coefficients -= np.outer(line, line @ products @ coefficients)
        mean_square = np.sum(coefficients * (products @ coefficients))
        coefficients /= np.sqrt(mean_square)
        return cls(
            name=name,
            variable=variable,
            knots=knots,
            coefficients=coefficients if cyclic else np.column_stack([line, coefficients]),
            span=(lowest, highest),
            cyclic=cyclic,
            stiffness=float(mean_square * length**3),
        )

    @property
    def blocks(self) -> int:
        return 1

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]

    @property
    def free(self) -> int:
        return 0 if self.cyclic else 1

    def rows(self, values: Floats) -> csr_array:
        x = values[:, 0]
        first, last = self.knots[0], self.knots[-1]
        if self.cyclic:
            x = _wrapped(x, first, last - first)
        spline = scipy.interpolate.BSpline(_padded(self.knots, _DEGREE), self.coefficients, _DEGREE)
        nearest = np.clip(x, first, last)
        basis = spline(nearest)
        beyond = x != nearest
        basis[beyond] += (x - nearest)[beyond, None] * spline(nearest[beyond], nu=1)
        return csr_array(basis)

    def root(self, theta: Theta) -> Floats:
        return np.diag((np.arange(self.width) >= self.free).astype(float))


def _wrapped(x: Floats, start: float, period: float) -> Floats:
    return start + np.mod(x - start, period)


def _knots(name: str, distinct: Floats, size: int, period: float | None) -> Floats:
    """Quantiles of the sorted `distinct` values, which a cyclic smooth ends with the first one's return."""
    closing = int(period is not None)
    if period is not None:
        distinct = np.append(distinct, distinct[0] + period)
    highest = distinct[-1]
    # Values that differ by rounding alone, such as 1.1 and 25.1 − 24, must not both become knots.
    noise = 1e-13 * np.abs(distinct[1:]) + 1e-10 * (period or 0.0)
    distinct = distinct[np.r_[True, np.diff(distinct) > noise]]
    distinct[-1] = highest
    count = max(len(distinct) - closing, 1)
    if count < SMALLEST_SIZE:
        within = " within its period" if closing else ""
        raise InputError(
            f"{name} has only {counted(count, 'distinct value')}{within}, and a smooth needs {SMALLEST_SIZE}. "
            "Write the covariate as it is, without s(), or drop it."
        )
    return np.quantile(distinct, np.linspace(0, 1, min(size, count) + closing))


def _padded(knots: Floats, degree: int) -> Floats:
    return np.pad(knots, degree, mode="edge")


def _line(knots: Floats) -> Floats:
    """The coefficients of f(x) = x, which are the means of the inner knots of each B-spline."""
    return np.convolve(_padded(knots, _DEGREE - 1), np.full(_DEGREE, 1 / _DEGREE), mode="valid")


def _bends(knots: Floats, cyclic: bool) -> Floats:
    """The coefficients of splines with ∫fᵢ″fⱼ″ = δᵢⱼ, for `knots` from 0 to 1.

    f″ is linear between the knots. It is chosen first and integrated twice, because the mass matrix of such
    functions stays well conditioned however uneven the knots are, and the penalty of the B-splines does not.
    """
    gaps = np.diff(knots)
    areas = (np.r_[gaps, 0] + np.r_[0, gaps]) / 2
    mass = np.diag(2 * areas / 3) + np.diag(gaps / 6, 1) + np.diag(gaps / 6, -1)
    curvatures = np.eye(len(knots))[:, 1:-1]
    if cyclic:  # the slope comes back to where it began if ∫f″ = 0
        curvatures = curvatures - areas[1:-1]
    factor = np.linalg.cholesky(curvatures.T @ mass @ curvatures)
    curvatures = solve_triangular(factor, curvatures.T, lower=True).T
    coefficients = (
        scipy.interpolate.BSpline(_padded(knots, 1), curvatures, 1).antiderivative(2).c[: len(knots) + 2]
    )
    return coefficients - np.outer(_line(knots), coefficients[-1] - coefficients[0])

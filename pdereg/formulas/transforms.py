"""Transforms that remember what they saw in the fitted rows.

Each has a `learn`, which is collective and returns plain numbers, and an `apply`, which is not. Both take
the arguments that the formula gives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from formulaic import FactorValues
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import total
from pdereg.formulas.limits import MOST_FUNCTIONS, require_at_most
from pdereg.formulas.splines import BSplines, CardinalSplines, CyclicSplines, Memory


@dataclass(frozen=True)
class Transform:
    """`learn(comm, x, ...)` and `apply(state, x, ...)`, for finite x. A `local` one needs all rows on one rank."""

    learn: Callable[..., Memory]
    apply: Callable[..., Any]
    local: bool = False

    def __call__(self, state: Memory, x: Floats, *args: Any, **options: Any) -> Any:
        """The transform of `x`, whose NaNs and infinities pass through."""
        finite = np.isfinite(x)

        def filled(values: Any) -> Floats:
            result = x.copy()
            result[finite] = np.asarray(values)[: finite.sum()]
            return result

        # SciPy's B-splines refuse to be given no values.
        given = x[finite] if finite.any() else np.array([state.get("lower_bound", 0.0)])
        values = self.apply(state, given, *args, **options)
        if not isinstance(values, dict):
            return filled(values)
        columns = {key: filled(column) for key, column in values.items()}
        return FactorValues(columns, metadata=values.__formulaic_metadata__)  # type: ignore[attr-defined]


def _learn_scale(comm: MPI.Comm, x: Floats, center: Any = True, scale: Any = True, ddof: float = 1) -> Memory:
    count = total(comm, len(x))
    shift = total(comm, x.sum()) / max(count, 1) if center is True else float(center)
    if scale is not True:
        return {"center": shift, "scale": float(scale) or 1.0}
    spread = np.sqrt(total(comm, np.sum((x - shift) ** 2)) / max(count - ddof, 1))
    if spread <= 1e-14 * abs(shift):
        raise InputError("its values are all equal, so they cannot be scaled. Drop the term.")
    return {"center": shift, "scale": float(spread)}


def _scaled(state: Memory, x: Floats, *_: Any, **__: Any) -> Floats:
    return (x - state["center"]) / state["scale"]


def _learn_poly(comm: MPI.Comm, x: Floats, degree: int = 1, raw: bool = False) -> Memory:
    """The recurrence pₖ₊₁ = ((x − centreₖ)pₖ − stepₖ₋₁pₖ₋₁)/stepₖ of polynomials orthonormal on the data."""
    if not isinstance(degree, Integral) or degree < 1:
        raise InputError(f"the degree must be a positive whole number, but is {degree!r}.")
    require_at_most(degree, MOST_FUNCTIONS, "powers in poly()")
    if raw:
        return {}
    first = 1 / np.sqrt(max(total(comm, len(x)), 1))
    before = np.zeros(len(x))
    current = np.full(len(x), first)
    centres = []
    steps = [0.0]
    for _ in range(degree):
        centres.append(total(comm, x @ current**2))
        following = (x - centres[-1]) * current - steps[-1] * before
        steps.append(float(np.sqrt(total(comm, following @ following))))
        if steps[-1] <= 1e-12 * (abs(centres[-1]) + max(steps)):
            raise InputError(f"the degree {degree} needs more than {degree} distinct values. Lower it.")
        before, current = current, following / steps[-1]
    return {"first": float(first), "centres": centres, "steps": steps[1:]}


def _polynomials(state: Memory, x: Floats, degree: int = 1, raw: bool = False) -> Any:
    require_at_most(degree if raw else len(state["centres"]), MOST_FUNCTIONS, "powers in poly()")
    if raw:
        return FactorValues({power: x**power for power in range(1, degree + 1)}, kind="numerical")
    columns = [np.zeros(len(x)), np.full(len(x), state["first"])]
    last_step = 0.0
    for centre, step in zip(state["centres"], state["steps"], strict=True):
        columns.append(((x - centre) * columns[-1] - last_step * columns[-2]) / step)
        last_step = step
    return FactorValues(dict(enumerate(columns[2:], 1)), kind="numerical")


def _spline(kind: type[BSplines | CardinalSplines]) -> Transform:
    return Transform(
        lambda _, x, *args, **options: kind(*args, **options).learn(x),
        lambda state, x, *args, **options: kind(*args, **options).columns(state, x),
        local=True,
    )


def _learn_standardize(
    comm: MPI.Comm, x: Floats, center: bool = True, rescale: bool = True, ddof: float = 0
) -> Memory:
    return _learn_scale(comm, x, center, rescale, ddof)


STATEFUL = {
    "scale": Transform(_learn_scale, _scaled),
    "center": Transform(lambda comm, x: _learn_scale(comm, x, scale=False), _scaled),
    "standardize": Transform(_learn_standardize, _scaled),
    "poly": Transform(_learn_poly, _polynomials),
    "bs": _spline(BSplines),
    "cr": _spline(CardinalSplines),
    "cs": _spline(CardinalSplines),
    "cc": _spline(CyclicSplines),
}

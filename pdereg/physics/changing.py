"""Known terms that change in time: functions of points and a time, and rasters with a time axis. Not collective."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from pdereg.base.errors import InputError
from pdereg.physics.clock import Clock
from pdereg.physics.known.interpolation import Gridded
from pdereg.physics.pde import PDE, TERMS, Unknown
from pdereg.tables.rasters.raster import Raster, as_raster, is_raster


def changes_in_time(term: Any) -> bool:
    if isinstance(term, Unknown):
        return changes_in_time(term.times)
    if is_raster(term):
        return "t" in as_raster(term).axes
    if isinstance(term, ufl.core.expr.Expr) or not callable(term):
        return False
    try:
        parameters = inspect.signature(term).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [one for one in parameters if one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD]
    return len(needed) == 2 and not isinstance(term, np.ufunc)


class Schedule:
    """The PDE at any time.

    Attributes:
        terms: The names of those that change.
        moves_boundary: Whether a boundary condition does.
    """

    def __init__(self, pde: PDE) -> None:
        self._pde = pde
        self.terms = [name for name in TERMS if changes_in_time(getattr(pde, name))]
        self.moves_boundary = any(
            changes_in_time(value) for one in pde.boundary for value in _values_of(one).values()
        )
        if self and (
            pde.has_tension or any(getattr(getattr(pde, name), "varying", False) for name in self.terms)
        ):
            raise InputError(
                "A term that changes in time goes with neither a tension nor a factor that varies in space."
            )

    def __bool__(self) -> bool:
        return bool(self.terms) or self.moves_boundary

    def at(self, moment: float, clock: Clock) -> PDE:
        return self._with(lambda _, term: _at_time(term, moment, clock))

    def stand_in(self, dim: int) -> PDE:
        """With 1 for all that changes, until the times are known."""
        return self._with(
            lambda name, _: lambda points: np.ones((len(points), dim if name == "transport" else 1))
        )

    def _with(self, steady: Callable[[str, Any], Any]) -> PDE:
        def settled(name: str, term: Any) -> Any:
            if not changes_in_time(term):
                return term
            return (
                replace(term, times=steady(name, term.times))
                if isinstance(term, Unknown)
                else steady(name, term)
            )

        pde = self._pde
        if not self:
            return pde
        conditions = [
            replace(one, **{name: settled(name, value) for name, value in _values_of(one).items()})
            for one in pde.boundary
        ]
        return replace(
            pde, boundary=conditions, **{name: settled(name, getattr(pde, name)) for name in self.terms}
        )


def _values_of(condition: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(condition).items() if name != "where"}


def _at_time(term: Any, moment: float, clock: Clock) -> Any:
    if is_raster(term):
        return _raster_at(as_raster(term), moment, clock)
    time = clock.as_given(np.array([moment]))[0]
    return lambda points: term(points, time)


def _raster_at(raster: Raster, moment: float, clock: Clock) -> Gridded:
    """Linear between its times, and level beyond them: to the ends of its bounds, or else for up to a step."""
    own = raster.axes["t"]
    clock.require_kind(own.kind, f"The times of {raster.name}")
    first, last = (
        (own.lower[0], own.upper[-1]) if own.has_cells else 2 * own.nodes[[0, -1]] - own.nodes[[1, -2]]
    )
    if not first <= moment <= last:
        raise InputError(
            f"{raster.name} runs from {clock.show(own.lower[0])} to {clock.show(own.upper[-1])}, but the model needs "
            f"it at {clock.show(moment)}."
        )
    axes, values = raster.window({"t": (moment, moment)})
    near = axes.pop("t").nodes
    shares = np.array([np.interp(moment, near, unit) for unit in np.eye(len(near))])
    used = np.flatnonzero(shares)
    blended = np.tensordot(shares[used], np.moveaxis(values, len(axes), 0)[used], 1)
    return Gridded([axis.nodes for axis in axes.values()], blended, crs=raster.crs)

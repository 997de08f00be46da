"""What a user says about the equation Lf = u: its terms, which of them are unknown, and its boundary."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx import fem

from pdereg.base import html
from pdereg.base.errors import InputError
from pdereg.geometry.meshed import MeshedDomain
from pdereg.tables.rasters.raster import is_raster

TERMS = ("diffusion", "transport", "reaction", "forcing")
MOST_FUNCTIONS = 3000

type FacetChoice = int | str | Callable[..., Any] | None


@dataclass(frozen=True, eq=False)
class Unknown:
    """A term to estimate: all of it as a constant, or one positive factor of the known term `times`.

    If `varying`, that constant or factor is a smooth field, as rough as the data support. A number in place of
    True says how many functions hold it.
    """

    times: Any = None
    varying: bool | int = False

    def __post_init__(self) -> None:
        if not (isinstance(self.varying, bool | np.bool_ | Integral) and 0 <= self.varying <= MOST_FUNCTIONS):
            raise InputError(
                f"varying must be True, False or a count of up to {MOST_FUNCTIONS:,}, but is {self.varying!r}."
            )


class Parameter(fem.Constant):
    """A named scalar to estimate within `bounds`, for use in a UFL expression of any term.

    It is searched on a log scale if both bounds are positive, from `start` or else from their middle.
    """

    def __init__(
        self, domain: MeshedDomain, name: str, bounds: tuple[float, float], start: float | None = None
    ) -> None:
        if np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
            raise InputError(f"Parameter {name!r} needs finite bounds (lower, upper), but got {bounds!r}.")
        lower, upper = float(bounds[0]), float(bounds[1])
        if start is None:
            start = np.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
        if not lower <= start <= upper:
            raise InputError(f"Parameter {name!r} starts at {start}, outside its bounds {bounds!r}.")
        super().__init__(domain.mesh, np.float64(start))
        self.name = name
        self.bounds = (lower, upper)
        self.start = float(start)


def as_constant(term: Any) -> Any:
    """A term as a number or nested lists of them, or None if it varies or is given by code."""
    is_array = isinstance(term, Real | list | tuple | np.ndarray) or hasattr(term, "to_numpy")
    return np.asarray(term, dtype=float).tolist() if is_array and not is_raster(term) else None


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """f = `value`, a number or a function of (n, d) points.

    `where` is a facet tag or its name, or a function of (n, d) points that is true on all vertices of the
    boundary facets meant. None means all the boundary that no other condition names.
    """

    value: Any
    where: FacetChoice = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """K∇f·n = `flux`, with n the outward normal. `where` is as for `Dirichlet`."""

    flux: Any
    where: FacetChoice = None


@dataclass(frozen=True, eq=False)
class Robin:
    """K∇f·n + `coefficient`·f = `value`, with n the outward normal. `where` is as for `Dirichlet`."""

    coefficient: Any
    value: Any
    where: FacetChoice = None


@dataclass(frozen=True, eq=False)
class PDE:
    """The equation −∇·(K∇f) + b·∇f + cf = u whose misfit is penalised.

    Each term is a number, a constant array, a function of (n, d) points that returns (n, ...), a UFL
    expression or a DOLFINx function. All but the forcing may be `Unknown`. The boundary has zero flux
    wherever `boundary` sets no condition.

    On a network, a transport that is one number at each point is the speed in the direction of the lines.

    With a `Parabolic` time, a known term or a boundary value may be a function of the points and the time, or a
    raster with a time axis.

    A `tension` τ, a number or `Unknown()`, adds τ∫(K∇f·∇f + cf²) to the penalty. Features longer than about
    √(K/τ) are then stretched like a membrane, which cannot overshoot in a gap as a plate does.

    The penalty is ∫w(Lf − u)², for a positive `weight` w that is given like a term. By default it undoes the local size
    of K, so that layers of any K are as smooth as each other. `weight=1` is the objective of the papers.
    """

    diffusion: Any = 1.0
    transport: Any = 0.0
    reaction: Any = 0.0
    forcing: Any = 0.0
    boundary: Any = ()
    tension: Any = 0.0
    weight: Any = None

    def __post_init__(self) -> None:
        conditions = self.boundary if isinstance(self.boundary, list | tuple) else [self.boundary]
        for condition in conditions:
            if not isinstance(condition, Dirichlet | Neumann | Robin):
                raise InputError(f"boundary holds {condition!r}; use Dirichlet, Neumann or Robin conditions.")
        object.__setattr__(self, "boundary", tuple(conditions))
        if isinstance(self.forcing, Unknown):
            raise InputError(
                "forcing cannot be Unknown. Write it as a UFL expression with a pdereg.Parameter."
            )
        if isinstance(self.weight, Unknown):
            raise InputError("weight cannot be Unknown. λ is its unknown factor.")
        is_number = isinstance(self.tension, Real) and 0 <= float(self.tension) < np.inf
        if not (
            is_number
            or (isinstance(self.tension, Unknown) and self.tension.times is None and not self.tension.varying)
        ):
            raise InputError(f"tension must be a number of 0 or more, or Unknown(), but is {self.tension!r}.")

    @property
    def has_tension(self) -> bool:
        return isinstance(self.tension, Unknown) or self.tension > 0

    def _repr_html_(self) -> str:
        return html.block("PDE: −∇·(K∇f) + b·∇f + cf = u", html.facts(_in_words(self).items()))


def describe_pde(pde: PDE) -> str:
    """Such as 'diffusion unknown, reaction 0.5'."""
    return ", ".join(
        f"{name} {text}" for name, text in _in_words(pde).items() if text not in ("0", "no flux")
    )


def _in_words(pde: PDE) -> dict[str, str]:
    def described(term: Any) -> str:
        if isinstance(term, Unknown):
            kind = "unknown field" if term.varying else "unknown"
            return kind if term.times is None else f"{kind} × {described(term.times)}"
        if isinstance(term, Real):
            return f"{term:.4g}"
        return (
            str(term)
            if isinstance(term, list | tuple | np.ndarray | str)
            else f"given as {type(term).__name__}"
        )

    boundary = ", ".join(type(condition).__name__ for condition in pde.boundary) or "no flux"
    names = (*TERMS, "tension", *["weight"] * (pde.weight is not None))
    return {name: described(getattr(pde, name)) for name in names} | {"boundary": boundary}

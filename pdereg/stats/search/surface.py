"""REML as Newton's method sees it: a value, a gradient and an information at each fit. All of it is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Tunable
from pdereg.stats.alpha_coordinate import ALPHA
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.descent import absolute_weights, moved, room
from pdereg.stats.search.likelihood import (
    average_information,
    reml_by_draws,
    reml_by_factors,
    reml_by_leverages,
    reml_by_traces,
)
from pdereg.stats.traces.budget import affords
from pdereg.stats.traces.spectrum import Window

_DIFFERENCE = 1e-4
_BOUND_IN_DEVIATIONS = 4.0  # of the normal prior that a shape has in a fit that is compared with others
_WEAK = 30.0  # the information under which an entry's effect is more linear than logarithmic


@dataclass(frozen=True, eq=False)
class Point:
    """The criterion at a fit, and the coordinates δ in which it is nearly quadratic there.

    A change x of log λ and θ has δ = (exp(px) − 1)/p, for each entry's `powers` p. So a weak term is switched off
    in one step, and can come back in one. No method is collective.
    """

    state: State
    value: float
    gradient: Floats
    information: Floats
    powers: Floats
    edf: float

    def step_of(self, change: Floats) -> Floats:
        return np.expm1(self.powers * np.clip(change, -50, 50)) / self.powers

    def change_of(self, step: Floats) -> Floats:
        return np.log1p(self.powers * step) / self.powers


class Surface:
    """A change moves log λ and the entries of the `tunables`. A relative weight stays where it is when λ moves.

    Attributes:
        is_dense: Whether values and gradients are both exact, from the hat matrix or its diagonal.
        takes_differences: Whether the `exact_gradient` is worth its cost.
        draws: For the gradient otherwise.
    """

    def __init__(self, start: State, tunables: Sequence[Tunable], limits: Window, is_compared: bool) -> None:
        problem = start.problem
        smoother = problem.smoother
        self._tunables = tunables
        self._limits = limits
        self._powers = np.array([-1.0, *(one.power for one in tunables for _ in one.start)])
        self._to_theta = absolute_weights(tunables)
        # A small sample often leans on a few pairs of rows, and would take a shape to its bound for their sake.
        is_shrunk = [False, *(is_compared and one.role == "shape" for one in tunables for _ in one.start)]
        bounds = np.concatenate([[1.0], *(one.upper for one in tunables)])
        self._precisions = np.zeros(len(bounds))
        self._precisions[is_shrunk] = (_BOUND_IN_DEVIATIONS / bounds[is_shrunk]) ** 2
        is_small = affords(smoother, 300)
        wants_dense = problem.trace == "exact" or not smoother.has_determinant
        moves_penalty = any(one.name != ALPHA for one in tunables)
        self._by_leverages = smoother.has_determinant and not (moves_penalty or smoother.curved)
        self.is_dense = (wants_dense or (is_small and self._by_leverages)) and not problem.traces.probe_count
        self.takes_differences = smoother.has_determinant and is_small and not (self.is_dense or is_compared)
        self.draws = max(problem.traces.probe_count, 4)
        if smoother.factorised and problem.trace == "auto":
            self.draws = 48 if self.takes_differences else 16 if is_small else 12

    def at(self, state: State) -> Point:
        information = self._to_theta.T @ average_information(state, self._tunables) @ self._to_theta
        if self.is_dense:
            found = (reml_by_leverages if self._by_leverages else reml_by_traces)(state, self._tunables)
        else:
            found = reml_by_draws(state, self._tunables, self.draws)
        if not (np.isfinite(found.gradient).all() and np.isfinite(information).all()):
            raise ConvergenceError(f"The likelihood has no finite slope at λ = {state.lam:.3g}.")
        powers = self._powers / (1 + np.abs(np.diag(information)) / _WEAK)
        powers[powers == 0] = 1e-12
        entries = np.concatenate([[0.0], *(state.theta[one.name] for one in self._tunables)])
        pull = self._precisions * entries
        gradient = self._to_theta.T @ found.gradient + pull
        value = found.value + pull @ entries / 2
        return Point(state, value, gradient, information + np.diag(self._precisions), powers, found.edf)

    def after(self, state: State, change: Floats) -> State:
        change = np.clip(self._to_theta @ change, *self.room(state))
        theta = moved(state.theta, self._tunables, change[1:])
        return fit_at(state.problem, state.lam * float(np.exp(change[0])), theta, state)

    def room(self, state: State) -> tuple[Floats, Floats]:
        return room(state, self._tunables, self._limits)

    def exact_gradient(self, point: Point) -> Floats:
        """By differences of the exact value, at one factorisation for each entry."""
        gradient = point.gradient.copy()
        lower, upper = self.room(point.state)
        for entry in np.flatnonzero(lower < upper):
            size = _DIFFERENCE if upper[entry] > -lower[entry] else -_DIFFERENCE
            rise = reml_by_factors(self.after(point.state, size * np.eye(len(gradient))[entry])) - point.value
            gradient[entry] = rise / size - size / 2 * point.information[entry, entry]
        return gradient

    def felt(self, point: Point) -> list[str]:
        """The tunables on which the fit depends."""
        names = [one.name for one in self._tunables for _ in one.start]
        return [name for name, size in zip(names, np.diag(point.information)[1:], strict=True) if size > 1e-8]

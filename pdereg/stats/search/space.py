"""What the optimiser moves: log λ, the entries of some tunables, and the family's coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta, Tunable
from pdereg.stats.fits import rough_fit_at
from pdereg.stats.problem import State
from pdereg.stats.traces.spectrum import Window

_FIELD_UNIT = 0.4  # the root mean square of a change of a field that counts as much as 1 in a constant
_NUDGE = 1e-5

type Stiffening = Callable[[Theta], float]


class Space:
    """In a change, a relative weight stays where it is when λ moves. Whatever takes a state is collective.

    λ keeps within its `limits`, which may coincide. On top of that, it moves in inverse proportion to `stiffening(θ)`.

    Attributes:
        names, powers: For each entry, its tunable's.
        in_fields: Which entries belong to an unknown that varies in space. Those have no bounds.
    """

    def __init__(
        self,
        start: State,
        tunables: Sequence[Tunable],
        limits: Window,
        *,
        moves_family: bool = False,
        stiffening: Stiffening | None = None,
    ) -> None:
        self._tunables = tunables
        self._limits = limits
        self._stiffening = stiffening
        self._moves_family = moves_family
        owners = [one for one in tunables for _ in one.start]
        self._of_theta = slice(1, 1 + len(owners))
        self.size = self._bounds(start).shape[1]

        def by_entry(first: float, values: list[float]) -> Floats:
            return np.pad([first, *values], (0, self.size - 1 - len(values)))

        self.names = ["", *(one.name for one in owners)]
        self.powers = by_entry(-1.0, [one.power for one in owners])
        self.in_fields = by_entry(0.0, [one.role == "field" for one in owners]) > 0
        relative = np.flatnonzero(by_entry(0.0, [one.is_relative for one in owners]))
        with_lam = csr_array((np.ones(len(relative)), (relative, 0 * relative)), (self.size, self.size))
        self._to_theta = csr_array(eye_array(self.size) - with_lam)
        self._blocks = np.arange(self.size)
        for entry in np.flatnonzero(self.in_fields):
            self._blocks[entry] = self.names.index(self.names[entry])

    def room(self, state: State) -> tuple[Floats, Floats]:
        """How far each entry may go down and up."""
        here, lower, upper = self._bounds(state)
        if self._limits[0] == self._limits[1]:
            lower[0] = upper[0] = here[0]
        return np.minimum(lower - here, 0.0), np.maximum(upper - here, 0.0)

    def after(self, state: State, change: Floats) -> State:
        """The fit there, solved as well as a step of a search needs."""
        change = np.clip(self._to_theta @ change, *self.room(state))
        if self._stiffening:
            theta = moved(state.theta, self._tunables, change[self._of_theta])
            change[0] += np.log(self._stiffening(state.theta) / self._stiffening(theta))
        return self._moved(state, change)

    def place_of(self, state: State) -> Floats:
        """log λ, θ and the family's coordinates."""
        return self._bounds(state)[0]

    def at(self, state: State, place: Sequence[float]) -> State:
        """The fit at the `place_of` another."""
        return self._moved(state, place - self.place_of(state))

    def gradient(self, state: State, in_theta: Floats) -> Floats:
        """A criterion's gradient in a change, from that in log λ and θ themselves."""
        gradient = in_theta.copy()
        if self._stiffening:
            for entry, nudge in enumerate(_NUDGE * np.eye(len(self.names) - 1), start=1):
                above, below = (
                    self._stiffening(moved(state.theta, self._tunables, way)) for way in (nudge, -nudge)
                )
                gradient[entry] -= gradient[0] * np.log(above / below) / (2 * _NUDGE)
        return self._to_theta.T @ gradient

    def information(self, in_theta: Floats) -> Floats:
        return self._to_theta.T @ in_theta @ self._to_theta

    def pooled(self, values: Floats) -> Floats:
        """The same, but with their sum over a field in each of its entries."""
        return np.bincount(self._blocks, values, self.size)[self._blocks]

    def sizes(self, change: Floats) -> Floats:
        """How far each entry moves. Those of a field move as one."""
        return np.sqrt(self.pooled(change**2)) / np.where(self.in_fields, _FIELD_UNIT, 1.0)

    def _moved(self, state: State, change: Floats) -> State:
        problem = state.problem
        theta = moved(state.theta, self._tunables, change[self._of_theta])
        lam = state.lam * float(np.exp(change[0]))
        if len(of_family := change[self._of_theta.stop :]):
            coordinates = problem.family.coordinates(problem.sample)[0] + of_family
            problem = replace(problem, family=problem.family.at(problem.sample, coordinates))
        return rough_fit_at(problem, lam, theta, state)

    def _bounds(self, state: State) -> Floats:
        """(3, size) the entries, and their lower and upper bounds."""
        problem = state.problem
        parts = [np.log([[state.lam], *zip(self._limits)])]
        parts += [np.array([state.theta[one.name], one.lower, one.upper]) for one in self._tunables]
        return np.hstack(
            [*parts, problem.family.coordinates(problem.sample)] if self._moves_family else parts
        )


def moved(theta: Theta, tunables: Sequence[Tunable], step: Floats) -> Theta:
    """θ after a `step`, which has the entries of the `tunables` one after another."""
    result = dict(theta)
    first = 0
    for tunable in tunables:
        end = first + len(tunable.start)
        result[tunable.name] = theta[tunable.name] + step[first:end]
        first = end
    return result


def reversed_in(theta: Theta, vector: Tunable) -> Theta:
    """With one transport reversed: both its constant and its field, if it has one."""
    name = vector.name.removeprefix("field of ")
    return theta | {one: -theta[one] for one in (name, f"field of {name}") if one in theta}

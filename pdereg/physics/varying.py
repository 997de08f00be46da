"""An unknown term that varies in space, held as a linear finite-element function of its values at the nodes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.parallel import total
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.spaces import functions_on
from pdereg.physics.cosines import Cosines
from pdereg.physics.learnt import POINTS_AT_ONCE, Chart, LearntTerm
from pdereg.smoother import Theta, Tunable

_USUAL_FUNCTIONS = {2: 120, 3: 250}
_MOST_KEPT = 30_000_000  # values of the functions at a rank's nodes
_STEP = 1e-6


class VaryingUnknown:
    """Its coordinates at x are those of the constant `mean`, plus the cosines times the coefficients in `field`.

    Only the constructor and `gram` are collective.
    """

    def __init__(
        self,
        mean: Tunable,
        chart: Chart,
        of_constant: Callable[[Any], Floats],
        basis: Basis,
        count: int | bool,
    ) -> None:
        """`of_constant` gives the θ of a value. `count` is the number of cosines, or True for the usual one."""
        domain = basis.domain
        self._basis = basis
        self._chart = chart
        self._of_constant = of_constant
        self._shape = chart(np.zeros((1, len(chart.reach)))).shape[1:]
        self.functions = functions_on(
            domain, ("Lagrange", 1, self._shape) if self._shape else ("Lagrange", 1)
        )
        self.function = self.functions.function()
        self._nodes = self.functions.space.tabulate_dof_coordinates()[:, : domain.dim]
        self._owned = self.functions.space.dofmap.index_map.size_local
        outline = outline_of(domain)
        count = _USUAL_FUNCTIONS[domain.dim] if count is True else count
        self._cosines, spectrum = Cosines.over(outline.bounds, count, aspect_tensor(domain) is not None)
        self._kept: Floats | None = None
        on_map = (outline.contains(self._nodes) & (np.arange(len(self._nodes)) < self._owned)).astype(float)
        means = total(domain.comm, self._transposed(on_map[:, None])[0]) / total(domain.comm, on_map.sum())
        self._cosines = replace(self._cosines, means=means)
        if len(self._nodes) * count <= _MOST_KEPT:
            self._kept = self._cosines.at(self._nodes)

        components = len(chart.reach)
        # A tensor's last coordinate is its size, whose constant part is λ or a tunable of its own.
        groups = ("shape",) * len(mean.start) + ("size",) * (components - len(mean.start))
        bound = np.full(components * count, np.inf)
        self.mean = mean
        self.field = Tunable(
            name=f"field of {mean.name}",
            role="field",
            start=np.zeros(len(bound)),
            lower=-bound,
            upper=bound,
            is_vector=mean.is_vector,
            spectrum=spectrum,
            groups=groups,
        )
        self._theta: tuple[Floats, Floats] | None = None
        self.set({one.name: one.start for one in self.tunables})

    @property
    def tunables(self) -> list[Tunable]:
        return [self.mean, self.field]

    def rename(self, suffix: str) -> None:
        self.mean, self.field = (replace(one, name=one.name + suffix) for one in self.tunables)

    def set(self, theta: Theta) -> None:
        """Give the `function` its values."""
        own = (theta[self.mean.name], theta[self.field.name])
        if self._theta is not None and all(map(np.array_equal, own, self._theta)):
            return
        self._theta = own
        self._coordinates = self._centre(own[0]) + self._moves(own[1])
        self.function.x.array[:] = self._chart(self._coordinates).ravel()
        self._slopes: Floats | None = None

    def change(self, name: str, direction: Floats) -> Floats:
        """The derivative of the `function`'s array along a direction of one of the tunables, at the θ last set."""
        moves = self._moves(direction) if name == self.field.name else self._centre(direction)[None]
        return np.einsum(
            "nc,ncv->nv", np.broadcast_to(moves, self._coordinates.shape), self._node_slopes()
        ).ravel()

    def pulled_back(self, by_value: Floats) -> dict[str, Floats]:
        """This rank's share of the gradient in each tunable, from its share of that in the `function`'s array."""
        slopes = self._node_slopes()
        by_coordinate = np.einsum("nv,ncv->nc", by_value.reshape(len(slopes), slopes.shape[2]), slopes)
        return {
            self.mean.name: by_coordinate.sum(axis=0)[: len(self.mean.start)],
            self.field.name: self._transposed(by_coordinate).ravel(),
        }

    def gram(self, counts: Floats) -> Floats:
        """The mean product of each two cosines, under the weights `counts` (N,) at the basis's own dofs."""
        points = self._basis.points[: len(counts)]
        products = np.zeros((len(self._cosines.orders),) * 2)
        for rows in np.array_split(np.flatnonzero(counts > 0), 1 + len(counts) // POINTS_AT_ONCE):
            values = self._cosines.at(points[rows])
            products += values.T @ (counts[rows, None] * values)
        return total(self._basis.domain.comm, products) / self._basis.dofs.sum(np.maximum(counts, 0))

    def at(self, theta: Theta) -> LearntTerm:
        coefficients = theta[self.field.name].reshape(len(self._chart.reach), -1)
        centre = self._centre(theta[self.mean.name])
        return LearntTerm(self._chart, self._cosines, centre, coefficients, self._basis.geography)

    def coordinates(self, value: Any) -> Theta:
        """The inverse of `at`, as far as these functions hold it. It takes a constant too."""
        typical = value.typical if isinstance(value, LearntTerm) else value
        theta = {self.mean.name: self._of_constant(typical)} if np.shape(typical) == self._shape else {}
        if theta and isinstance(value, LearntTerm) and value.coefficients.size == len(self.field.start):
            theta[self.field.name] = value.coefficients.ravel()
        return theta

    def _centre(self, mean: Floats) -> Floats:
        return np.pad(mean, (0, len(self._chart.reach) - len(mean)))

    def _node_slopes(self) -> Floats:
        """(nodes, c, values), by differences."""
        if self._slopes is None:
            count, components = self._coordinates.shape
            here = self.function.x.array.reshape(count, int(np.prod(self._shape)))
            moved = [
                self._chart(self._coordinates + step).reshape(here.shape)
                for step in _STEP * np.eye(components)
            ]
            self._slopes = (np.stack(moved, axis=1) - here[:, None]) / _STEP
        return self._slopes

    def _moves(self, coefficients: Floats) -> Floats:
        by_function = coefficients.reshape(len(self._chart.reach), -1).T
        return np.concatenate([values @ by_function for _, values in self._tables()])

    def _transposed(self, at_nodes: Floats) -> Floats:
        return np.sum([at_nodes[rows].T @ values for rows, values in self._tables()], axis=0)

    def _tables(self) -> Iterator[tuple[slice, Floats]]:
        """The cosines at the nodes, some rows at a time."""
        if self._kept is not None:
            yield slice(None), self._kept
            return
        for first in range(0, max(len(self._nodes), 1), POINTS_AT_ONCE):
            rows = slice(first, first + POINTS_AT_ONCE)
            yield rows, self._cosines.at(self._nodes[rows])

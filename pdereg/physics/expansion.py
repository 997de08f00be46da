"""A penalty as a sum of stored pieces, so that a search assembles nothing. All of it is collective.

An `Unknown` K, b or c is a factor of its own term, so A = A₀ + Σ vⱼ(θ)·Aⱼ for their entries v. So is E.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.physics.assembly import Assembled
from pdereg.physics.penalty import Penalty
from pdereg.physics.unknowns import Binding
from pdereg.smoother import Theta, starting_theta


class Expansion:
    """It has the `assemble` and `differentiate` of a penalty that `is_linear`, at the known terms' present values."""

    def __init__(self, penalty: Penalty) -> None:
        size_name = f"diffusion size{penalty.position.suffix}"
        bindings = {binding.tunable.name: binding for binding in penalty.bindings}
        bindings.pop(penalty.tension_name, None)
        self._size = bindings.pop(size_name, None)
        self._bindings = bindings
        starts = self._values(starting_theta(penalty.tunables))
        self._components = {name: _Components(start) for name, start in starts.items()}
        directions = [(name, unit) for name, one in self._components.items() for unit in one.units]
        values = {name: 0 * start for name, start in starts.items()} | {size_name: 1.0}
        self._known = known = penalty.assemble_at(values)
        count = 1 + len(directions)
        self._operators = np.empty((count, known.operator.nnz))
        self._energies = np.empty_like(self._operators) if penalty.has_own_energy else self._operators
        self._store(0, known)
        for index, (name, unit) in enumerate(directions, start=1):
            self._store(index, penalty.differentiate_at(values, name, unit))

    def assemble(self, theta: Theta) -> Assembled:
        return self._mixed(1.0, self._sized(theta, self._values(theta)))

    def differentiate(self, theta: Theta, name: str, entry: Any) -> Assembled:
        slopes = {other: 0 * value for other, value in self._values(theta).items()}
        if name in self._bindings:
            slopes[name] = np.asarray(self._bindings[name].slope(theta[name], entry))
        elif self._size is not None and name == self._size.tunable.name:  # it is its own slope
            tensor = next(iter(slopes))
            slopes[tensor] = self._values(theta)[tensor]
        return self._mixed(0.0, self._sized(theta, slopes))

    def _values(self, theta: Theta) -> dict[str, Floats]:
        return {name: _value(binding, theta) for name, binding in self._bindings.items()}

    def _sized(self, theta: Theta, values: dict[str, Floats]) -> list[Floats]:
        """A diffusion with an unknown size comes first."""
        first, *others = values.values()
        return [first if self._size is None else first * _value(self._size, theta), *others]

    def _store(self, index: int, piece: Assembled) -> None:
        if piece.energy is not None:
            self._energies[index] = piece.energy.data
        self._operators[index] = piece.operator.data

    def _mixed(self, of_known: float, values: list[Floats]) -> Assembled:
        entries = (one.of(value) for one, value in zip(self._components.values(), values, strict=True))
        factors = np.concatenate([[of_known], *entries])
        pattern = self._known.operator

        def matrix(pieces: Floats) -> csr_array:
            return csr_array((factors @ pieces, pattern.indices, pattern.indptr), pattern.shape)

        operator = energy = matrix(self._operators)
        if self._energies is not self._operators:
            energy = matrix(self._energies)
        return Assembled(
            operator, of_known * self._known.source, None if self._known.energy is None else energy
        )


def _value(binding: Binding, theta: Theta) -> Floats:
    return np.asarray(binding.value(theta[binding.tunable.name]))


class _Components:
    """The entries of a number or a vector, or the upper ones of a symmetric tensor.

    A tensor is taken in the axes of its start. In a thin domain that lies askew, other pieces would cancel.
    """

    def __init__(self, start: Floats) -> None:
        self.units = [unit.reshape(start.shape) for unit in np.eye(start.size)]
        if start.ndim == 2:
            self._axes = np.linalg.eigh(start)[1]
            pairs = combinations_with_replacement(np.eye(len(start)), 2)
            plain = (np.maximum(np.outer(one, other), np.outer(other, one)) for one, other in pairs)
            self.units = [self._axes @ unit @ self._axes.T for unit in plain]

    def of(self, value: Floats) -> Floats:
        if value.ndim < 2:
            return value.ravel()
        return (self._axes.T @ value @ self._axes)[np.triu_indices(len(value))]

"""Fields that mimic a small block term at the data, as they can s(x) if x is smooth in space.

The data do not see such a field once the term has moved against it, so each costs GMRES several iterations.
Vectors are (2, N, 1), and all of it is collective.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import from_root
from pdereg.base.rows import Rows
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.blocks import BlockTerm

_SMALL = 64  # coefficients; each costs as much as an iteration to examine
_ALIKE = 0.5  # the share of a direction's energy that the fields must be able to take over
_STEPS = 4


def of_small_terms(system: MixedSystem) -> Booleans:
    """(N,) whether a coefficient belongs to a small block term. Not collective."""
    flags = np.zeros(system.coefficients.size, dtype=bool)
    for term, rows, _ in system.stack:
        flags[rows] = isinstance(term, BlockTerm) and term.coefficients.count <= _SMALL
    return flags


def mimics(system: MixedSystem, field_inverse: Callable[[Floats], Floats], scales: Floats) -> list[Floats]:
    """The fields' fits to those directions of the small terms that they fit well.

    `field_inverse` solves roughly for the fields alone, and `scales` weigh their residuals and are 0 elsewhere.
    """
    small = of_small_terms(system)
    own = Rows(system.rows.comm, int(small.sum()))

    def load_of(direction: Floats) -> Floats:
        move = np.zeros((2, len(small), 1))
        move[0, small, 0] = direction[own.indices]
        move[1] = system.root * system.stack.apply(move[0])
        return system.product(move)

    energy = np.empty((own.count, own.count))
    taken = np.empty_like(energy)
    for index, direction in enumerate(np.eye(own.count)):
        load = load_of(direction)
        energy[index] = own.gather(load[0, small, 0])
        taken[index] = own.gather(system.product(field_inverse(load))[0, small, 0])
    energy += 1e-12 * np.diag(np.diag(energy))  # small terms may be all but alike among themselves
    shares, directions = from_root(own.comm, lambda: eigh((taken + taken.T) / 2, energy))
    return [_descent(system, field_inverse, scales, load_of(one)) for one in directions.T[shares > _ALIKE]]


def _descent(
    system: MixedSystem, inverse: Callable[[Floats], Floats], scales: Floats, residual: Floats
) -> Floats:
    """A few steps, each of the length that leaves the least residual."""
    dot = system.coefficients.dot
    solution = np.zeros_like(residual)
    for _ in range(_STEPS):
        step = inverse(residual)
        change = system.product(step)
        scaled = (scales * change).ravel()
        length = dot(scaled, (scales * residual).ravel()) / max(dot(scaled, scaled), np.finfo(float).tiny)
        solution += length * step
        residual = residual - length * change
    return solution

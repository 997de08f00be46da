"""The weight w of the penalty ∫w(Lf − u)², which is one number in each cell. All of it is collective.

Where K is small, so is Lf for any f. With w = 1 the field would there be as good as free, and true physics would make
the map worse. So by default w = (k̄/k)², for the size k of K and its mean k̄.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, total
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.simplices import measures
from pdereg.geometry.spaces import functions_on
from pdereg.physics.pde import Unknown, as_constant
from pdereg.physics.terms import Term, make_term

_CONSTANTS = ("Discontinuous Lagrange", 0)
_LEAST_SIZE = 1e-9  # of the mean one; a K in UFL may vanish in places, or in some directions
_EVEN = 1e-12


class Weight:
    """`inverses` (cells,) is 1/w in this rank's cells, or None if w is 1. For an even w, `typical` is w itself."""

    def __init__(self, basis: Basis, inverses: Floats | None) -> None:
        self._basis = basis
        self.inverses = inverses
        self.typical = 1.0 if inverses is None else _mean(basis, np.sqrt(inverses)) ** -2

    @classmethod
    def of(cls, basis: Basis, given: Any, diffusion: Any, term: Term) -> "Weight":
        """The `given` one, or else the default for a `diffusion`, whose `term` has its unknowns at their start."""
        if given is not None:
            weight = make_term("weight", given, basis)
            if weight.parameters:
                raise InputError("weight cannot hold a Parameter. λ is its unknown factor.")
            if weight.constant == 1:
                return cls(basis, None)
            inverses = _cell_means(
                basis, ufl.conditional(weight.expression > 0, 1 / weight.expression, -1e300), weight
            )
            if anywhere(basis.domain.comm, ~(np.isfinite(inverses) & (inverses > 0))):
                raise InputError("weight must be positive and finite everywhere.")
            return cls(basis, inverses)
        known = diffusion.times if isinstance(diffusion, Unknown) else diffusion
        if known is None or as_constant(known) is not None or term.parameters:
            return cls(basis, None)
        dim = term.expression.ufl_shape[0]
        padded = term.expression + _LEAST_SIZE * ufl.tr(term.expression) * ufl.Identity(dim)
        sizes = _cell_means(basis, abs(ufl.det(padded)) ** (1 / dim), term)
        sizes = sizes / (_mean(basis, sizes) or np.nan)
        is_uneven = anywhere(basis.domain.comm, np.abs(sizes - 1) > _EVEN)
        return cls(basis, np.maximum(sizes, _LEAST_SIZE) ** 2 if is_uneven else None)

    def mass_form(self) -> Any:
        """The compiled form of the mass matrix of 1/w."""
        assert self.inverses is not None
        space = self._basis.space
        function = functions_on(self._basis.domain, _CONSTANTS).function()
        function.x.array[function.function_space.dofmap.list[: len(self.inverses), 0]] = self.inverses
        return fem.form(function * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)


def _cell_sizes(basis: Basis) -> Floats:
    mesh = basis.domain.mesh
    return measures(mesh.geometry.x[:, : basis.domain.dim], owned_cells(mesh))


def _mean(basis: Basis, by_cell: Floats) -> float:
    return float(total(basis.domain.comm, _cell_sizes(basis) @ by_cell) / basis.domain.measure)


def _cell_means(basis: Basis, expression: Any, term: Term) -> Floats:
    space = functions_on(basis.domain, _CONSTANTS).space
    integrals = fem.assemble_vector(fem.form(expression * ufl.TestFunction(space) * term.dx)).array
    sizes = _cell_sizes(basis)
    return integrals[space.dofmap.list[: len(sizes), 0]] / sizes

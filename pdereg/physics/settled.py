"""A penalty once its unknowns are estimated: as constants, or else as the numbers that it assembles to."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.geometry.basis import Basis
from pdereg.physics.assembly import Assembled, Steps, averaged
from pdereg.physics.pde import PDE, TERMS, Unknown, as_constant
from pdereg.physics.penalty import Penalty, Position
from pdereg.physics.weight import Weight
from pdereg.smoother import Theta


class PenaltyArrays(NamedTuple):
    """One rank's share of all that a solver asks of a penalty.

    Attributes:
        operator, energy: The entries of A, and of E if that is another matrix, in the pattern of the mass matrix.
        source, fixed, values: At each dof uₕ, whether a Dirichlet condition holds, and its value.
        cell_energies: (cells, w, w), if there is a tension.
        inverse_weights: (cells,) 1/w, unless w is 1.

    If the PDE changes in time, `operator`, `source` and `values` have a column for each step.
    """

    operator: Floats
    energy: Floats | None
    source: Floats
    fixed: Booleans
    values: Floats
    cell_energies: Floats | None
    inverse_weights: Floats | None


class AssembledPenalty(Penalty):
    """A penalty whose terms were code, or fields that are gone. Its `pde` has only the tension."""

    def __init__(
        self, basis: Basis, tension: float, is_symmetric: bool, mean_diffusion: Floats, position: Position
    ) -> None:
        """`take` must follow, which needs the pattern of `mass`. Collective."""
        super().__init__(basis, PDE(tension=tension), position=position)
        self.is_symmetric = is_symmetric
        self.has_own_energy = tension > 0 and not is_symmetric
        self._mean_diffusion = mean_diffusion.copy

    def take(self, arrays: PenaltyArrays) -> None:
        self._arrays = arrays
        self.weight = Weight(self.basis, arrays.inverse_weights)
        self.boundary.fixed = arrays.fixed
        self.boundary_values = arrays.values if arrays.values.ndim > 1 else arrays.values[:, None]

    def assemble(self, theta: Theta) -> Assembled:
        def matrix(entries: Floats) -> csr_array:
            return csr_array((entries, self.mass.indices, self.mass.indptr), self.mass.shape)

        arrays = self._arrays
        if arrays.operator.ndim > 1:
            return averaged(Steps(arrays.operator, arrays.source), self.mass)
        operator = matrix(arrays.operator)
        energy = operator if arrays.energy is None else matrix(arrays.energy)
        return Assembled(operator, arrays.source, energy if self.pde.has_tension else None)

    def cell_energies(self, theta: Theta) -> Floats:
        assert self._arrays.cell_energies is not None
        return self._arrays.cell_energies


def constants_of(penalty: Penalty, theta: Theta) -> dict[str, Any] | None:
    """The arguments of the `PDE` at θ, if they are constants, with no boundary condition or weight. Not collective."""
    if penalty.varying or penalty.weight.inverses is not None:
        return None
    estimates = penalty.parameters(theta)
    terms = {}
    for name in TERMS:
        known = getattr(penalty.pde, name)
        factor = 1.0
        if isinstance(known, Unknown):
            factor = estimates[name + penalty.position.suffix]
            known = 1.0 if known.times is None else known.times
        if (constant := as_constant(known)) is None:
            return None
        terms[name] = np.multiply(factor, constant).tolist()
    return None if penalty.pde.boundary else terms


def arrays_of(penalty: Penalty, theta: Theta) -> PenaltyArrays:
    """Collective."""
    operator, source, energy, steps = penalty.assemble(theta)
    if steps is not None:
        values = np.broadcast_to(penalty.boundary_values, steps.sources.shape)
        return PenaltyArrays(
            steps.operators,
            None,
            steps.sources,
            penalty.boundary.fixed,
            values,
            None,
            penalty.weight.inverses,
        )
    return PenaltyArrays(
        operator=operator.data,
        energy=energy.data if energy is not None and penalty.has_own_energy else None,
        source=source,
        fixed=penalty.boundary.fixed,
        values=penalty.boundary.values,
        cell_energies=penalty.cell_energies(theta) if penalty.pde.has_tension else None,
        inverse_weights=penalty.weight.inverses,
    )

"""The eigenvalues of L, roughly. A fit passes the waves whose rate is below √(ϱ/λ), for data of density ϱ."""

import numpy as np

from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.operators import Operators

_MILD_RATIO = 1300.0  # of K's eigenvalues; up to it, the size of A's entries is a fair guide
_SLACK = 10.0  # by how much a roundish domain's slowest rate may be overrated


class Rates:
    """The rates at the θ that the operators were last set to. The constructor is collective, and nothing else.

    A roundish domain under a mild diffusion is taken for a cube, and L for a multiple of the Laplacian. Any
    other is taken for the box of its `Proportions`, under the mean of K.

    Attributes:
        reaction: The mean of c, which the rates leave out.
        decay: The same over the rate of the longest wave.
    """

    def __init__(self, operators: Operators) -> None:
        domain = operators.domain
        self._kind = cell_kind(domain)
        self._proportions = domain.proportions
        self._diffusion = operators.mean_diffusion
        self._diffusivity = operators.diffusivity
        self._length = domain.measure ** (1 / domain.cell_dim)
        self._of_cells = operators.dofs.sum(operators.row_sizes / operators.lumped) / operators.dofs.count
        least, *_, most = np.linalg.eigvalsh(self._diffusion)
        # A term in UFL may have no diffusion in some direction, and then there is no box.
        self._sides = self._proportions.sides(self._diffusion) if least > 0 else None
        self.is_cube = self._sides is None or (self._proportions.is_roundish and most < _MILD_RATIO * least)
        self._weight = operators.typical_weight
        self._tension = operators.tension
        self.reaction = operators.mean_reaction

    @property
    def decay(self) -> float:
        return self.reaction / self.slowest

    def stiffness(self, rate: float) -> float:
        """The penalty on a wave of that rate."""
        return rate * (self._weight * rate + self._tension)

    def at(self, modes: float) -> float:
        """The rate at which a smoother with `modes` degrees of freedom cuts off."""
        if self.is_cube:
            return self._diffusivity * (self._kind.cutoff(modes) / self._length) ** 2
        return self._proportions.rate(modes, self._diffusion)

    def across(self, modes: float) -> float:
        """The rate from which the thinnest direction is resolved as well as in a cube with that many modes."""
        if self.is_cube or self._sides is None:
            return self.at(modes)
        wanted = (self._kind.cutoff(modes) / self._sides[-1]) ** 2
        return max(min(wanted, self._of_cells), self.at(modes))

    @property
    def slowest(self) -> float:
        """About the rate of a wave as long as the domain."""
        if self._sides is None:
            return self.at(1.0)
        longest_wave = (np.pi / self._sides[0]) ** 2
        return min(self.at(1.0), _SLACK * longest_wave) if self.is_cube else longest_wave

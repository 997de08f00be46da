"""Multigrid on the mixed system itself, with f and g relaxed together at each node.

The block preconditioner sees the data as a smooth density, which fails once the fit resolves less than the
distance between sites. Here every level has the Galerkin product of H, so each site counts where it is.
A level holds four times the entries of a second-order operator, so this is kept for when it is needed.
"""

from pdereg.base.arrays import Floats
from pdereg.solvers.iterative.paired import Parts, alternating, repeated, separated
from pdereg.solvers.iterative.petsc_cycle import Cycle
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.system import MixedSystem


class CoupledMultigrid:
    """One V-cycle for a field that it `suits`, at its present setting. All of it is collective."""

    def __init__(self, field: LoneField, space: SharedSpace) -> None:
        self._fixed = field.fixed
        parts = [Parts.of_field(field)]
        for interpolation in space.interpolations:
            parts.append(parts[-1].coarsened(interpolation))
        levels = [level.paired() for level in parts]
        for level in parts:
            level.destroy()
        self._interpolations = [repeated(interpolation, 2) for interpolation in space.interpolations]
        self._cycle = Cycle(levels, self._interpolations)

    @staticmethod
    def suits(system: MixedSystem, field: LoneField) -> bool:
        """Whether H is sparse, and there is neither time nor a transport, under which the relaxation stalls."""
        return system.has_sparse_gram and field.is_symmetric and not field.operators.has_time

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        result = separated(self._cycle(alternating(residual)))
        result[:, self._fixed] = 0.0
        return result

    def destroy(self) -> None:
        self._cycle.destroy()
        for interpolation in self._interpolations:
            interpolation.destroy()

"""The preconditioners that can stand in for a field's block one. All of it is collective."""

from collections.abc import Callable
from typing import Protocol

from pdereg.base.arrays import Floats
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.iterative.coupled import MixedCycle
from pdereg.solvers.iterative.paired import PairFactors, Parts
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.iterative.sites import SiteCorrection
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.system import MixedSystem

BLOCK, COUPLED, EXACT = range(3)
"""The tiers: the block preconditioner, a cycle on the mixed system, and one of exact factors."""


class Reserve(Protocol):
    def __call__(self, residual: Floats) -> Floats:
        """Approximate the inverse of one field's system, at the setting it was made for, on (2, N, k)."""

    def destroy(self) -> None: ...


def reserves(system: MixedSystem, field: LoneField, space: SharedSpace) -> dict[int, Callable[[], Reserve]]:
    """How to make the field's preconditioner, for each tier in which one suits it."""
    makers: dict[int, Callable[[], Reserve]] = {}
    if MixedCycle.suits(system, field):
        makers[COUPLED] = lambda: MixedCycle(field, space)
    if field.is_symmetric:
        return {} if field.operators.has_time else makers
    kind = cell_kind(field.operators.domain)
    limits = kind.direct_with_time if field.operators.has_time else kind.direct
    size = field.term.coefficients.count
    can_factorise = system.has_sparse_gram and size <= limits.feasible / 2  # GMRES keeps its own arrays
    if SiteCorrection.suits(system, field) and not (can_factorise and size <= limits.repeated):
        makers[EXACT] = lambda: SiteCorrection(system, field, space)
    elif can_factorise:
        makers[EXACT] = lambda: PairFactors(Parts.of_field(field))
    return makers

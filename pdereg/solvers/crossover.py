"""Which solver `solver="auto"` takes."""

from pdereg.geometry.cell_kinds import DirectLimits
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.system import MixedSystem

_SLOW = 150  # iterations; ten times the usual


def _limits(system: MixedSystem) -> DirectLimits:
    kind = cell_kind(system.operators.domain)
    return kind.direct_with_time if system.operators.has_time else kind.direct


def choose_solver(system: MixedSystem, repeated: bool) -> str:
    """'direct' or 'iterative'; `repeated` says that many solves will follow."""
    most = _limits(system).repeated if repeated else _limits(system).single
    return "direct" if system.coefficients.count <= most else "iterative"


def direct_is_quicker(system: MixedSystem, iterations: int) -> bool:
    """Whether to change to the direct solver, after a solve took so many iterations that the crossover moved."""
    return iterations > _SLOW and system.coefficients.count <= 2 * _limits(system).repeated


def direct_is_feasible(system: MixedSystem) -> bool:
    """Whether the direct solver can take over when the iterative one fails."""
    return system.coefficients.count <= _limits(system).feasible

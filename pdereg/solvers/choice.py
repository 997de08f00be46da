"""Which solver `solver="auto"` takes. The limits are the crossovers that `benchmarks/crossover.py` measures."""

from pdereg.solvers.system import MixedSystem

# The most coefficients for the direct solver, by the dimension of the problem (time counts as one), for a
# single fit and for a search that reuses its factors.
_CROSSOVER = {2: (100_000, 1_000_000), 3: (5_000, 15_000), 4: (3_000, 6_000)}
# Beyond these, the factors would not fit in a few gigabytes.
_FEASIBLE = {2: 3_000_000, 3: 150_000, 4: 40_000}
_SLOW = 150  # iterations; ten times the usual


def _dimension(system: MixedSystem) -> int:
    return system.operators.domain.cell_dim + system.operators.has_time


def choose_solver(system: MixedSystem, repeated: bool) -> str:
    """'direct' or 'iterative'; `repeated` says that many solves will follow."""
    return "direct" if system.coefficients.count <= _CROSSOVER[_dimension(system)][repeated] else "iterative"


def direct_is_quicker(system: MixedSystem, iterations: int) -> bool:
    """Whether to change to the direct solver, after a solve took so many iterations that the crossover moved."""
    return iterations > _SLOW and system.coefficients.count <= 3 * _CROSSOVER[_dimension(system)][True]


def direct_is_feasible(system: MixedSystem) -> bool:
    """Whether the direct solver can take over when the iterative one fails."""
    return system.coefficients.count <= _FEASIBLE[_dimension(system)]

"""Which solver `solver="auto"` takes. `benchmarks/crossover.py` measures the limits."""

from typing import NamedTuple

from pdereg.solvers.system import MixedSystem


class _Limits(NamedTuple):
    """The most coefficients that the direct solver takes."""

    single: int
    """For one fit. Multigrid is quicker even here, but these factors take a moment and make edf cheap."""
    repeated: int
    """For a search, which reuses the factors: where the two solvers take the same time."""
    feasible: int
    """At all: the factors fill several gigabytes."""


# By the dimension of the cells, and whether there is time.
_LIMITS = {
    (2, False): _Limits(20_000, 1_000_000, 3_000_000),
    (3, False): _Limits(5_000, 25_000, 150_000),
    (2, True): _Limits(3_000, 4_000, 100_000),
    (3, True): _Limits(2_000, 3_000, 30_000),
}
_SLOW = 150  # iterations; ten times the usual


def _limits(system: MixedSystem) -> _Limits:
    return _LIMITS[system.operators.domain.cell_dim, system.operators.has_time]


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

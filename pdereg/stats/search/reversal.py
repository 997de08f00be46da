"""A transport against its reverse, which only the boundary, a forcing or time can tell apart. Collective."""

from pdereg.smoother import Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State


def reversed_state(state: State, vector: Tunable) -> State:
    """The fit with one transport reversed: both its constant and its field, if it has one."""
    name = vector.name.removeprefix("field of ")
    turned = {one: -state.theta[one] for one in (name, f"field of {name}") if one in state.theta}
    return fit_at(state.problem, state.lam, state.theta | turned, state)

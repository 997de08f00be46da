"""A transport against its reverse, which only the boundary, a forcing or time can tell apart. Collective."""

import numpy as np

from pdereg.smoother import Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.likelihood import reml_by_factors, reml_by_traces


def reversed_state(state: State, vector: Tunable) -> State:
    """The fit with one transport reversed: both its constant and its field, if it has one."""
    name = vector.name.removeprefix("field of ")
    turned = {one: -state.theta[one] for one in (name, f"field of {name}") if one in state.theta}
    return fit_at(state.problem, state.lam, state.theta | turned, state)


def likelihood_gap(state: State, rival: State) -> float:
    """By how much the restricted log-likelihood is lower for the `rival`."""

    def score(one: State) -> float:
        return reml_by_factors(one) if one.problem.smoother.has_determinant else reml_by_traces(one, []).value

    return float(np.nan_to_num(score(rival) - score(state)))

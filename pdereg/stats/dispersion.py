"""The negative binomial's α at a given λ and θ. All of it is collective."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from pdereg.base.errors import ConvergenceError
from pdereg.stats.families import NegativeBinomial
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State

_ALPHA_LIMITS = (1e-8, 1e4)


def with_best_alpha(state: State) -> State:
    """The fit and its α, each the best for the other; `state` itself if its family has no α."""
    if not state.problem.family.has_alpha:
        return state
    for _ in range(50):
        alpha = _best_alpha(state)
        if variance_change(state, alpha) < 1e-6:
            return state
        problem = replace(state.problem, family=replace(state.problem.family, alpha=alpha))
        state = fit_at(problem, state.lam, state.theta, state)
    raise ConvergenceError(f"The negative binomial's dispersion did not settle at λ = {state.lam:.3g}.")


def variance_change(state: State, alpha: float) -> float:
    """The mean relative change in the variances if α took this value."""
    family = state.problem.family
    rows = state.problem.rows
    mean = family.mean(state.eta)
    return rows.sum(np.abs(np.log1p(alpha * mean) - np.log1p(family.alpha * mean))) / rows.count


def _best_alpha(state: State) -> float:
    """Maximise the likelihood, with Cox and Reid's adjustment for the degrees of freedom of the field."""
    problem = state.problem
    leverage = (state.edf - problem.unpenalised) / problem.rows.count
    mean = problem.family.mean(state.eta)

    def loss(log_alpha: float) -> float:
        family = NegativeBinomial("log", float(np.exp(log_alpha)))
        terms = problem.weights * family.log_likelihood(problem.y, state.eta)
        return -problem.rows.sum(terms + leverage / 2 * np.log1p(family.alpha * mean))

    return float(np.exp(minimize_scalar(loss, bounds=np.log(_ALPHA_LIMITS), options={"xatol": 1e-7}).x))

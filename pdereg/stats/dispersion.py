"""The negative binomial's α at a given λ and θ. All of it is collective."""

import numpy as np
import scipy

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.stats.alpha_coordinate import ALPHA_LIMITS, with_alpha
from pdereg.stats.families import NegativeBinomial
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State

# Slower or longer turns may be on their way down to a Poisson fit, and no secant tells where they end.
_MOST_RATE = 0.8
_MOST_STEP = 0.3


def with_best_alpha(state: State) -> State:
    """The fit and its α, each the best for the other; `state` itself if its family has no α."""
    if not state.problem.family.has_alpha:
        return state
    before = None
    for _ in range(50):
        alpha = best_alpha(state)
        if variance_change(state, alpha) < 1e-6:
            return state
        turn = np.log([state.problem.family.alpha, alpha])
        if before is not None:
            alpha = _extrapolated(before, turn)
        before = turn
        state = fit_at(with_alpha(state.problem, alpha), state.lam, state.theta, state)
    raise ConvergenceError(f"The negative binomial's dispersion did not settle at λ = {state.lam:.3g}.")


def _extrapolated(before: Floats, turn: Floats) -> float:
    """Where the turns would end, by the secant through two pairs of a fit's log α and the best one for that fit."""
    run, rise = turn - before
    step = turn[1] - turn[0]
    if abs(rise) < _MOST_RATE * abs(run) and abs(step) < _MOST_STEP:
        step /= 1 - rise / run
    return float(np.clip(np.exp(turn[0] + step), *ALPHA_LIMITS))


def variance_change(state: State, alpha: float) -> float:
    """The mean relative change in the variances if α took this value."""
    family = state.problem.family
    rows = state.problem.rows
    mean = family.mean(state.eta)
    return rows.sum(np.abs(np.log1p(alpha * mean) - np.log1p(family.alpha * mean))) / rows.count


def best_alpha(state: State) -> float:
    """The α that minimises `alpha_loss`."""

    def loss(log_alpha: float) -> float:
        return alpha_loss(state, float(np.exp(log_alpha)))

    return float(
        np.exp(scipy.optimize.minimize_scalar(loss, bounds=np.log(ALPHA_LIMITS), options={"xatol": 1e-7}).x)
    )


def alpha_loss(state: State, alpha: float) -> float:
    """Minus the log-likelihood at the fit's means, with Cox and Reid's adjustment for the field's edf."""
    problem = state.problem
    leverage = (state.edf - problem.unpenalised) / problem.rows.count
    mean = problem.family.mean(state.eta)
    terms = problem.weights * NegativeBinomial("log", alpha).log_likelihood(problem.y, state.eta)
    return -problem.rows.sum(terms + leverage / 2 * np.log1p(alpha * mean))

"""The fit at a given λ and θ."""

import numpy as np

from pdereg.smoother import PROBE_TOLERANCE, TOLERANCE, Setting, Theta
from pdereg.stats.huber import huber_fit
from pdereg.stats.interior_point import interior_point
from pdereg.stats.pirls import pirls
from pdereg.stats.problem import Problem, State, least_squares


def fit_at(problem: Problem, lam: float, theta: Theta, start: State | None = None) -> State:
    """Minimise deviance + λ·penalty, starting from an earlier fit if one is given. Collective."""
    if problem.is_linear:
        setting = Setting(problem.weights, lam, theta)
        return least_squares(problem, setting, problem.y - problem.offset, start, TOLERANCE)
    if problem.family.has_kink:
        return interior_point(problem, lam, theta)
    if problem.family.is_robust and start is None:
        start = huber_fit(problem, lam, theta, problem.family.scale)[0]
    return pirls(problem, lam, theta, start)


def _fits_roughly(problem: Problem) -> bool:
    """Whether `rough_fit_at` saves anything. Collective."""
    return problem.is_linear and not (problem.smoother.solver.factorised or problem.smoother.prior.forced)


def rough_fit_at(problem: Problem, lam: float, theta: Theta, start: State | None = None) -> State:
    """The same for a step of a search. The less it leaves of the data, the better it is solved."""
    if not _fits_roughly(problem):
        return fit_at(problem, lam, theta, start)
    setting = Setting(problem.weights, lam, theta)
    data = problem.y - problem.offset
    tolerance = _enough_for(start) if start else PROBE_TOLERANCE / 3
    state = least_squares(problem, setting, data, start, tolerance)
    if _enough_for(state) < tolerance / 3:
        state = least_squares(problem, setting, data, state, _enough_for(state))
    return state


def finished_fit(rough: State) -> State:
    """That of `rough_fit_at`, solved in full."""
    return fit_at(rough.problem, rough.lam, rough.theta, rough) if _fits_roughly(rough.problem) else rough


def _enough_for(state: State) -> float:
    share_left = min(state.deviance / max(state.problem.null_deviance, np.finfo(float).tiny), 1.0)
    return max(PROBE_TOLERANCE * np.sqrt(share_left), TOLERANCE)

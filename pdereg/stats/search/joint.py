"""The best λ together with the tunables that the same criterion chooses. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdereg.smoother import Theta, Tunable, same_theta
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.lam import choose_lam, roughly_best_lam
from pdereg.stats.search.limits import first_lam, joint_limits
from pdereg.stats.search.optimum import optimum, takes_newton
from pdereg.stats.search.request import Choice, Request

_SCAN = np.linspace(0.1, 0.9, 7)  # of the way between a scalar's bounds


def choose_jointly(
    problem: Problem, request: Request, theta: Theta, tunables: Sequence[Tunable], start: State | None = None
) -> Choice:
    """The fit at the best λ and `tunables`. Without a `start`, scalars are first scanned."""
    if not tunables:
        return choose_lam(problem, request, theta, start)
    if start is None:
        start = _first_state(problem, request, theta, tunables)
    elif not same_theta(start.theta, theta):
        start = fit_at(problem, start.lam, theta, start)

    if request.lams is None:
        limits = joint_limits(problem, start.theta)
    else:
        limits = float(request.lams.min()), float(request.lams.max())
    best = optimum(start, request, tunables, limits)
    for tunable in tunables:
        if tunable.is_vector:
            turned = fit_at(problem, best.state.lam, reversed_in(best.state.theta, tunable))
            other = optimum(turned, request, tunables, limits)
            best = min(best, other, key=lambda choice: choice.score)
    if takes_newton(problem, request) and (request.lams is None or request.given_lam is not None):
        return best
    # The spectrum looks at all λ at once, and has none of the large-problem REML's quadrature error.
    if (
        request.lams is not None
        or _lam_is_cheap(problem)
        or (problem.is_linear and request.criterion == "reml")
    ):
        return replace(choose_lam(problem, request, best.state.theta, best.state), converged=best.converged)
    return best


def reversed_in(theta: Theta, tunable: Tunable) -> Theta:
    return theta | {tunable.name: -theta[tunable.name]}


def _lam_is_cheap(problem: Problem) -> bool:
    return problem.traces.sees_every_lam and problem.is_linear


def _first_state(problem: Problem, request: Request, theta: Theta, tunables: Sequence[Tunable]) -> State:
    if request.start is not None:
        return fit_at(problem, request.start.lam, theta)
    if request.lams is None and takes_newton(problem, request):
        return roughly_best_lam(fit_at(problem, first_lam(problem, theta), theta))
    if request.lams is None and not _lam_is_cheap(problem):
        return fit_at(problem, first_lam(problem, theta), theta)
    state = choose_lam(problem, request, theta).state
    if _lam_is_cheap(problem) and request.criterion == "gcv":
        for tunable in tunables:
            state = _scan(request, state, tunable)
    return state


def _scan(request: Request, start: State, tunable: Tunable) -> State:
    """The best of a few values of a scalar: GCV is often flat in it, or has several valleys."""
    values = [start.theta[tunable.name]]
    values += [tunable.lower + share * (tunable.upper - tunable.lower) for share in _SCAN]
    trials = (choose_lam(start.problem, request, start.theta | {tunable.name: value}) for value in values)
    return min(trials, key=lambda trial: trial.gcv).state

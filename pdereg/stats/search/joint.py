"""The best λ together with the tunables that the same criterion chooses. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdereg.smoother import Theta, Tunable, same_theta
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.lam import choose_lam, roughly_best_lam
from pdereg.stats.search.limits import first_lam, joint_limits, lam_limits
from pdereg.stats.search.objectives import optimum
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request, TooCoarseError
from pdereg.stats.search.space import reversed_in

_SCAN = np.linspace(0.1, 0.9, 7)  # of the way between a scalar's bounds


def by_likelihood(problem: Problem, request: Request, theta: Theta, tunables: Sequence[Tunable]) -> Choice:
    """The fit at the likeliest λ, `tunables` and parameters of the family. From a list, GCV then picks λ."""
    if problem.is_linear and not tunables:
        return choose_lam(problem, request, theta)
    start = _pilot(problem, request, theta)
    if tunables and start.likely_modes > request.most_modes:
        raise TooCoarseError
    best = _in_both_senses(start, request, tunables)
    return _with_own_lam(best, request) if request.is_list else best


def by_gcv(
    problem: Problem, request: Request, theta: Theta, tunables: Sequence[Tunable], start: State | None = None
) -> Choice:
    """The fit at the best λ and `tunables`. Without a `start`, scalars are first scanned."""
    if not tunables:
        return choose_lam(problem, request, theta, start)
    is_cheap = problem.traces.sees_every_lam and problem.is_linear
    if start is None and request.lams is None and not is_cheap:
        start = fit_at(problem, first_lam(problem, theta), theta)
    elif start is None:
        start = choose_lam(problem, request, theta).state
        for tunable in tunables if is_cheap else ():
            start = _scan(request, start, tunable)
    elif not same_theta(start.theta, theta):
        start = fit_at(problem, start.lam, theta, start)
    best = _in_both_senses(start, request, tunables)
    return _with_own_lam(best, request) if request.lams is not None or is_cheap else best


def _in_both_senses(start: State, request: Request, tunables: Sequence[Tunable]) -> Choice:
    problem = start.problem
    if request.lams is not None:
        limits = float(request.lams.min()), float(request.lams.max())
    else:
        limits = (joint_limits if tunables else lam_limits)(problem, start.theta)
    best = optimum(start, request, tunables, limits)
    for vector in (one for one in tunables if one.is_vector):
        turned = fit_at(best.state.problem, best.state.lam, reversed_in(best.state.theta, vector))
        other = optimum(turned, request, tunables, limits)
        gap = other.score - best.score
        if np.isnan(gap):  # the search went by gradients alone
            gap = Reml(tunables, request.has_priors).gap(best.state, other.state)
        best = other if gap < 0 else best
    return best


def _with_own_lam(best: Choice, request: Request) -> Choice:
    state = best.state
    return replace(choose_lam(state.problem, request, state.theta, state), converged=best.converged)


def _pilot(problem: Problem, request: Request, theta: Theta) -> State:
    """A start for REML. Far from the best λ, its slopes in all else mostly make up for λ, and lead astray."""
    if request.start is not None:
        return fit_at(problem, request.start.lam, theta)
    lam = first_lam(problem, theta) if request.lams is None else float(np.median(request.lams))
    record = problem.journal.step("pilot", [lam])
    if record.reached:
        lam, *coordinates = record.reached
        return fit_at(
            replace(problem, family=problem.family.at(problem.sample, np.array(coordinates))), lam, theta
        )
    state = _with_rough_parameters(fit_at(replace(problem, is_rough=True), lam, theta))
    if request.lams is None:
        state = _with_rough_parameters(roughly_best_lam(state, request.criterion))
    problem = replace(problem, family=state.problem.family)
    record.keep([state.lam, *problem.family.coordinates(problem.sample)[0]])
    return replace(state, problem=problem) if problem.is_linear else fit_at(problem, state.lam, theta, state)


def _with_rough_parameters(state: State) -> State:
    if not state.problem.family.precision:
        return state
    problem = replace(state.problem, family=state.refitted_family(state.edf))
    return fit_at(problem, state.lam, state.theta, state)


def _scan(request: Request, start: State, tunable: Tunable) -> State:
    """The best of a few values of a scalar: GCV is often flat in it, or has several valleys."""
    values = [start.theta[tunable.name]]
    values += [tunable.lower + share * (tunable.upper - tunable.lower) for share in _SCAN]
    trials = (choose_lam(start.problem, request, start.theta | {tunable.name: value}) for value in values)
    return min(trials, key=lambda trial: trial.gcv).state

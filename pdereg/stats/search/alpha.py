"""The negative binomial's α, found together with λ. All of it is collective.

A rough field and a large α explain the same scatter. REML weighs one against the other. GCV cannot: in turn
with α it may lower both, step by step, down to the Poisson fit that interpolates.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError
from pdereg.stats.alpha_coordinate import ALPHA, alpha_tunable, with_alpha
from pdereg.stats.dispersion import alpha_loss, best_alpha, variance_change, with_best_alpha
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.joint import choose_jointly
from pdereg.stats.search.lam import roughly_best_lam
from pdereg.stats.search.limits import first_lam, lam_limits
from pdereg.stats.search.optimum import optimum
from pdereg.stats.search.request import Choice, Request

type Search = Callable[[Problem, Request], Choice]
"""Chooses λ and θ at the problem's own α."""

_MOST_ROUNDS = 8
_SUSPECT = 2.0  # a fall of α by this factor from the first fit's is checked against REML
_COLLAPSED = 3.0  # the factor below REML's α
_REJECTED = 1.92  # the fall in the log-likelihood that a test at 5% rejects


def search_with_alpha(problem: Problem, request: Request, search: Search) -> Choice:
    """The fit at the λ, θ and α that the request's criterion leads to."""
    if request.criterion == "reml":
        return _by_reml(problem, request)
    if request.criterion == "cv":
        return _after_reml(problem, request, search)
    return _in_turn(problem, request, search)


def _by_reml(problem: Problem, request: Request) -> Choice:
    """Descend the restricted likelihood in λ, α and the open part of θ at once, from a smooth fit."""
    progress.stage("Choosing λ")
    theta = request.first_theta(problem.smoother.tunables)
    tunables = request.left_open(problem.smoother.tunables)
    free = replace(request, criterion="reml")
    if request.criterion != "reml":  # only α is wanted, and a list may hold no sound λ
        free = replace(free, lams=None)
    if request.start is not None:
        lam, earlier = request.start.lam, None
        problem = with_alpha(problem, request.start.alpha)
    else:
        rough = replace(problem, is_rough=True)
        earlier = fit_at(rough, free.given_lam or first_lam(problem, theta), theta)
        if free.lams is None:
            earlier = roughly_best_lam(
                fit_at(with_alpha(rough, best_alpha(earlier)), earlier.lam, theta, earlier)
            )
        lam = earlier.lam
        problem = with_alpha(problem, best_alpha(earlier))
    alpha = alpha_tunable(problem)
    start = fit_at(problem, lam, theta | {ALPHA: alpha.start}, earlier)
    if tunables or free.lams is not None:
        best = choose_jointly(problem, free, start.theta, [*tunables, alpha], start)
    else:
        best = optimum(start, free, [alpha], lam_limits(problem, theta))
    found = best.state
    theta = {name: found.theta[name] for name in theta}
    # α leaves θ, which changes nothing in the fit.
    last = copy(found.last)
    last.setting = replace(last.setting, theta=theta)
    return replace(best, state=replace(found, last=last))


def _after_reml(problem: Problem, request: Request, search: Search) -> Choice:
    """Search at REML's α, and then estimate α at the λ that was chosen."""
    reference = _by_reml(problem, request).state
    choice = search(reference.problem, request)
    state = with_best_alpha(choice.state)
    if _has_collapsed(state, reference):
        return choice
    return replace(choice, state=state, known_edf=np.nan)


def _in_turn(problem: Problem, request: Request, search: Search) -> Choice:
    """Alternate between the search and α until α stays. If α collapses on the way, REML's is taken."""
    theta = request.first_theta(problem.smoother.tunables)
    lam = first_lam(problem, theta) if request.lams is None else float(np.median(request.lams))
    first = fit_at(problem, lam, theta)
    # A list may hold only rough fits, whose α says nothing.
    suspect = best_alpha(first) / _SUSPECT if request.lams is None else np.inf
    may_collapse = request.given_lam is None

    @cache
    def by_reml() -> Choice:
        return _by_reml(problem, request)

    try:
        state = with_best_alpha(first)
        for _ in range(_MOST_ROUNDS):
            choice = search(state.problem, request)
            state = with_best_alpha(choice.state)
            is_suspect = may_collapse and state.problem.family.alpha < suspect
            if is_suspect and _has_collapsed(state, by_reml().state):
                return _rescued(by_reml(), request, search)
            settled = variance_change(choice.state, state.problem.family.alpha) < 0.01
            if settled:
                break
    except ConvergenceError:  # near interpolation α creeps down for ever
        if not may_collapse:
            raise
        return _rescued(by_reml(), request, search)
    return Choice(state, curve=choice.curve, converged=choice.converged and settled, path=choice.path)


def _rescued(by_reml: Choice, request: Request, search: Search) -> Choice:
    """REML's fit if the request allows it, and otherwise GCV's at REML's α."""
    reason = "GCV drove α down towards a Poisson fit that follows the noise"
    if request.may_switch:
        return replace(by_reml, criterion="reml", reason=reason)
    choice = search(by_reml.state.problem, request)
    return replace(choice, doubt=f"{reason}, so α was held at REML's estimate.")


def _has_collapsed(state: State, reference: State) -> bool:
    """Whether α is far below that of REML's fit, and by more than chance."""
    alpha = state.problem.family.alpha
    sound = reference.problem.family.alpha
    if alpha * _COLLAPSED > sound:
        return False
    return alpha_loss(reference, alpha) - alpha_loss(reference, sound) > _REJECTED

"""The family's parameters where REML does not move them: from the residuals, in turn with the fit. Collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.stats.families.family import Family
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.joint import by_likelihood
from pdereg.stats.search.limits import first_lam
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request

type Search = Callable[[Problem], Choice]
"""Chooses λ and θ at the parameters that the problem's family has."""

_MOST_FITS = 50
_MOST_SEARCHES = 8
_SEARCH_SETTLED = 0.01  # of the variances
_STEADY = 0.05  # the root mean square change of a fit, over its scale
# Slower or longer turns may be on their way down to no dispersion at all, and no secant tells where they end.
_MOST_RATE = 0.8
_MOST_STEP = 0.3
_SUSPECT = 2.0  # a fall of the dispersion by this factor from the first fit's is checked against REML
_COLLAPSED = 3.0  # the factor below REML's dispersion
_REJECTED = 1.92  # the fall in the log-likelihood that a test at 5% rejects


def in_turns(
    state: State, turn: Callable[[State], Choice], tolerance: float, most: int
) -> tuple[Choice, Family]:
    """Alternate between a `turn`, which fits at the family of the state that it gets, and `Family.refitted`.

    It gives the last choice, which has `converged` only if it has settled too, and the family that it asks for.
    """
    for _ in range(most):
        choice = turn(state)
        problem = choice.state.problem
        family = choice.state.refitted_family(choice.edf)
        distance = problem.family.distance(family, problem.sample, choice.state.eta)
        if distance < tolerance and not (family.is_robust and _has_moved(state, choice.state, family.scale)):
            return choice, family
        state = choice.state.with_family(family)
    return replace(choice, converged=False), family


def with_own_parameters(state: State) -> State:
    """The fit at its λ and θ and the family's parameters, each the best for the other."""
    problem = state.problem
    if not problem.family.precision:
        return state
    tried: list[Floats] = []
    asked: list[Floats] = []

    def refit(last: State) -> Choice:
        if last is state:
            tried.append(problem.family.coordinates(problem.sample)[0])
            return Choice(state)
        coordinates, *bounds = last.problem.family.coordinates(problem.sample)
        asked.append(coordinates)
        tried.append(np.clip(_extrapolated(tried[-2:], asked[-2:]), *bounds))
        family = problem.family.at(problem.sample, tried[-1])
        return Choice(fit_at(replace(problem, family=family), state.lam, state.theta, last))

    choice = in_turns(state, refit, problem.family.precision, _MOST_FITS)[0]
    if not choice.converged:
        raise ConvergenceError(f"The family's dispersion did not settle at λ = {state.lam:.3g}.")
    return choice.state


def beside_reml(problem: Problem, request: Request, search: Search) -> Choice:
    """A `search` by another criterion, with the family's dispersion.

    A rough field and a dispersion explain the same scatter. Only REML weighs one against the other: in turn with GCV
    both may fall, step by step, down to the fit that interpolates. So cross-validation searches at REML's dispersion,
    and GCV does if its own collapses.
    """
    if not problem.family.precision:
        return search(problem)
    theta = request.first_theta(problem.smoother.tunables)

    @cache
    def by_reml() -> State:
        free = replace(request, criterion="reml", lams=None)  # a list may hold no sound λ
        return by_likelihood(problem, free, theta, request.left_open(problem.smoother.tunables)).state

    if request.criterion == "cv":
        choice = search(by_reml().problem)
        state = with_own_parameters(choice.state)
        return choice if _has_collapsed(state, by_reml()) else replace(choice, state=state, known_edf=np.nan)

    lam = first_lam(problem, theta) if request.lams is None else float(np.median(request.lams))
    first = fit_at(problem, lam, theta)
    # A list may hold only rough fits, whose dispersion says nothing.
    suspect = first.refitted_family(first.edf).dispersion(1.0) / _SUSPECT if request.lams is None else np.inf

    def settled(state: State) -> State:
        state = with_own_parameters(state)
        is_suspect = request.given_lam is None and state.problem.family.dispersion(1.0) < suspect
        if is_suspect and _has_collapsed(state, by_reml()):
            raise ConvergenceError("The dispersion has collapsed.")
        return state

    def turn(last: State) -> Choice:
        if last is first:
            return search(with_own_parameters(first).problem)
        return search(settled(fit_at(last.problem, last.lam, last.theta, last)).problem)

    try:
        choice = in_turns(first, turn, _SEARCH_SETTLED, _MOST_SEARCHES)[0]
        return replace(choice, state=settled(choice.state), known_edf=np.nan)
    except ConvergenceError:
        if request.given_lam is not None:
            raise
    doubt = "GCV drove α down towards a Poisson fit that follows the noise, so α was held at REML's estimate."
    return replace(search(by_reml().problem), doubt=doubt)


def _has_moved(before: State, after: State, scale: float) -> bool:
    """A robust family's turn also depends on the last fit, which says what rows are wild."""
    rows = after.problem.rows
    return bool(rows.sum((after.eta - before.eta) ** 2) > rows.count * (_STEADY * scale) ** 2)


def _extrapolated(tried: list[Floats], asked: list[Floats]) -> Floats:
    """Where the turns would end, by the secant through the last two coordinates, and what their fits asked for."""
    run, rise, step = tried[-1] - tried[0], asked[-1] - asked[0], asked[-1] - tried[-1]
    is_safe = (np.abs(rise) < _MOST_RATE * np.abs(run)) & (np.abs(step) < _MOST_STEP * tried[-1])
    return tried[-1] + step / (1 - np.divide(rise, run, out=np.zeros_like(run), where=is_safe))


def _has_collapsed(state: State, reference: State) -> bool:
    """Whether its dispersion is far below that of REML's fit, and by more than chance."""
    if state.problem.family.dispersion(1.0) * _COLLAPSED > reference.problem.family.dispersion(1.0):
        return False
    return Reml().gap(reference, fit_at(state.problem, reference.lam, reference.theta, reference)) > _REJECTED

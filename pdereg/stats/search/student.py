"""Choosing λ, θ, σ and ν under Student's loss. All of it is collective.

Near its fit, that loss is a squared error for the pseudo-data η + score/information, in which no row is wild
(Oh, Nychka and Lee, 2007). So the usual search runs on those, in rounds with the fit and its σ and ν.
"""

from dataclasses import replace

import numpy as np

from pdereg.base.errors import ConvergenceError
from pdereg.stats.families import Gaussian
from pdereg.stats.huber import huber_fit
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.robust_scales import best_student
from pdereg.stats.search.choose import choose
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import first_lam, is_explained_exactly
from pdereg.stats.search.request import Choice, Request, Start
from pdereg.stats.survey import Survey

_MOST_ROUNDS = 20
_SEARCHING_ROUNDS = 6  # later ones would only hop between choices that are equally good
_SETTLED = 0.05  # the root mean square change of the fit, in σ
_SCALE_SETTLED = 0.02
_MOST_EDF = 0.9  # of the rows
_COLLAPSED = 0.01  # of the first σ


def for_student(problem: Problem, request: Request, survey: Survey) -> Choice:
    """The same as `choose`. The family of its fit has the σ and ν that were found."""
    theta = request.first_theta(problem.smoother.tunables)
    pilot, spread = huber_fit(problem, request.given_lam or first_lam(problem, theta), theta)
    pilot = replace(pilot, problem=replace(problem, family=replace(problem.family, scale=spread)))
    if request.given_lam is not None or request.lams is not None:
        return _in_rounds(pilot, request, survey, may_give_up=False)
    try:
        return _in_rounds(pilot, request, survey, may_give_up=True)
    except ConvergenceError:
        return _at_the_first_scale(pilot, request, survey)


def _in_rounds(state: State, request: Request, survey: Survey, *, may_give_up: bool) -> Choice:
    problem, theta = state.problem, state.theta
    scales = [problem.family.scale]
    searches = request.needs_search(problem.smoother.tunables)
    is_settled = False
    searched = None
    for turn in range(_MOST_ROUNDS):
        working = _pseudo_data(state)
        if searches and turn < _SEARCHING_ROUNDS:
            searched = choice = choose(working, request, survey)
        else:
            choice = Choice(fit_at(working, state.lam, theta, state))
        if may_give_up and choice.edf > _MOST_EDF * problem.rows.count:
            raise ConvergenceError("The fit passes through the rows, so its residuals do not give σ.")
        lam, theta = choice.state.lam, choice.state.theta
        request = replace(request, start=Start(lam, theta, 1.0)) if turn else request
        before, state = state, fit_at(replace(problem, is_rough=True), lam, theta, state)
        family = best_student(state, choice.edf)
        moved = np.sqrt(problem.rows.sum((state.eta - before.eta) ** 2) / problem.rows.count) / family.scale
        rescaled = abs(np.log(family.scale / problem.family.scale))
        is_settled = bool(moved < _SETTLED and rescaled < _SCALE_SETTLED)
        scales.append(family.scale)
        problem = replace(problem, family=family)
        state = replace(state, problem=problem)
        if is_settled or is_explained_exactly(problem):
            is_settled = True
            break
    if may_give_up and not is_settled and min(scales) < _COLLAPSED * scales[0]:
        raise ConvergenceError("σ fell towards 0.")
    # The loss may have several valleys. A cold start finds the one that a loaded fit will find again.
    state = fit_at(problem, lam, theta)
    choice = searched or choice
    return replace(choice, state=state, known_edf=np.nan, converged=choice.converged and is_settled)


def _at_the_first_scale(pilot: State, request: Request, survey: Survey) -> Choice:
    """Without noise, σ and λ pull each other to 0, where the fit would follow the wild rows too."""
    problem = pilot.problem
    searched = choose(_pseudo_data(pilot), request, survey)
    theta = searched.state.theta
    lam = best_lam(HeldOut(problem, folds_for(survey, problem.seed)), problem, theta)
    doubt = (
        "Student's scale could not be estimated, as happens when the rows have next to no noise. It was held at "
        f"{problem.family.scale:.3g}, that of a smoother fit, and λ was cross-validated. "
        "The intervals may be too wide."
    )
    state = fit_at(problem, lam, theta)
    return Choice(state, converged=searched.converged, moving=searched.moving, criterion="cv", doubt=doubt)


def _pseudo_data(state: State) -> Problem:
    problem = state.problem
    weights = problem.weights * problem.family.information(state.eta)
    return replace(problem, family=Gaussian("identity"), y=state.eta + state.score / weights, weights=weights)

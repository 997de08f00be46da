"""Choosing λ, θ, σ and ν under Student's loss. All of it is collective.

Near its fit, that loss is a squared error for the pseudo-data η + score/information, in which no row is wild
(Oh, Nychka and Lee, 2007). So the usual search runs on those, in turn with the fit and its σ and ν.
"""

from dataclasses import replace

import numpy as np

from pdereg.base.errors import ConvergenceError, InputError
from pdereg.base.spelling import option
from pdereg.stats.families.amounts import Gaussian
from pdereg.stats.fits import fit_at
from pdereg.stats.huber import huber_fit
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criterion_search import searched
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import first_lam, is_explained_exactly
from pdereg.stats.search.request import Choice, Request, Start
from pdereg.stats.search.turns import in_turns
from pdereg.stats.survey import Survey

_MOST_TURNS = 20
_SEARCHING_TURNS = 6  # later ones would only hop between choices that are equally good
_MOST_EDF = 0.9  # of the rows
_COLLAPSED = 0.01  # of the first σ


def for_student(problem: Problem, request: Request, survey: Survey) -> Choice:
    """See `choose`. If most rows can be fitted exactly, the likelihood rises without bound as σ falls."""
    share = problem.rows.sum(problem.y == problem.mean_response(problem.weights)) / problem.rows.count
    if 0.5 <= share < 1:
        raise InputError(
            f"{share:.0%} of the responses are the same, so the student family would take all others for outliers. "
            f"Use {option('family', 'quantile')} for the median, or model the tie itself."
        )
    return under_students_loss(problem, request, survey)


def under_students_loss(problem: Problem, request: Request, survey: Survey) -> Choice:
    theta = request.first_theta(problem.smoother.tunables)
    pilot, spread = huber_fit(
        problem, request.fixed_lam if request.fixes_lam else first_lam(problem, theta), theta
    )
    pilot = pilot.with_family(replace(problem.family, scale=spread))
    try:
        choice = _in_turns(pilot, request, survey)
    except ConvergenceError:
        if not _may_give_up(request):
            raise
        choice = _at_the_first_scale(pilot, request, survey)
    return replace(choice, curve=None, score=np.nan, iterations=problem.smoother.solver.iterations)


def _in_turns(pilot: State, request: Request, survey: Survey) -> Choice:
    rows = pilot.problem.rows
    choices: list[Choice] = []

    def turn(state: State) -> Choice:
        working = _pseudo_data(state)
        if len(choices) < _SEARCHING_TURNS:
            start = Start(state.lam, state.theta) if len(choices) > 1 else request.start
            choices.append(choice := searched(working, replace(request, start=start), survey))
        else:
            choice = replace(
                choices[-1], state=fit_at(working, state.lam, state.theta, state), known_edf=np.nan
            )
        edf, scale = choice.edf, state.problem.family.scale
        has_collapsed = edf > _MOST_EDF * rows.count or scale < _COLLAPSED * pilot.problem.family.scale
        if has_collapsed and _may_give_up(request) and not is_explained_exactly(state.problem):
            raise ConvergenceError("The fit passes through the rows, so its residuals do not give σ.")
        fit = fit_at(replace(state.problem, is_rough=True), choice.state.lam, choice.state.theta, state)
        return replace(choice, state=fit, known_edf=edf)

    is_exact = is_explained_exactly(pilot.problem)
    choice, family = in_turns(pilot, turn, 2 * pilot.problem.family.precision, 1 if is_exact else _MOST_TURNS)
    # The loss may have several valleys. A cold start finds the one that a loaded fit will find again.
    state = fit_at(replace(pilot.problem, family=family), choice.state.lam, choice.state.theta)
    return replace(choice, state=state, known_edf=np.nan, converged=choice.converged or is_exact)


def _may_give_up(request: Request) -> bool:
    return request.lams is None and not request.fixes_lam


def _at_the_first_scale(pilot: State, request: Request, survey: Survey) -> Choice:
    """Without noise, σ and λ pull each other to 0, where the fit would follow the wild rows too."""
    problem = pilot.problem
    choice = searched(_pseudo_data(pilot), request, survey)
    theta = choice.state.theta
    lam = best_lam(HeldOut(problem, folds_for(survey, problem.seed)), problem, theta)
    doubt = (
        "Student's scale could not be estimated, as happens when the rows have next to no noise. It was held at "
        f"{problem.family.scale:.3g}, that of a smoother fit, and λ was cross-validated. "
        "The intervals may be too wide."
    )
    state = fit_at(problem, lam, theta)
    return Choice(state, converged=choice.converged, moving=choice.moving, criterion="cv", doubt=doubt)


def _pseudo_data(state: State) -> Problem:
    problem = state.problem
    weights = problem.weights * problem.family.information(state.eta)
    y = state.eta + state.score / weights
    return replace(problem, family=Gaussian("identity"), y=y, weights=weights, is_rough=False)

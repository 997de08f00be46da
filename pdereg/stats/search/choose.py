"""The way into the search: from a problem and a request to the chosen fit. All of it is collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdereg.base import progress
from pdereg.stats.alpha_coordinate import ALPHA
from pdereg.stats.dispersion import with_best_alpha
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.search.alpha import search_with_alpha
from pdereg.stats.search.auto import automatically, checked_by_prediction, with_doubt
from pdereg.stats.search.cascade import Cascade
from pdereg.stats.search.fields import learn_fields
from pdereg.stats.search.held_out import choose_by_prediction, folds_for
from pdereg.stats.search.joint import choose_jointly
from pdereg.stats.search.limits import is_explained_exactly, joint_limits, lam_limits
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.survey import Survey


def choose(problem: Problem, request: Request, survey: Survey) -> Choice:
    """Choose λ, what the request leaves open of θ, and the family's α."""
    if any(tunable.role == "field" for tunable in request.left_open(problem.smoother.tunables)):
        return _with_fields(problem, request, survey)
    first = request.criterion
    if first == "auto":
        first = "reml" if problem.smoother.is_compound or not problem.family.has_residuals else "gcv"
    if is_explained_exactly(problem):
        theta = request.first_theta(problem.smoother.tunables)
        lam = lam_limits(problem, theta)[1] if request.lams is None else request.lams.max()
        return _labelled(Choice(with_best_alpha(fit_at(problem, lam, theta))), first, request)

    choose_by = partial(_by_criterion, problem, request, survey)
    if request.criterion == "auto" and first == "gcv":
        return automatically(choose_by, survey)
    choice = choose_by(first)
    # A tension or a second scale is itself the remedy for what the trial looks for.
    is_checked = request.is_compared or problem.smoother.has_scales or not problem.family.has_residuals
    if request.lams is None and first != "cv" and not is_checked:
        return with_doubt(choice, choose_by, survey)
    return choice


def as_requested(problem: Problem, request: Request, survey: Survey) -> Choice:
    """`choose`, or the one fit if the request leaves nothing to search for."""
    tunables = problem.smoother.tunables
    if request.needs_search(tunables):
        return choose(problem, request, survey)
    assert request.given_lam is not None
    progress.stage("Fitting")
    state = fit_at(problem, request.given_lam, request.first_theta(tunables))
    if not request.is_final:
        state = with_best_alpha(state)
    return Choice(state, iterations=problem.smoother.iterations)


def _by_criterion(problem: Problem, request: Request, survey: Survey, criterion: str) -> Choice:
    search = _search
    if criterion == "cv":
        search = partial(choose_by_prediction, folds=folds_for(survey, problem.seed))
    literal = replace(request, criterion=criterion, may_switch=request.criterion == "auto")
    if problem.family.has_alpha:
        return _labelled(search_with_alpha(problem, literal, search), criterion, request)
    return _labelled(search(problem, literal), criterion, request)


def _with_fields(problem: Problem, request: Request, survey: Survey) -> Choice:
    """Only the likelihood can learn them. Any other criterion then chooses λ for what was learnt."""
    tunables = request.left_open(problem.smoother.tunables)
    level = {one.name: one.start for one in tunables if one.role == "field"}
    lams = None if request.given_lam is None else request.lams
    by_reml = replace(
        request, criterion="reml", lams=lams, weights=request.weights if lams is not None else {}
    )
    held = replace(by_reml, held=request.held | level)
    if is_explained_exactly(problem):
        return choose(problem, held, survey)
    constant = _by_criterion(problem, held, survey, "reml")
    state = constant.state
    limits = joint_limits(state.problem, state.theta) if lams is None else (state.lam, state.lam)
    learnt = _labelled(
        learn_fields(constant, by_reml.left_open(problem.smoother.tunables), limits), "reml", request
    )
    if lams is not None or (request.criterion == "reml" and request.lams is None):
        return learnt
    if not problem.family.has_residuals and request.lams is None:
        return learnt
    if request.criterion == "auto":
        return replace(checked_by_prediction(learnt, survey), spread=learnt.spread)
    theta = {name: one for name, one in learnt.state.theta.items() if name not in (*request.weights, ALPHA)}
    last = choose(learnt.state.problem, replace(request, held=theta), survey)
    return replace(last, converged=last.converged and learnt.converged, spread=learnt.spread)


def _labelled(choice: Choice, criterion: str, request: Request) -> Choice:
    edf = np.nan if request.is_trial else choice.edf  # its solves count too
    if choice.reason:  # another criterion took over
        criterion = choice.criterion
    if request.lams is not None and not choice.state.problem.family.has_residuals:
        criterion = "aic"
    return replace(
        choice,
        known_edf=edf,
        criterion=criterion if request.given_lam is None else "given",
        iterations=choice.state.problem.smoother.iterations,
    )


def _search(problem: Problem, request: Request) -> Choice:
    progress.stage("Choosing λ" if request.given_lam is None else "Fitting")
    parts = request.by_theta(problem.smoother.tunables)
    if len(parts) > 1:
        best = min((_search(problem, part) for part in parts), key=lambda choice: choice.gcv)
        return replace(best, curve=None)
    theta = request.first_theta(problem.smoother.tunables)
    tunables = request.left_open(problem.smoother.tunables)
    if request.criterion == "reml" or all(tunable.role == "weight" for tunable in tunables):
        return choose_jointly(problem, request, theta, tunables)
    return Cascade(problem, request, tunables).run(theta)

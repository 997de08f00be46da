"""From a request to the search that its criterion takes, for a family whose loss is smooth and convex. Collective."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Theta
from pdereg.stats.checks.of_neighbours import has_correlated_residuals
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.cascade import Cascade
from pdereg.stats.search.fields import learn_fields
from pdereg.stats.search.held_out import choose_by_prediction, folds_for
from pdereg.stats.search.joint import by_gcv, by_likelihood
from pdereg.stats.search.limits import is_explained_exactly, lam_limits, most_modes, typical_weights
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request, Start
from pdereg.stats.search.turns import beside_reml, with_own_parameters
from pdereg.stats.survey import Survey

_ROUGH_SHARES = np.array([0.1, 0.3])  # of the most degrees of freedom
_APART = 10.0  # the least factor between the λ of two valleys


def searched(problem: Problem, request: Request, survey: Survey) -> Choice:
    """Choose λ, what the request leaves open of θ, and the family's parameters."""
    tunables = problem.smoother.tunables
    theta = request.first_theta(tunables)
    if not request.needs_search(tunables):
        progress.stage("Fitting")
        state = with_own_parameters(fit_at(problem, request.fixed_lam, theta))
        return Choice(state, criterion=request.label, iterations=problem.smoother.solver.iterations)
    if is_explained_exactly(problem):
        lam = lam_limits(problem, theta)[1] if request.lams is None else request.lams.max()
        choice = Choice(with_own_parameters(fit_at(problem, lam, theta)))
    elif any(tunable.role == "field" for tunable in request.left_open(tunables)):
        choice = _with_fields(problem, request, survey)
    elif request.by_likelihood:
        choice = _search(problem, request, survey)
    else:
        choice = beside_reml(problem, request, partial(_search, request=request, survey=survey))
    return replace(
        choice,
        known_edf=np.nan if request.is_trial else choice.edf,  # its solves count too
        criterion="aic" if request.is_list and not problem.family.has_residuals else request.label,
        iterations=problem.smoother.solver.iterations,
    )


def _search(problem: Problem, request: Request, survey: Survey) -> Choice:
    if request.criterion == "cv":
        return choose_by_prediction(problem, request, folds_for(survey, problem.seed))
    progress.stage("Choosing λ" if request.given_lam is None else "Fitting")
    parts = request.by_theta(problem.smoother.tunables)
    if len(parts) > 1:
        best = min((_search(problem, part, survey) for part in parts), key=lambda choice: choice.gcv)
        return replace(best, curve=None)
    theta = request.first_theta(problem.smoother.tunables)
    tunables = request.left_open(problem.smoother.tunables)
    if request.by_likelihood:
        best = by_likelihood(problem, request, theta, tunables)
        if rough := _rougher_valley(best.state, request, theta, survey):
            return by_likelihood(best.state.problem, replace(request, start=rough), theta, tunables)
        return best
    if all(tunable.role == "weight" for tunable in tunables):
        return by_gcv(problem, request, theta, tunables)
    return Cascade(problem, request, tunables).run(theta)


def _rougher_valley(found: State, request: Request, theta: Theta, survey: Survey) -> Start | None:
    """Where a rough fit at `theta` is more likely than the one that was `found`, or None.

    Short waves look like noise to every smooth fit, so that REML has a valley at each end. They stay in its residuals.
    """
    problem = found.problem
    smoother = problem.smoother
    if request.lams is not None or len(smoother.prior.names) > 1 or not problem.family.has_residuals:
        return None
    if not has_correlated_residuals(found, survey):
        return None
    reml = Reml(request.left_open(smoother.tunables), request.has_priors)
    weights = typical_weights(problem)
    for modes in _ROUGH_SHARES * most_modes(problem):
        if found.lam < _APART * smoother.scales.lam_for(weights, found.theta, modes):
            continue
        with suppress(ConvergenceError):
            rough = fit_at(problem, smoother.scales.lam_for(weights, theta, modes), theta)
            if reml.gap(found, rough) < -1:
                return Start(rough.lam, theta)
    return None


def _with_fields(problem: Problem, request: Request, survey: Survey) -> Choice:
    """Only the likelihood can learn them. Any other criterion then chooses λ for what was learnt."""
    by_reml = request if request.by_likelihood else replace(request, criterion="reml")
    if request.is_list:
        by_reml = replace(by_reml, lams=None, weights={})
    level = {
        one.name: one.start for one in by_reml.left_open(problem.smoother.tunables) if one.role == "field"
    }
    constant = _search(problem, replace(by_reml, held=request.held | level), survey)
    learnt = learn_fields(constant, by_reml)
    if by_reml is request or request.given_lam is not None:
        return learnt
    theta = {name: one for name, one in learnt.state.theta.items() if name not in request.weights}
    last = searched(learnt.state.problem, replace(request, held=theta), survey)
    return replace(last, converged=last.converged and learnt.converged, spread=learnt.spread)

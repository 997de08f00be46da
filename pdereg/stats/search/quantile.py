"""A quantile takes θ from the search under Student's loss, and λ from its own held-out loss. Collective."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError, warn
from pdereg.smoother import Theta
from pdereg.stats.families.robust import Quantile, Student
from pdereg.stats.fits import fit_at
from pdereg.stats.huber import huber_fit
from pdereg.stats.order_statistics import weighted_quantile
from pdereg.stats.problem import Problem
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import first_lam, is_explained_exactly, lam_limits
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.student import under_students_loss
from pdereg.stats.survey import Survey

_FEWEST_BEYOND = 3


def for_quantile(problem: Problem, request: Request, survey: Survey) -> Choice:
    """See `choose`."""
    family = problem.family
    assert isinstance(family, Quantile)
    _warn_of_a_bare_tail(family.quantile, problem.rows.count)
    tunables = problem.smoother.tunables
    theta = request.first_theta(tunables)
    if request.is_settled:  # by another loss, so that only θ can stay
        request = replace(request, is_settled=False, held=theta)
    if not request.needs_search(tunables):
        progress.stage("Fitting")
        return _fitted(problem, request.fixed_lam, theta, request.label)
    by_prediction = request.lams is not None or (request.criterion in ("auto", "cv") and not request.is_trial)
    as_student = replace(problem, family=Student("identity"))
    if request.left_open(tunables) or not by_prediction:
        held = {name: theta[name] for name in (*request.held, *request.weights)}
        criterion = "auto" if request.criterion == "cv" else request.criterion
        free = replace(request, criterion=criterion, lams=None, weights={}, held=held, start=None)
        first = under_students_loss(as_student, free, survey)
        theta, spread = first.state.theta, first.state.problem.family.scale
    else:
        pilot, spread = huber_fit(as_student, first_lam(as_student, theta), theta)
        first = Choice(pilot)
    family = replace(
        family, scale=float(spread * np.sqrt(2 * np.pi) * np.exp(ndtri(family.quantile) ** 2 / 2))
    )
    problem = replace(problem, family=family)
    if request.given_lam is not None:
        choice = _fitted(problem, request.given_lam, theta, "given")
    elif by_prediction:
        choice = _by_held_out_loss(problem, request, survey, theta)
    else:  # The field has the prior that it had under Student's loss.
        choice = _fitted(problem, first.state.lam * family.unit_scale / spread**2, theta, first.criterion)
    return replace(choice, converged=first.converged, moving=first.moving, spread=first.spread)


def _warn_of_a_bare_tail(alpha: float, count: int) -> None:
    if (beyond := count * min(alpha, 1 - alpha)) < _FEWEST_BEYOND:
        warn(
            f"Only {beyond:.2g} of {count:,} rows are expected beyond the {alpha:g} quantile, so the fit is little "
            "more than their envelope. Use a quantile nearer to 0.5."
        )


def _fitted(problem: Problem, lam: float, theta: Theta, criterion: str) -> Choice:
    """The family's scale does not move the fit, so it is found last."""
    state = fit_at(problem, lam, theta)
    state = state.with_family(state.refitted_family(np.nan))
    return Choice(state, criterion=criterion, iterations=problem.smoother.solver.iterations)


def _by_held_out_loss(problem: Problem, request: Request, survey: Survey, theta: Theta) -> Choice:
    if request.lams is None and is_explained_exactly(problem):
        return _fitted(problem, lam_limits(problem, theta)[1], theta, "cv")
    progress.stage("Cross-validating")
    held_out = HeldOut(problem, folds_for(survey, problem.seed))
    if request.lams is None:
        lam = best_lam(held_out, problem, theta)
        return _fitted(_calibrated(held_out, problem, lam, theta), lam, theta, "cv")
    tunables = problem.smoother.tunables
    listed = [
        (float(lam), theta | {name: part.first_theta(tunables)[name] for name in part.weights})
        for part in request.by_theta(tunables)
        for lam in np.asarray(part.lams)
    ]
    best = min(listed, key=lambda setting: held_out.loss(*setting))
    if not np.isfinite(held_out.loss(*best)):
        raise ConvergenceError("Cross-validation could not fit every fold at any of the listed λ.")
    return _fitted(problem, *best, "cv")


def _calibrated(held_out: HeldOut, problem: Problem, lam: float, theta: Theta) -> Problem:
    """With the least shift outwards that leaves no more held-out rows beyond the fit than chance would.

    The rows that a fit passes through pull it towards the median, and between tied rows it dips below them.
    """
    family = problem.family
    assert isinstance(family, Quantile)
    eta = held_out.predictors(lam, theta)
    if eta is None:
        return problem
    alpha, rows = family.quantile, problem.rows
    outwards = np.sign(alpha - 0.5)
    inner = max(alpha, 1 - alpha) - np.sqrt(alpha * (1 - alpha) / rows.count)
    shift = weighted_quantile(rows, outwards * (problem.y - eta), problem.weights, inner)
    return replace(problem, family=replace(family, shift=float(outwards * max(shift, 0.0))))

"""Choosing λ and θ for the robust families. All of it is collective.

A quantile takes θ from the search under Student's loss, and λ from its own held-out loss.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError, InputError, warn
from pdereg.base.spelling import option
from pdereg.smoother import Theta
from pdereg.stats.huber import huber_fit
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.robust_families import Quantile, Student
from pdereg.stats.robust_scales import with_sparsity
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import first_lam, is_explained_exactly, lam_limits
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.student import for_student
from pdereg.stats.survey import Survey

_CALIBRATION_ERRORS = 2.0
_CALIBRATION_STEPS = 4
_FEWEST_BEYOND = 3
_MOST_LOSS = 1.1  # times the least


def choose_robustly(problem: Problem, request: Request, survey: Survey) -> Choice:
    """The same as `choose`, which also finds the family's own parameters at a given λ."""
    if isinstance(problem.family, Quantile):
        _warn_of_a_bare_tail(problem.family.quantile, problem.rows.count)
        choice = _for_quantile(problem, request, survey)
    else:
        _refuse_ties(problem)
        choice = for_student(problem, request, survey)
    return replace(choice, curve=None, score=np.nan, iterations=problem.smoother.iterations)


def _warn_of_a_bare_tail(alpha: float, count: int) -> None:
    if (beyond := count * min(alpha, 1 - alpha)) < _FEWEST_BEYOND:
        warn(
            f"Only {beyond:.2g} of {count:,} rows are expected beyond the {alpha:g} quantile, so the fit is little "
            "more than their envelope. Use a quantile nearer to 0.5."
        )


def _refuse_ties(problem: Problem) -> None:
    """If most rows can be fitted exactly, the likelihood rises without bound as σ falls."""
    share = problem.rows.sum(problem.y == problem.mean_response(problem.weights)) / problem.rows.count
    if 0.5 <= share < 1:
        raise InputError(
            f"{share:.0%} of the responses are the same, so the student family would take all others for outliers. "
            f"Use {option('family', 'quantile')} for the median, or model the tie itself."
        )


def _for_quantile(problem: Problem, request: Request, survey: Survey) -> Choice:
    tunables = problem.smoother.tunables
    theta = request.first_theta(tunables)
    if not request.needs_search(tunables):
        assert request.given_lam is not None
        progress.stage("Fitting")
        return Choice(with_sparsity(fit_at(problem, request.given_lam, theta)))
    as_student = replace(problem, family=Student("identity"))
    is_final_of_autofit = request.is_compared and not request.is_trial
    by_prediction = request.lams is not None or request.criterion in ("auto", "cv") or is_final_of_autofit
    left_open = request.left_open(tunables)
    if left_open or not by_prediction:
        held = {name: theta[name] for name in (*request.held, *request.weights)}
        criterion = "auto" if request.criterion == "cv" else request.criterion
        free = replace(request, criterion=criterion, lams=None, weights={}, held=held, start=None)
        choice = for_student(as_student, free, survey)
        theta, spread = choice.state.theta, choice.state.problem.family.scale
    else:
        pilot, spread = huber_fit(as_student, first_lam(as_student, theta), theta)
        choice = Choice(pilot)
    problem = replace(problem, family=replace(problem.family, scale=_normal_sparsity(problem, spread)))
    assert isinstance(problem.family, Quantile)
    if request.given_lam is not None:
        lam, criterion = request.given_lam, "given"
    elif by_prediction:
        (lam, theta), criterion = _by_held_out_loss(problem, request, survey, theta), "cv"
    else:  # The field has the prior that it had under Student's loss.
        lam, criterion = choice.state.lam * problem.family.dispersion / spread**2, choice.criterion
    state = with_sparsity(fit_at(problem, lam, theta))
    return Choice(
        state, converged=choice.converged, moving=choice.moving, criterion=criterion, spread=choice.spread
    )


def _normal_sparsity(problem: Problem, spread: float) -> float:
    assert isinstance(problem.family, Quantile)
    return float(spread * np.sqrt(2 * np.pi) * np.exp(ndtri(problem.family.quantile) ** 2 / 2))


def _by_held_out_loss(
    problem: Problem, request: Request, survey: Survey, theta: Theta
) -> tuple[float, Theta]:
    if request.lams is None and is_explained_exactly(problem):
        return lam_limits(problem, theta)[1], theta
    progress.stage("Cross-validating")
    held_out = HeldOut(problem, folds_for(survey, problem.seed))
    if request.lams is None:
        return _calibrated(held_out, problem, best_lam(held_out, problem, theta), theta), theta
    tunables = problem.smoother.tunables
    listed = [
        (float(lam), theta | {name: part.first_theta(tunables)[name] for name in part.weights})
        for part in request.by_theta(tunables)
        for lam in np.asarray(part.lams)
    ]
    best = min(listed, key=lambda setting: held_out.loss(*setting))
    if not np.isfinite(held_out.loss(*best)):
        raise ConvergenceError("Cross-validation could not fit every fold at any of the listed λ.")
    return best


def _calibrated(held_out: HeldOut, problem: Problem, lam: float, theta: Theta) -> float:
    """A larger λ, if too many left-out rows fall on the quantile's outer side, and it costs little loss.

    The rows that a fit passes through pull it towards the median, the more so the rougher it is.
    """
    assert isinstance(problem.family, Quantile)
    alpha = problem.family.quantile
    rows = problem.rows
    tail = min(alpha, 1 - alpha)
    allowed = tail + _CALIBRATION_ERRORS * np.sqrt(tail * (1 - tail) / rows.count)
    most = _MOST_LOSS * held_out.loss(lam, theta)
    for _ in range(_CALIBRATION_STEPS if tail < 0.5 else 0):
        eta = held_out.predictors(lam, theta)
        if eta is None:
            break
        is_outside = problem.y < eta if alpha < 0.5 else problem.y > eta
        if rows.dot(problem.weights, is_outside) <= allowed * rows.sum(problem.weights):
            break
        if held_out.loss(2 * lam, theta) > most:
            break
        lam *= 2
    return lam

"""Choosing λ and θ by how well the fit predicts rows that it has not seen. All of it is collective."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import ConvergenceError, InputError
from pdereg.smoother import Theta, Tunable
from pdereg.stats.deviations import deviations
from pdereg.stats.families.family import Family
from pdereg.stats.fits import fit_at
from pdereg.stats.folds import Folds, distinct_labels, grouped_folds, spatial_folds
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.gradients import Evaluation, through_the_fit
from pdereg.stats.search.joint import by_likelihood
from pdereg.stats.search.limits import first_lam, joint_limits, lam_limits
from pdereg.stats.search.objectives import least_loss
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.survey import Survey

FOLDS = 5
_HELD_OUT_WEIGHT = 1e-10
_DRAWS, _COSTLY_DRAWS = 16, 2
_STEP = 10.0  # between the λ that are scanned
_CLEARLY_WORSE = 1.1  # the loss over its least, at which a scan stops
_TIE = 0.5  # standard errors


def folds_for(survey: Survey, seed: int, *, prefer_chains: bool = False) -> Folds:
    """The user's groups, or else spatial blocks."""
    if survey.labels is None:
        return spatial_folds(survey, min(FOLDS, survey.rows.count), seed, prefer_chains=prefer_chains)
    groups = len(distinct_labels(survey.rows, survey.labels))
    if groups < 2:
        raise InputError("groups has only one label in the fitted rows, so no group can be left out.")
    return grouped_folds(survey.rows, survey.labels, min(FOLDS, groups), seed)


class HeldOut:
    """The deviance of each fold under the fit to the others.

    A fold is left out by `without_rows`. So one smoother serves all folds, and an island or a factor's level
    that a fold holds whole is predicted by the mean.
    """

    def __init__(
        self, problem: Problem, folds: Folds, judge: Family | None = None, *, whole: State | None = None
    ) -> None:
        """`judge` is the family whose deviance is the loss, where fits with another α are to be compared.

        A fit to the `whole` of the rows is a start for those of the folds near its λ.
        """
        self._whole = whole
        self._judge = judge or problem.family
        self._known: dict[tuple[float, bytes], Floats | None] = {}
        self.folds = folds
        self._problem = problem
        self._weights = problem.weights * folds.emphasis
        self._trainings = [without_rows(problem, folds.fold == index) for index in range(folds.count)]
        self._latest: list[State | None] = [None] * folds.count

    def predictors(self, lam: float, theta: Theta) -> Floats | None:
        """Each row's η (n,) when it is left out; None if a fold cannot be fitted."""
        key = (lam, b"".join(values.tobytes() for values in theta.values()))
        if key not in self._known:
            self._known[key] = self._refitted(lam, theta)
        return self._known[key]

    def losses(self, lam: float, theta: Theta) -> Floats:
        """The weighted deviance (n,) of those; infinite if there are none."""
        eta = self.predictors(lam, theta)
        return np.full(self._problem.rows.size, np.inf) if eta is None else self._row_losses(eta)

    def _refitted(self, lam: float, theta: Theta) -> Floats | None:
        eta = np.empty(self._problem.rows.size)
        try:
            for index in range(self.folds.count):
                held = self.folds.fold == index
                eta[held] = self._fit(index, lam, theta).eta[held]
        except ConvergenceError:
            return None
        return eta

    def loss(self, lam: float, theta: Theta) -> float:
        return float(self._problem.rows.sum(self.losses(lam, theta)))

    def evaluate(self, state: State, wanted: Sequence[Tunable]) -> Evaluation:
        """(n/2)·log of the loss at the λ and θ of `state`, with its exact gradient."""
        problem = self._problem
        loss = np.finfo(float).tiny
        slopes = []
        for index in range(self.folds.count):
            weights = np.where(self.folds.fold == index, self._weights, 0.0)
            fitted = self._fit(index, state.lam, state.theta, self._for_descent)
            loss += problem.rows.sum(self._row_losses(fitted.eta)[weights > 0])
            if not np.isfinite(loss):
                raise ConvergenceError(f"A fold has no valid mean at λ = {state.lam:.3g}.")
            score = weights * problem.family.slopes(problem.y, fitted.eta)[0]
            slopes.append(through_the_fit(fitted, -2 * score, wanted))
        half = problem.rows.count / 2
        return Evaluation(float(half * np.log(loss)), half / loss * np.sum(slopes, axis=0))

    def variances(self, lam: float, theta: Theta) -> Floats:
        """(n,) roughly, the Bayesian variance of each row's η when it is left out, in units of the scale."""
        variances = np.zeros(self._problem.rows.size)
        count = _DRAWS if self._problem.smoother.solver.factorised else _COSTLY_DRAWS
        for index in range(self.folds.count):
            held = self.folds.fold == index
            regression = self._fit(index, lam, theta).regression
            for _, drawn in deviations(regression, count, self._problem.seed, bayesian=True):
                variances[held] += np.sum(drawn.fitted[held] ** 2, axis=1) / count
        return variances

    @cached_property
    def _for_descent(self) -> list[Problem]:
        """Rough steps with kept factors leave more noise in the loss than a line search can bear."""
        return [replace(one, is_rough=not one.smoother.solver.factorised) for one in self._trainings]

    def _fit(self, index: int, lam: float, theta: Theta, trainings: list[Problem] | None = None) -> State:
        starts = [state for state in (self._latest[index], self._whole) if state is not None]
        start = min(starts, key=lambda state: abs(np.log(state.lam / lam)), default=None)
        state = fit_at((trainings or self._trainings)[index], lam, theta, start)
        self._latest[index] = state
        return state

    def _row_losses(self, eta: Floats) -> Floats:
        return self._weights * np.maximum(self._judge.deviance(self._problem.y, eta), 0.0)


def choose_by_prediction(problem: Problem, request: Request, folds: Folds) -> Choice:
    """The fit at the λ and θ whose held-out deviance is least."""
    progress.stage("Cross-validating")
    held_out = HeldOut(problem, folds)
    theta = request.first_theta(problem.smoother.tunables)
    tunables = request.left_open(problem.smoother.tunables)
    if not tunables:
        return Choice(fit_at(problem, best_lam(held_out, problem, theta), theta))
    # Where the start predicts nothing its λ is large, and the loss has no slope in θ. The likelihood has one.
    thetas = [theta]
    with suppress(ConvergenceError):
        thetas.append(by_likelihood(problem, replace(request, criterion="reml"), theta, tunables).state.theta)
    starts = [(best_lam(held_out, problem, theta), theta) for theta in thetas]
    lam, theta = min(starts, key=lambda start: held_out.loss(*start))
    return least_loss(fit_at(problem, lam, theta), held_out.evaluate, tunables, joint_limits(problem, theta))


def best_lam(held_out: HeldOut, problem: Problem, theta: Theta, above: float | None = None) -> float:
    """Scan down from a flat field, or up from the λ of a fit that is to be smoothed `above`, and refine the best.

    The loss can have several valleys, and the solves get slower and the fits wilder as λ falls.
    """

    def by_row(lam: float) -> Floats:
        return held_out.losses(lam, theta if above is None else smoother_theta(problem, theta, lam / above))

    losses: dict[float, float] = {}

    def scan(lam: float) -> float:
        losses[lam] = problem.journal.remembered(
            "held-out loss", [lam], lambda: float(problem.rows.sum(by_row(lam)))
        )
        return losses[lam]

    lower, upper = lam_limits(problem, theta)
    lower = lower if above is None else min(above, upper)
    scan(upper)
    # The top three decades of the range are all but flat.
    rising = lower * _STEP ** np.arange(max(np.log(upper / lower) / np.log(_STEP) - 2.5, 1))
    # On the way down, a rise among the smoothest fits may still hide a valley of finer ones.
    may_stop_below = first_lam(problem, theta) if above is None else np.inf
    lowest = np.inf
    for lam in rising[::-1] if above is None else rising:
        lowest = min(lowest, scan(lam))
        if lam < may_stop_below and losses[lam] > _CLEARLY_WORSE * lowest:
            break
    best = min(losses, key=losses.__getitem__)
    if not np.isfinite(losses[best]):
        raise ConvergenceError("Cross-validation could not fit every fold at any λ. Use lam='reml'.")
    if best == above:
        return best
    for lam in best * _STEP ** np.array([0.5, -0.5]):
        if lower < lam < upper:
            scan(lam)
    best = min(losses, key=losses.__getitem__)
    if held_out.folds.is_spatial:
        # Blocks err on the large side, and near the rows the smaller of two λ serves better.
        most = min(_CLEARLY_WORSE * losses[best], losses[upper])
        for lam in sorted(lam for lam in losses if lam < best and losses[lam] < most):
            if held_out.folds.gain(problem.rows, by_row(lam), by_row(best))[1] < _TIE:
                return float(lam)
    return _vertex_of(losses, best)


def smoother_theta(problem: Problem, theta: Theta, factor: float) -> Theta:
    """The θ that goes with λ times a `factor`, if the effects of covariates are to keep their weights."""
    return theta | {
        one.name: theta[one.name] - np.log(factor) for one in problem.smoother.tunables if one.of_effect
    }


def _vertex_of(losses: dict[float, float], best: float) -> float:
    """That of the parabola through the best λ and its two neighbours, in logarithms."""
    lams = sorted(losses)
    middle = lams.index(best)
    around = lams[max(middle - 1, 0) : middle + 2]
    values = np.array([losses[lam] for lam in around])
    if len(around) < 3 or not (np.isfinite(values) & (values > 0)).all():
        return float(best)
    curvature, slope, _ = np.polyfit(np.log(np.array(around) / best), np.log(values), 2)
    return float(best * np.exp(-slope / (2 * curvature))) if curvature > 0 else float(best)


def without_rows(problem: Problem, held: Booleans) -> Problem:
    """The problem with next to no weight on the `held` rows, and the others' mean as their response."""
    weights = np.where(held, 0.0, problem.weights)
    return replace(
        problem,
        y=np.where(held, problem.mean_response(weights), problem.y),
        is_rough=True,
        weights=np.where(held, _HELD_OUT_WEIGHT * problem.weights, weights),
    )

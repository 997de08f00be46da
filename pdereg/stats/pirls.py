"""Minimising deviance + λ·penalty by penalised iteratively reweighted least squares."""

from dataclasses import replace

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import TOLERANCE, Setting, Theta
from pdereg.stats.curvature import with_curvature
from pdereg.stats.problem import Problem, State, least_squares

MOST_STEPS = 100
_HALVINGS = 40
_CORRECTIONS = 8
_DECREASE = 1e-9  # of the objective; Newton's method squares what is left after such a step
_ROUGH_DECREASE = 1e-4
_ROUGH = 1e-5  # the solver's tolerance while the steps are large
_INEXACT = 1e-3  # the relative error that a step on curved rows may have
_PATIENCE = 6  # steps that may gain nothing while η still moves
_CIRCLING = 0.8  # of the last step's gain: steps that shrink less may be going to and fro
_MOST_DRIFT = 0.1  # of the weights, up to which a step keeps the last one's factors
_ROUGH_DRIFT = 0.3
_LEFT = 1e-16  # of the objective, that such a step may leave to gain
_ROUGH_LEFT = 1e-7
_RESTRAINT = 1e-6  # of the way to the mean response


def pirls(problem: Problem, lam: float, theta: Theta, start: State | None) -> State:
    """The fit at λ and θ, starting from an earlier one if given. Collective."""
    if not problem.separation.message:
        state = _minimise(problem, lam, theta, start)
    elif problem.rows.sum(~problem.separation.rows):
        state = _minimise(_restrained(problem), lam, theta, start)
    else:  # all weights shrink together, and would do so further with every warm start
        state = _minimise(problem, lam, theta, None)
    return replace(state, problem=problem, doubt=f"{problem.doubt} {problem.separation.message}".strip())


def _restrained(problem: Problem) -> Problem:
    """The problem with the y of its separated rows a hair inside their range.

    Their η then stop at one place from any start, before their weights drown in the solver's error.
    """
    rows = problem.rows
    separated = problem.separation.rows
    mean = rows.sum(problem.weights * problem.y) / rows.sum(problem.weights)
    return replace(problem, y=np.where(separated, problem.y + _RESTRAINT * (mean - problem.y), problem.y))


def _minimise(problem: Problem, lam: float, theta: Theta, start: State | None) -> State:
    """Steps are Newton's, halved until the objective falls. They stop when the predicted gain is a tiny share
    of the objective, which has no units. While the weights hardly drift they keep the last factors, and then
    each leaves at most about that drift times its own length.
    """
    rows = problem.rows
    family = problem.family
    state = _first_state(problem, lam, theta, start)
    floor = 1e-6 * family.scale**2 * rows.sum(problem.weights)
    decrease, least_change = (_ROUGH_DECREASE, 0.1) if problem.is_rough else (_DECREASE, 1e-3)
    most_drift, most_left = (_ROUGH_DRIFT, _ROUGH_LEFT) if problem.is_rough else (_MOST_DRIFT, _LEFT)
    change = None if start is None else state.eta - start.eta
    idle = 0
    is_gaining, last_gain = True, np.inf
    tolerance = _ROUGH if start is None and not problem.smoother.solver.factorised else TOLERANCE
    for _ in range(MOST_STEPS):
        drift = _drift(state, change)
        keeps_factors = drift < most_drift and is_gaining and not idle
        if keeps_factors:
            proposal = _with_last_factors(state)
        else:
            proposal = _newton(problem, lam, theta, state.eta, start=state, tolerance=tolerance)
        gain = 0.0
        if problem.smoother.observation.curved:
            step = with_curvature(proposal.last, state.score, proposal.estimate - state.estimate, _INEXACT)
            proposal = replace(proposal, estimate=state.estimate + step)
            # Within a region f can still move while no η does.
            gain = float(problem.smoother.prior.penalty(proposal.last.setting, step.fields, step.fields)[0])
        change = proposal.eta - state.eta
        weights = proposal.last.setting.weights
        gain += rows.sum(weights * change**2)
        objective = _objective(state) + floor
        rounding = 1e-15 * rows.sum(weights * state.eta**2)
        settled = tolerance == TOLERANCE and gain <= decrease * objective + rounding
        if keeps_factors:
            settled = settled and gain * drift**2 <= most_left * objective
        is_gaining = not keeps_factors or gain < last_gain / 4
        is_near = gain < 1e-2 * objective
        if is_near and not settled and gain > _CIRCLING * last_gain:
            proposal = min(
                proposal, *(_part_way(state, proposal, step) for step in (0.5, 0.25)), key=_objective
            )
        last_gain = gain
        if gain < 1e-3 * objective:
            tolerance = TOLERANCE
        # Near the minimum the objective's change is less than the solver's error in it.
        state = _descend(state, proposal, objective * (1e-3 if is_near else 0.0))
        if settled:
            unit = (
                np.abs(state.eta)
                if family.link == "inverse"
                else np.maximum(np.abs(state.eta) / 10, family.scale)
            )
            idle += 1
            if rows.max(np.abs(change) / unit) < least_change or idle == _PATIENCE:
                return state
    raise ConvergenceError(
        f"PIRLS did not converge in {MOST_STEPS} steps at λ = {lam:.3g}. Try a larger λ or another link, "
        "and look for covariates that separate the outcomes."
    )


def _objective(state: State) -> float:
    return state.deviance + state.penalty


def _newton(
    problem: Problem, lam: float, theta: Theta, eta: Floats, *, start: State | None, tolerance: float
) -> State:
    score, curvature = problem.family.slopes(problem.y, eta)
    weights = problem.working(curvature)
    linear = problem if start is None else replace(start, problem=problem).tangent
    target = eta - linear.offset + problem.weights * score / weights
    stepped = least_squares(linear, Setting(weights, lam, theta), target, start, tolerance)
    return replace(stepped, problem=problem)


def _drift(state: State, change: Floats | None) -> float:
    """The relative difference of Newton's weights from the last step's, where that step made its `change` of η.

    It is infinite unless there are factors to keep.
    """
    problem = state.problem
    if change is None or problem.smoother.observation.curved or not problem.smoother.solver.factorised:
        return np.inf
    kept = state.last.setting.weights
    excess = problem.working(problem.family.slopes(problem.y, state.eta)[1]) / kept - 1
    moved = kept * change**2
    size = problem.rows.sum(moved)
    return float(np.sqrt(problem.rows.sum(moved * excess**2) / size)) if size > 0 else 0.0


def _with_last_factors(state: State) -> State:
    """Any weights lead to the same fit, since the score is exact."""
    target = state.eta - state.problem.offset + state.score / state.last.setting.weights
    return State(state.problem, state.last, state.last.fit(target[:, None], affine=True))


def _first_state(problem: Problem, lam: float, theta: Theta, start: State | None) -> State:
    """A step from the data or from `start`, or else a flat field if that is better."""
    rows = problem.rows
    family = problem.family
    weights = problem.weights
    means = family.start(problem.y, weights)
    eta = family.predictor(means) if start is None else start.eta
    stepped = _newton(problem, lam, theta, eta, start=start, tolerance=_ROUGH if start is None else TOLERANCE)
    mean, shift = rows.sum(weights[:, None] * np.column_stack([means, problem.offset])) / rows.sum(weights)
    level = np.full(rows.size, family.predictor(mean) - shift)
    if family.link == "inverse":
        level[:] = family.predictor(mean) + rows.max(-problem.offset)
    if _objective(stepped) <= problem.deviance(level + problem.offset):
        return stepped
    flat = State(problem, stepped.last, stepped.last.fit(level[:, None], affine=True))
    best = min(stepped, flat, key=_objective)
    if not np.isfinite(best.deviance):
        raise ConvergenceError(
            f"PIRLS found no start with a valid mean for the {family.link} link: the PDE, its boundary values "
            "or the offset push the linear predictor below zero. Use link='log'."
        )
    return best


def _straightened(state: State, candidate: State) -> State:
    """`candidate`, moved back to the η that the linearised rows promised.

    At a small λ the objective is a narrow valley that bends, and a straight step along it climbs its side.
    """
    promised = state.eta + (candidate.estimate.fitted - state.estimate.fitted)[:, 0]
    for _ in range(_CORRECTIONS):
        correction = candidate.last.fit((promised - candidate.eta)[:, None], tolerance=_ROUGH)
        corrected = replace(candidate, estimate=candidate.estimate + correction)
        if _objective(corrected) >= _objective(candidate):
            break
        candidate = corrected
    return candidate


def _part_way(state: State, proposal: State, step: float) -> State:
    return State(state.problem, proposal.last, state.estimate.towards(proposal.estimate, step))


def _descend(state: State, proposal: State, slack: float) -> State:
    step = 1.0
    candidate = proposal
    for _ in range(_HALVINGS):
        if _objective(candidate) <= _objective(state) + slack:
            return candidate
        if state.problem.smoother.observation.curved:
            candidate = _straightened(state, candidate)
            if _objective(candidate) <= _objective(state) + slack:
                return candidate
        step /= 2
        candidate = _part_way(state, proposal, step)
    raise ConvergenceError(
        f"PIRLS could not lower its objective at λ = {state.lam:.3g}, even with halved steps."
    )

"""The deviance, GCV and REML of a fit, with their exact gradients in log λ and θ.

All three are scaled as minus a log-likelihood, so one tolerance serves them. With T a trace of the hat matrix:

    deviance   (n/2)·log D
    gcv        (n/2)·log(nD/(n − m − T)²),                    T = Σ σ
    reml       ½[(n − m)·log(D + λ·penalty) + T + log|XᵀWX|],  T = −Σ log(1 − σ)

Here X spans the m unpenalised directions. Families of known scale have D + λ·penalty itself in REML, which
is then the Laplace approximation. Whatever moves through the fit itself costs one adjoint solve.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, Setting, Tunable
from pdereg.stats.problem import State

_TINY = np.finfo(float).tiny


class Evaluation(NamedTuple):
    """A criterion, its gradient in log λ and then in the wanted entries of θ, and edf if it was found."""

    value: float
    gradient: Floats
    edf: float = np.nan


type Criterion = Callable[[State, Sequence[Tunable]], Evaluation]


def criterion_called(name: str) -> Criterion:
    """Its evaluation is collective."""
    return {"deviance": _deviance, "gcv": _gcv, "reml": _reml}[name]


def unreachable_misfit(state: State, wanted: Sequence[Tunable]) -> Floats:
    """The part of λ·penalty that no field removes (no outflow for a net source), then its slopes in θ.

    It moves no fit, so the likelihood must leave it out. It is its own derivative in log λ. Collective.
    """
    smoother = state.problem.smoother
    weights = state.last.setting.weights
    if not (smoother.free.shape[1] and smoother.forced):
        return np.zeros(1 + sum(len(tunable.start) for tunable in wanted))
    enormous = Setting(weights, 1e9 * smoother.lam_for(weights, state.theta, 1.0), state.theta)
    limit = smoother.smooth(enormous, np.zeros((smoother.rows.size, 1)), affine=True)
    return smoother.sensitivity(enormous, limit, limit, wanted) * state.lam / enormous.lam


def _deviance(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    count = state.problem.rows.count
    deviance = max(state.deviance, _TINY)
    gradient = through_the_fit(state, -count / deviance * state.score, wanted)
    return Evaluation(float(count / 2 * np.log(deviance)), gradient)


def _gcv(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    problem = state.problem
    count = problem.rows.count
    deviance = max(state.deviance, _TINY)
    trace = problem.traces.trace(state.regression, wanted)
    left = max(count - problem.unpenalised - trace.value, 1e-9)
    by_eta = -count / deviance * state.score
    if not problem.is_linear:
        by_eta += count / left * trace.by_weight * _log_weight_slope(state)
    value = count / 2 * np.log(deviance) + count / 2 * np.log(count / left**2)
    gradient = count / left * trace.gradient + through_the_fit(state, by_eta, wanted)
    return Evaluation(float(value), gradient, problem.unpenalised + trace.value)


def _reml(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    problem = state.problem
    determinant = problem.traces.log_determinant(state.regression, wanted)
    fields = state.estimate.fields
    slopes = problem.smoother.sensitivity(state.last.setting, fields, fields, wanted)
    unreachable = unreachable_misfit(state, wanted)
    objective = max(state.deviance + state.penalty - unreachable[0], _TINY)
    slopes -= unreachable
    if problem.family.free_scale:
        spare = problem.rows.count - problem.unpenalised
        slopes *= spare / objective
        objective = spare * np.log(objective)
    gradient = (slopes + determinant.gradient) / 2
    if not problem.is_linear:
        by_weight = determinant.by_weight + np.sum(state.regression.unpenalised**2, axis=1)
        gradient += through_the_fit(state, by_weight / 2 * _log_weight_slope(state), wanted)
    return Evaluation(float((objective + determinant.value + _log_volume(state)) / 2), gradient)


def through_the_fit(state: State, by_eta: Floats, wanted: Sequence[Tunable]) -> Floats:
    """The gradient of a function of the fitted η, from its derivative (n,) in η and one adjoint solve."""
    problem = state.problem
    newton = state.last
    if not problem.is_linear:
        newton = state.reweighted(problem.family.slopes(problem.y, state.eta)[1])
    adjoint = newton.fit((by_eta / newton.setting.weights)[:, None], tolerance=PROBE_TOLERANCE)
    return -problem.smoother.sensitivity(newton.setting, adjoint.fields, state.estimate.fields, wanted)


def _log_volume(state: State) -> float:
    problem = state.problem
    directions = state.regression.root_weights * np.hstack([problem.smoother.free, problem.design.centred])
    return float(np.linalg.slogdet(problem.rows.dot(directions, directions))[1])


def _log_weight_slope(state: State) -> Floats:
    """d log w/dη for Fisher's weights. It is a smooth function of one variable, so a difference will do."""
    family = state.problem.family
    step = 1e-5 * (state.eta if family.link == "inverse" else 1.0)
    above = np.maximum(family.information(state.eta + step), _TINY)
    below = np.maximum(family.information(state.eta - step), _TINY)
    return np.log(above / below) / (2 * step)

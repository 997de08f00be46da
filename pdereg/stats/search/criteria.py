"""The deviance, GCV and REML of a fit, with their exact gradients in log λ and θ.

All three are scaled as minus a log-likelihood, so one tolerance serves them. With T a trace of the hat matrix:

    deviance   (n/2)·log D
    gcv        (n/2)·log(nD/(n − m − T)²),                    T = Σ σ
    reml       ½[(n − m)·log(D + λ·penalty) + T + log|XᵀWX|],  T = −Σ log(1 − σ)

Here X spans the m unpenalised directions. Families of known scale have D + λ·penalty itself in REML, which
is then the Laplace approximation. Whatever moves through the fit itself costs one adjoint solve.
The last tunable that REML is asked for may be the negative binomial's α.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, Setting, Tunable
from pdereg.stats.alpha_coordinate import ALPHA, alpha_slope
from pdereg.stats.curvature import with_curvature
from pdereg.stats.families import NegativeBinomial
from pdereg.stats.problem import State
from pdereg.stats.regression import LinearFit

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
    """The part of λ·penalty that no field removes (no outflow for a net source, or a tension against
    boundary data), then its slopes in θ.

    It moves no fit, so the likelihood must leave it out. It is its own derivative in log λ. Collective.
    """
    smoother = state.problem.smoother
    weights = state.last.setting.weights
    if not ((smoother.free.shape[1] or smoother.has_tension) and smoother.forced):
        return np.zeros(1 + sum(len(tunable.start) for tunable in wanted))
    # On a thin domain, going as far beyond the longest wave would leave only rounding across it.
    across, along = smoother.lam_span(weights, state.theta, 1.0)
    enormous = Setting(weights, max(1e9 * across, 1e4 * along), state.theta)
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
    adjoint = _adjoint(state, by_eta, count / left * trace.by_field)
    gradient = count / left * trace.gradient + _along(state, adjoint, wanted)
    return Evaluation(float(value), gradient, problem.unpenalised + trace.value)


def _reml(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    problem = state.problem
    moves_alpha = bool(wanted) and wanted[-1].name == ALPHA
    if moves_alpha:
        wanted = wanted[:-1]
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
    value = float((objective + determinant.value + _log_volume(state)) / 2)
    gradient = (slopes + determinant.gradient) / 2
    if problem.is_linear:
        return Evaluation(value, gradient)
    leverages = determinant.by_weight + np.sum(state.regression.unpenalised**2, axis=1)
    by_field = determinant.by_field / 2 + _volume_by_field(state)
    adjoint = _adjoint(state, leverages / 2 * _log_weight_slope(state), by_field)
    gradient += _along(state, adjoint, wanted)
    if moves_alpha:
        saturated, slope = _alpha_terms(state, leverages, adjoint)
        return Evaluation(value - saturated, np.append(gradient, slope))
    return Evaluation(value, gradient)


def _alpha_terms(state: State, leverages: Floats, adjoint: LinearFit) -> tuple[float, float]:
    """The saturated log-likelihood, which the deviance leaves out, and REML's slope in α's coordinate."""
    problem = state.problem
    family = problem.family
    assert isinstance(family, NegativeBinomial)
    saturated = problem.weights * family.log_likelihood(problem.y, np.log(np.maximum(problem.y, _TINY)))
    # Fisher's weight and the score both have the factor 1/(1 + αμ), whose logarithm falls by that weight.
    through_weights = family.information(state.eta) * (leverages / 2 + adjoint.fitted[:, 0] * state.score)
    slopes = -problem.weights * family.alpha_score(problem.y, state.eta) - through_weights
    return problem.rows.sum(saturated), problem.rows.sum(slopes) * alpha_slope(problem)


def through_the_fit(state: State, by_eta: Floats, wanted: Sequence[Tunable]) -> Floats:
    """The gradient of a function of the fitted η, from its derivative (n,) in η and one adjoint solve."""
    return _along(state, _adjoint(state, by_eta), wanted)


def _adjoint(state: State, by_eta: Floats, by_field: Floats | None = None) -> LinearFit:
    """The Hessian's inverse times a gradient, of which `by_field` (N, 1) comes through the Ψ of curved rows."""
    problem = state.problem
    newton = state.last
    if not problem.is_linear:
        newton = state.reweighted(problem.family.slopes(problem.y, state.eta)[1])
    adjoint = newton.fit((by_eta / newton.setting.weights)[:, None], tolerance=PROBE_TOLERANCE)
    if not problem.smoother.curved:
        return adjoint
    if by_field is not None:
        adjoint = adjoint + newton.respond(by_field)
    return with_curvature(newton, state.score, adjoint, PROBE_TOLERANCE)


def _along(state: State, adjoint: LinearFit, wanted: Sequence[Tunable]) -> Floats:
    smoother = state.problem.smoother
    return -smoother.sensitivity(state.last.setting, adjoint.fields, state.estimate.fields, wanted)


def _volume_by_field(state: State) -> Floats | float:
    """The derivative (N, 1) of half the unpenalised directions' part of the determinant, through Ψ."""
    regression = state.regression
    if not regression.smoother.curved:
        return 0.0
    fields = regression.fit(
        regression.unpenalised / regression.root_weights, tolerance=PROBE_TOLERANCE
    ).fields
    return regression.smoother.curvature(regression.root_weights * regression.unpenalised, fields.f)


def _log_volume(state: State) -> float:
    problem = state.tangent
    directions = state.regression.root_weights * np.hstack([problem.smoother.free, problem.design.centred])
    return float(np.linalg.slogdet(problem.rows.dot(directions, directions))[1])


def _log_weight_slope(state: State) -> Floats:
    """d log w/dη for Fisher's weights. It is a smooth function of one variable, so a difference will do."""
    family = state.problem.family
    step = 1e-5 * (state.eta if family.link == "inverse" else 1.0)
    above = np.maximum(family.information(state.eta + step), _TINY)
    below = np.maximum(family.information(state.eta - step), _TINY)
    return np.log(above / below) / (2 * step)

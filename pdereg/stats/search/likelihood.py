"""REML: minus the restricted log-likelihood, up to a constant. All of it is collective.

    ½[(n − m)·log(D + λ·penalty) + T],   T = log|XᵀWX| − Σ log(1 − σ) = log|B| − log|λP|

Here X spans the m unpenalised directions, σ are the hat matrix's other eigenvalues, B is the Hessian and P the
penalty where it is not zero. Families of known scale have D + λ·penalty itself, and then this is the Laplace
approximation. The last tunable that is wanted may be the negative binomial's α.
"""

from collections.abc import Sequence

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, Setting, Tunable
from pdereg.stats.alpha_coordinate import ALPHA, alpha_slope
from pdereg.stats.families import NegativeBinomial
from pdereg.stats.problem import State
from pdereg.stats.regression import LinearFit, batches
from pdereg.stats.search.gradients import Evaluation, adjoint_of, along_adjoint, log_weight_slope
from pdereg.stats.traces.strategy import SpectralSum

_TINY = np.finfo(float).tiny


def reml_by_traces(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    """With T from the hat matrix: exact if that is dense, and otherwise from probes at several λ."""
    regression = state.regression
    determinant = state.problem.traces.log_determinant(regression, _of_penalty(wanted))
    unpenalised = regression.unpenalised
    determinant.value += unpenalised.log_volume
    determinant.by_weight += unpenalised.leverages()
    for batch in batches(regression.smoother, unpenalised.size if regression.smoother.curved else 0):
        directions = unpenalised.combined((np.arange(unpenalised.size)[:, None] == batch).astype(float))
        fields = regression.fit(directions / regression.root_weights, tolerance=PROBE_TOLERANCE).fields
        determinant.by_field += 2 * regression.smoother.curvature(
            regression.root_weights * directions, fields.f
        )
    return _evaluated(state, wanted, determinant)


def reml_by_leverages(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    """With T from the factors. Its slope in log λ is −Σ σ, so this is exact if at most α is `wanted`."""
    regression = state.regression
    determinant = SpectralSum.zero(regression, [])
    determinant.value = _factored_determinant(state)
    determinant.by_weight = state.problem.traces.leverages(regression)
    edf = float(regression.rows.sum(determinant.by_weight))
    determinant.gradient[0] = state.problem.unpenalised - edf
    return _evaluated(state, wanted, determinant)._replace(edf=edf)


def reml_by_draws(state: State, wanted: Sequence[Tunable], count: int, with_value: bool = True) -> Evaluation:
    """With T from the factors, or NaN without them, and its gradient from `count` draws.

    Data that are drawn from the model have a fit f* with E[f*ᵀ(λP)′f*] = −T′. That fit is a draw from the
    posterior less the draw from the prior that has the same noise. The error has 1/count of the variance that
    the gradient has from the data themselves, so p parameters lose about p/(2·count) of log-likelihood.
    """
    regression = state.regression
    smoother = regression.smoother
    setting = regression.setting
    rows = regression.rows
    seed = state.problem.seed
    determinant = SpectralSum.zero(regression, _of_penalty(wanted))
    determinant.value = _factored_determinant(state) if with_value and smoother.has_determinant else np.nan
    inside, outside = np.zeros((2, rows.size))
    for batch in batches(smoother, count):
        errors = noise.normal(seed, "data", rows.indices, batch)
        load = smoother.prior_noise(setting, seed, batch)
        drawn = regression.fit(errors / regression.root_weights, load=load, tolerance=PROBE_TOLERANCE)
        simulated = drawn.fields + smoother.prior_response(setting, load) * -1.0
        determinant.gradient -= (
            smoother.sensitivity(setting, simulated, simulated, _of_penalty(wanted)) / count
        )
        at_data = regression.root_weights * drawn.fitted
        inside += np.sum(at_data**2, axis=1) / count
        outside += np.sum((errors - at_data) ** 2, axis=1) / count
        if smoother.curved:
            determinant.by_field += smoother.curvature(
                2 / count * regression.root_weights * at_data, drawn.fields.f
            )
    # Both estimate the leverages: the first is the steadier where they are small.
    typical = rows.sum(inside) / rows.sum(inside + outside)
    determinant.by_weight = (1 - typical) * inside + typical * (1 - outside)
    return _evaluated(state, wanted, determinant)


def reml_by_factors(state: State) -> float:
    """The value alone, where the smoother `has_determinant`."""
    determinant = _factored_determinant(state)
    return _value(state, determinant, unreachable_misfit(state, [])[0], ALPHA in state.theta)


def likelihood_gap(state: State, rival: State) -> float:
    """By how much the restricted log-likelihood is lower for the `rival`."""

    def score(one: State) -> float:
        return reml_by_factors(one) if one.problem.smoother.has_determinant else reml_by_traces(one, []).value

    return float(np.nan_to_num(score(rival) - score(state)))


def average_information(state: State, wanted: Sequence[Tunable]) -> Floats:
    """A Hessian for log λ and the `wanted` that is never indefinite, at one solve for each.

    With V the covariance of the working data z and vⱼ = Vⱼ′V⁻¹z, it is ½vⱼᵀV⁻¹vₖ, less what the scale takes up.
    That is the mean of the observed and the expected information, where V is linear in the parameters.
    """
    problem = state.problem
    regression = state.regression
    smoother = regression.smoother
    rows = problem.rows
    loads = smoother.loads(state.last.setting, state.estimate.fields, _of_penalty(wanted))
    directions = -smoother.prior_response(regression.setting, loads).fitted
    if _moves_alpha(wanted):  # α adds to the variance of every working value
        directions = np.column_stack([directions, alpha_slope(problem) * state.score / problem.weights])
    left = directions - regression.fit(directions, tolerance=PROBE_TOLERANCE).fitted
    directions = regression.penalised(regression.root_weights * directions)
    information = rows.dot(directions, regression.root_weights * left)
    if problem.family.free_scale:
        objective = max(state.deviance + state.penalty, _TINY)
        by_scale = rows.dot(directions, state.pearson)
        information -= np.outer(by_scale, by_scale) / objective
        information *= (rows.count - problem.unpenalised) / objective
    return (information + information.T) / 4


def unreachable_misfit(state: State, wanted: Sequence[Tunable]) -> Floats:
    """The part of λ·penalty that no field removes (no outflow for a net source, or a tension against
    boundary data), then its slopes in θ.

    It moves no fit, so the likelihood must leave it out. It is its own derivative in log λ.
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


def _moves_alpha(wanted: Sequence[Tunable]) -> bool:
    return bool(wanted) and wanted[-1].name == ALPHA


def _of_penalty(wanted: Sequence[Tunable]) -> Sequence[Tunable]:
    return wanted[:-1] if _moves_alpha(wanted) else wanted


def _factored_determinant(state: State) -> float:
    regression = state.regression
    of_covariates = -np.linalg.slogdet(regression.inverse_information)[1]
    return float(regression.smoother.log_determinant(regression.setting) + of_covariates)


def _objective(state: State, unreachable: float) -> float:
    return max(state.deviance + state.penalty - unreachable, _TINY)


def _value(state: State, determinant: float, unreachable: float, moves_alpha: bool) -> float:
    problem = state.problem
    objective = _objective(state, unreachable)
    if problem.family.free_scale:
        objective = (problem.rows.count - problem.unpenalised) * np.log(objective)
    value = float((objective + problem.caution * determinant) / 2)
    if not moves_alpha:
        return value
    # The deviance leaves out the saturated log-likelihood, which depends on α.
    assert isinstance(problem.family, NegativeBinomial)
    saturated = problem.family.log_likelihood(problem.y, np.log(np.maximum(problem.y, _TINY)))
    return value - problem.rows.sum(problem.weights * saturated)


def _evaluated(state: State, wanted: Sequence[Tunable], determinant: SpectralSum) -> Evaluation:
    """`determinant` is T, so its derivatives in the log weights are the leverages."""
    problem = state.problem
    fields = state.estimate.fields
    tunables = _of_penalty(wanted)
    leverages = problem.caution * determinant.by_weight
    adjoint = None
    if not problem.is_linear:
        by_eta = leverages / 2 * log_weight_slope(state)
        adjoint = adjoint_of(
            state, by_eta, problem.caution * determinant.by_field / 2, roughly=problem.is_rough
        )
    unreachable = unreachable_misfit(state, tunables)
    slopes = problem.smoother.sensitivity(state.last.setting, fields, fields, tunables) - unreachable
    if problem.family.free_scale:
        slopes *= (problem.rows.count - problem.unpenalised) / _objective(state, unreachable[0])
    gradient = (slopes + problem.caution * determinant.gradient) / 2
    if adjoint is not None:
        gradient += along_adjoint(state, adjoint, tunables)
        if _moves_alpha(wanted):
            gradient = np.append(gradient, _slope_in_alpha(state, leverages, adjoint))
    return Evaluation(_value(state, determinant.value, unreachable[0], _moves_alpha(wanted)), gradient)


def _slope_in_alpha(state: State, leverages: Floats, adjoint: LinearFit) -> float:
    """In α's coordinate."""
    problem = state.problem
    family = problem.family
    assert isinstance(family, NegativeBinomial)
    # Fisher's weight and the score both have the factor 1/(1 + αμ), whose logarithm falls by that weight.
    through_weights = family.information(state.eta) * (leverages / 2 + adjoint.fitted[:, 0] * state.score)
    slopes = -problem.weights * family.alpha_score(problem.y, state.eta) - through_weights
    return problem.rows.sum(slopes) * alpha_slope(problem)

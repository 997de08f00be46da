"""REML: minus the restricted log-likelihood, in Laplace's approximation. All of it is collective.

    ½[(n − m)·log(D + λ·penalty) + determinant]

D is the deviance, and m counts the unpenalised directions. A family of known scale has D + λ·penalty itself, less twice
its saturated log-likelihood. Gradients and informations are in log λ, then in the entries of the tunables, and then in
the family's coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, Setting, Tunable
from pdereg.stats.problem import State
from pdereg.stats.search.gradients import Evaluation, adjoint_of, along_adjoint, log_weight_slope
from pdereg.stats.traces.determinants import determinant, determinant_alone
from pdereg.stats.weak_priors import complexity_prior, shape_precisions

_TINY = 1e-280  # leaves room to divide by the rows


@dataclass(frozen=True)
class Reml:
    """With the default's weak priors if it `has_priors`. See `determinant` for the `draws`."""

    tunables: Sequence[Tunable] = ()
    has_priors: bool = False
    draws: int = 0

    def value(self, state: State) -> float:
        of_hessian = determinant_alone(state.regression, state.problem.traces)
        return self._value(state, of_hessian, unreachable_misfit(state, [])[0])[0]

    def gap(self, state: State, rival: State) -> float:
        """By how much the `rival` is less likely."""
        return float(np.nan_to_num(self.value(rival) - self.value(state)))

    def sloped(self, state: State) -> Evaluation:
        """The value and the gradient."""
        return self._evaluated(state)[0]

    def __call__(self, state: State) -> Evaluation:
        """The same with the information."""
        found, of_priors = self._evaluated(state)
        return found._replace(information=average_information(state, self.tunables) + of_priors)

    def _evaluated(self, state: State) -> tuple[Evaluation, Floats]:
        """With what the priors add to the information."""
        problem, regression, fields = state.problem, state.regression, state.estimate.fields
        found = determinant(regression, problem.traces, self.tunables, draws=self.draws, seed=problem.seed)
        unreachable = unreachable_misfit(state, self.tunables)
        value, scale = self._value(state, found.value, unreachable[0])
        slope = bend = 0.0
        if self.has_priors:
            complexity = found.value - regression.unpenalised.log_volume
            complexity = complexity if np.isfinite(complexity) else -2 * found.gradient[0]
            _, slope, bend = complexity_prior(complexity, problem.rows.count, problem.events, self.tunables)

        of_penalty = problem.smoother.prior.sensitivity(state.last.setting, fields, fields, self.tunables)
        gradient = (of_penalty - unreachable) / (2 * scale) + (0.5 + slope) * found.gradient
        if not problem.is_linear:
            by_weight = (0.5 + slope) * found.by_weight - slope * regression.unpenalised.leverages()
            by_eta = by_weight * log_weight_slope(state)
            adjoint = adjoint_of(state, by_eta, found.by_field / 2, roughly=problem.is_rough)
            # Fisher's weight and the score depend on the family's parameters by one and the same factor.
            of_likelihood, of_weights = problem.family.coordinate_slopes(problem.sample, state.eta)
            through_weights = (by_weight + adjoint.fitted[:, 0] * state.score)[:, None] * of_weights
            of_family = problem.rows.sum(through_weights - problem.weights[:, None] * of_likelihood)
            gradient = np.append(gradient + along_adjoint(state, adjoint, self.tunables), of_family)

        count = len(found.gradient)
        precisions, pull = self._of_shapes(state)
        gradient[1:count] += pull
        of_priors = np.zeros((len(gradient),) * 2)
        of_priors[:count, :count] = bend * np.outer(found.gradient, found.gradient) + np.diag(
            [0, *precisions]
        )
        is_exact = not (self.draws or problem.traces.probe_count)
        return Evaluation(
            value, gradient, problem.unpenalised - found.gradient[0] if is_exact else np.nan
        ), of_priors

    def _value(self, state: State, of_hessian: float, unreachable: float) -> tuple[float, float]:
        """With φ."""
        problem = state.problem
        misfit = max(state.deviance + state.penalty - unreachable, _TINY)
        if problem.family.free_scale:
            freedom = max(problem.rows.count - problem.unpenalised, 1)
            value, scale = (freedom * np.log(misfit) + of_hessian) / 2, misfit / freedom
        else:
            saturated = problem.rows.sum(problem.family.saturated(problem.sample, 1.0))
            value, scale = (misfit + of_hessian) / 2 - saturated, 1.0
        if self.has_priors:
            value += complexity_prior(
                of_hessian - state.regression.unpenalised.log_volume,
                problem.rows.count,
                problem.events,
                self.tunables,
            )[0]
            value += self._of_shapes(state)[1] @ self._entries(state) / 2
        return float(value), scale

    def _of_shapes(self, state: State) -> tuple[Floats, Floats]:
        """Their priors' precisions and gradient."""
        precisions = shape_precisions(self.tunables) * self.has_priors
        return precisions, precisions * self._entries(state)

    def _entries(self, state: State) -> Floats:
        return np.concatenate([np.zeros(0), *(state.theta[one.name] for one in self.tunables)])


def average_information(state: State, wanted: Sequence[Tunable]) -> Floats:
    """A Hessian of REML that is never indefinite, at one solve for each entry.

    With V the covariance of the working data z and vⱼ = Vⱼ′V⁻¹z, it is ½vⱼᵀV⁻¹vₖ, less what the scale takes up.
    That is the mean of the observed and the expected information, where V is linear in the parameters.
    """
    problem = state.problem
    regression = state.regression
    smoother = regression.smoother
    rows = problem.rows
    loads = smoother.prior.loads(state.last.setting, state.estimate.fields, wanted)
    of_weights = problem.family.coordinate_slopes(problem.sample, state.eta)[1]
    of_noise = of_weights * (state.score / regression.setting.weights)[:, None]
    directions = -np.hstack([smoother.solver.prior_response(regression.setting, loads).fitted, of_noise])
    left = directions - regression.fit(directions, tolerance=PROBE_TOLERANCE).fitted
    directions = regression.penalised(regression.root_weights * directions)
    information = rows.dot(directions, regression.root_weights * left)
    if problem.family.free_scale:
        misfit = max(state.deviance + state.penalty, _TINY)
        by_scale = rows.dot(directions, state.pearson)
        information -= np.outer(by_scale, by_scale) / misfit
        information *= (rows.count - problem.unpenalised) / misfit
    return (information + information.T) / 4


def unreachable_misfit(state: State, wanted: Sequence[Tunable]) -> Floats:
    """The part of λ·penalty that no field removes (no outflow for a net source, or a tension against
    boundary data), then its slopes in θ.

    It moves no fit, so the likelihood must leave it out. It is its own derivative in log λ.
    """
    smoother = state.problem.smoother
    weights = state.last.setting.weights
    if not ((smoother.free.shape[1] or smoother.prior.has_tension) and smoother.prior.forced):
        return np.zeros(1 + sum(len(tunable.start) for tunable in wanted))
    # On a thin domain, going as far beyond the longest wave would leave only rounding across it.
    across, along = smoother.scales.lam_span(weights, state.theta, 1.0)
    enormous = Setting(weights, max(1e9 * across, 1e4 * along), state.theta)
    limit = smoother.smooth(enormous, np.zeros((smoother.rows.size, 1)), affine=True)
    return smoother.prior.sensitivity(enormous, limit, limit, wanted) * state.lam / enormous.lam

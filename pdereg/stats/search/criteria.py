"""The deviance and GCV of a fit, with their exact gradients in log λ and θ. Collective.

Both are scaled as minus a log-likelihood, as REML is:

    deviance   (n/2)·log D
    gcv        (n/2)·log(nD/(n − m − Σ σ)²)

Here m counts the unpenalised directions, and σ are the hat matrix's other eigenvalues.
"""

from collections.abc import Sequence

import numpy as np

from pdereg.smoother import Tunable
from pdereg.stats.problem import State
from pdereg.stats.search.gradients import (
    Evaluation,
    adjoint_of,
    along_adjoint,
    log_weight_slope,
    through_the_fit,
)

_TINY = np.finfo(float).tiny


def log_deviance(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    count = state.problem.rows.count
    deviance = max(state.deviance, _TINY)
    gradient = through_the_fit(state, -count / deviance * state.score, wanted)
    return Evaluation(float(count / 2 * np.log(deviance)), gradient)


def log_gcv(state: State, wanted: Sequence[Tunable]) -> Evaluation:
    problem = state.problem
    count = problem.rows.count
    deviance = max(state.deviance, _TINY)
    trace = problem.traces.trace(state.regression, wanted)
    left = max(count - problem.unpenalised - trace.value, 1e-9)
    by_eta = -count / deviance * state.score
    if not problem.is_linear:
        by_eta += count / left * trace.by_weight * log_weight_slope(state)
    value = count / 2 * np.log(deviance) + count / 2 * np.log(count / left**2)
    adjoint = adjoint_of(state, by_eta, count / left * trace.by_field)
    gradient = count / left * trace.gradient + along_adjoint(state, adjoint, wanted)
    return Evaluation(float(value), gradient, problem.unpenalised + trace.value)

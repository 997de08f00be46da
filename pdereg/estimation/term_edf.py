"""How a fit's degrees of freedom divide among its terms. All of it is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import EXACT_TOLERANCE, PROBE_TOLERANCE
from pdereg.solvers.terms.stack import Placed, Stack
from pdereg.stats.problem import State
from pdereg.stats.regression import Regression, batches

_MOST_EXACT = 64  # coefficients; probes would be too noisy for so small a term


def edf_by_term(stack: Stack, state: State, edf: float) -> Floats:
    """(terms,), which add up with the covariates to `edf`.

    Term k has its free directions, and Σ vᵀ√W·Ψₖfₖ(v) over the vectors v of the trace, where f(v) fits v/√W.
    """
    shared = edf - len(state.problem.design.names)
    if len(stack.terms) == 1:
        return np.array([shared])
    regression = state.regression
    traces = state.problem.traces
    free = np.bincount(regression.smoother.free_terms, minlength=len(stack.terms)).astype(float)
    tolerance = PROBE_TOLERANCE if traces.probe_count else EXACT_TOLERANCE
    parts = _summed_over(stack, regression, traces.vectors(regression), tolerance)
    is_exact = np.zeros(len(parts), dtype=bool)
    for index, placed in enumerate(stack):
        if traces.probe_count and placed.term.coefficients.count <= _MOST_EXACT:
            parts[index] = _exact(regression, placed)
            is_exact[index] = True
    # The total keeps the noise that the exact terms are rid of. It matters least in the largest other term.
    largest = np.argmax(parts if is_exact.all() else np.where(is_exact, -np.inf, parts))
    parts[largest] += shared - free.sum() - parts.sum()
    return free + np.maximum(parts, 0.0)


def _summed_over(stack: Stack, regression: Regression, vectors: Floats, tolerance: float) -> Floats:
    smoother = regression.smoother
    parts = np.zeros(len(stack.terms))
    for batch in batches(smoother, vectors.shape[1]):
        probes = regression.penalised(vectors[:, batch])
        f = regression.hat(probes, tolerance)[1].fields.f
        loads = smoother.observation.transposed(regression.root_weights * probes)
        parts += stack.sums(loads * f).sum(axis=1)
    return parts


def _exact(regression: Regression, placed: Placed) -> float:
    """The same trace in the other order: how much of each basis function comes back in its own coefficient."""
    smoother = regression.smoother
    trace = 0.0
    for batch in batches(smoother, placed.term.coefficients.count):
        units = np.zeros((smoother.coefficients.size, len(batch)))
        units[placed.rows] = placed.term.coefficients.identity(batch)
        f = regression.hat(regression.root_weights * (smoother.observation @ units))[1].fields.f
        trace += smoother.coefficients.sum(units * f).sum()
    return trace

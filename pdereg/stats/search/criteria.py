"""The deviance, GCV and REML of a fit, with their exact gradients in log λ and θ.

All three are scaled as minus a log-likelihood, so one tolerance serves them. With T a trace of the hat matrix:

    deviance   (n/2)·log D
    gcv        (n/2)·log(nD/(n − m − T)²),                    T = Σ σ
    reml       ½[(n − m)·log(D + λ·penalty) + T + log|XᵀWX|],  T = −Σ log(1 − σ)

Here X spans the m unpenalised directions. Families of known scale have D + λ·penalty itself in REML, which
is then the Laplace approximation. Whatever moves through the fit itself costs one adjoint solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.stats.problem import State
from pdereg.stats.regression import Regression, batches
from pdereg.stats.traces.spectrum import (
    EXACT_TOLERANCE,
    PROBE_TOLERANCE,
    diagonalise,
    hat_range,
    unreachable_misfit,
)

_LADDER = 6  # nodes of the quadrature over λ for the log-determinant of a large problem


@dataclass
class _Trace:
    """T, its gradient with the weights fixed, and its derivative in each log weight."""

    value: float
    gradient: Floats
    by_weight: Floats


def degrees_of_freedom(state: State) -> float:
    """edf = m + Σ σ. Collective."""
    return float(state.problem.unpenalised + _trace(state, "gcv", None).value)


def evaluate(state: State, criterion: str, wanted: Integers) -> tuple[float, Floats, float]:
    """The criterion, its gradient in (log λ, θ[wanted]), and edf if GCV found it. Collective."""
    problem, smoother, fields = state.problem, state.problem.smoother, state.estimate.fields
    count, spare, edf = problem.rows.count, problem.rows.count - problem.unpenalised, np.nan
    trace = None if criterion == "deviance" else _trace(state, criterion, wanted)
    gradient, by_eta = np.zeros(1 + len(wanted)), np.zeros(problem.rows.size)

    if criterion == "reml" and trace:
        objective, slope = (
            state.deviance + state.penalty,
            smoother.sensitivity(state.last.setting, fields, fields, wanted),
        )
        if found := unreachable_misfit(state):
            constant = smoother.sensitivity(found[0], found[1], found[1], wanted) * state.lam / found[0].lam
            objective, slope = objective - constant[0], slope - constant
        objective = max(objective, np.finfo(float).tiny)
        fit, factor = (
            (spare * np.log(objective), spare / objective) if problem.family.free_scale else (objective, 1.0)
        )
        value, gradient, by_trace = (fit + trace.value + _log_volume(state)) / 2, factor * slope / 2, 0.5
        trace.by_weight += np.sum(state.regression.unpenalised**2, axis=1)
    else:
        deviance = max(state.deviance, np.finfo(float).tiny)
        value, by_eta = count / 2 * np.log(deviance), -count / deviance * state.score
        if trace:
            left, edf = max(spare - trace.value, 1e-9), problem.unpenalised + trace.value
            value, by_trace = value + count / 2 * np.log(count / left**2), count / left
    if trace:
        gradient = gradient + by_trace * trace.gradient
        if not problem.is_linear:
            by_eta = by_eta + by_trace * trace.by_weight * _log_weight_slope(state)

    if criterion != "reml" or not problem.is_linear:
        newton = (
            state.last
            if problem.is_linear
            else state.reweighted(problem.family.slopes(problem.y, state.eta)[1])
        )
        adjoint = newton.fit((by_eta / newton.setting.weights)[:, None], tolerance=PROBE_TOLERANCE)
        gradient = gradient - smoother.sensitivity(newton.setting, adjoint.fields, fields, wanted)
    return float(value), gradient, edf


def _log_volume(state: State) -> float:
    problem = state.problem
    directions = state.regression.root_weights * np.hstack([problem.smoother.free, problem.design.centred])
    return float(np.linalg.slogdet(problem.rows.dot(directions, directions))[1])


def _log_weight_slope(state: State) -> Floats:
    """d log w/dη for Fisher's weights. It is a smooth function of one variable, so a difference will do."""
    family = state.problem.family
    step = 1e-5 * (state.eta if family.link == "inverse" else 1.0)
    above, below = (
        np.maximum(family.information(state.eta + s), np.finfo(float).tiny) for s in (step, -step)
    )
    return np.log(above / below) / (2 * step)


def _trace(state: State, criterion: str, wanted: Integers | None) -> _Trace:
    """Sum vᵀŜv, or −log(1 − vᵀŜv) over eigenvectors. Its derivative needs no further solve."""
    problem, smoother, rows = state.problem, state.problem.smoother, state.problem.rows
    logarithmic = criterion == "reml" and problem.is_exact
    tolerance = EXACT_TOLERANCE if problem.is_exact else PROBE_TOLERANCE
    trace = _Trace(0.0, np.zeros(1 if wanted is None else 1 + len(wanted)), np.zeros(rows.size))
    for regression, vectors, share in _quadrature(state, criterion):
        for batch in batches(smoother, vectors.shape[1]):
            probes = regression.penalised(vectors[:, batch])
            image, estimate = regression.hat(probes, tolerance)
            fields, factors = estimate.fields, np.full(len(batch), share)
            if logarithmic:
                # 1 − σ as a sum of squares keeps its digits when σ is nearly 1.
                rest = rows.norms(probes - image) ** 2 + smoother.penalty(regression.setting, fields, fields)
                rest /= rows.norms(probes) ** 2
                trace.value, factors = trace.value - np.log(rest).sum(), 1 / rest
            else:
                trace.value += share * rows.sum(probes * image).sum()
            if wanted is not None:
                scaled = fields * np.sqrt(factors)
                trace.gradient -= smoother.sensitivity(regression.setting, scaled, scaled, wanted)
                trace.by_weight += (image * (probes - image)) @ factors
    return trace


def _quadrature(state: State, criterion: str) -> Iterator[tuple[Regression, Floats, float]]:
    """The regressions, vectors and shares that make up T."""
    problem, regression = state.problem, state.regression
    if criterion == "gcv":
        yield regression, hat_range(regression) if problem.is_exact else problem.probes(), 1.0
    elif problem.is_exact:
        values, vectors = diagonalise(regression)
        yield regression, vectors[:, values > 1e-8], 1.0
    else:
        # −Σ log(1 − σ) = ∫ Σσ(μ) dlog μ over μ > λ. In the wavenumber k = (λ/μ)^¼ that is nearly a polynomial.
        nodes, weights = np.polynomial.legendre.leggauss(_LADDER)
        for wavenumber, weight in zip((1 - nodes) / 2, weights / 2, strict=True):
            setting = replace(regression.setting, lam=state.lam / wavenumber**4)
            rung = Regression(problem.smoother, problem.design, setting, tolerance=PROBE_TOLERANCE)
            yield rung, problem.probes(), 4 * weight / wavenumber

"""Choosing λ for a linear model, at fixed θ, by moving along its spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criteria import degrees_of_freedom
from pdereg.stats.traces.spectrum import Spectrum, gcv_score, spectra

# How far from its own λ a spectrum is searched, and how far it is trusted, if exact and if not.
_WINDOW = {True: 1e5, False: 300.0}
_TRUST = {True: 1e3, False: 20.0}
_MOST_STEPS = 60
_MOST_CENTRES = 12
MOST_STOCHASTIC_SHARE = 0.9
"""Nearer to interpolation, the probes' noise swamps n − edf and multigrid is slow."""


class Curve(NamedTuple):
    """GCV and edf at each λ."""

    lam: Floats
    gcv: Floats
    edf: Floats


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best λ with its edf, the curve around it, and the fit that the spectrum came from."""

    lam: float
    edf: float
    curve: Curve
    centre: State


def typical_weights(problem: Problem) -> Floats:
    """The working weights of a flat fit. Collective."""
    if problem.is_linear:
        return problem.weights
    family, rows = problem.family, problem.rows
    mean = rows.sum(problem.weights * family.start(problem.y, problem.weights)) / rows.sum(problem.weights)
    return problem.weights * family.information(np.array([family.predictor(mean)]))


def most_modes(problem: Problem) -> int:
    """The most degrees of freedom that the field can have in space."""
    return min(problem.rows.count, problem.smoother.spatial_size())


def lam_limits(problem: Problem, theta: Floats) -> tuple[float, float]:
    """From a λ that all but interpolates to one that leaves only the unpenalised directions. Collective."""
    lam_for, weights = problem.smoother.lam_for, typical_weights(problem)
    return 1e-5 * lam_for(weights, theta, most_modes(problem)), 1e4 * lam_for(weights, theta, 1.0)


def first_lam(problem: Problem, theta: Floats) -> float:
    """A λ with the n^(d/(d+4)) degrees of freedom that suit a smooth field. Collective."""
    dimension = problem.smoother.dimension
    modes = min(4 * problem.rows.count ** (dimension / (dimension + 4)), most_modes(problem) / 3)
    return problem.smoother.lam_for(typical_weights(problem), theta, modes)


def best_lam(
    problem: Problem,
    criterion: str,
    theta: Floats,
    lam: float,
    limits: tuple[float, float],
    start: State | None,
) -> Optimum:
    """Minimise "gcv" or "reml" within `limits`, from `lam`. For a GLM it is the working model's. Collective."""
    exact, state = problem.is_exact, start
    lam = float(np.clip(lam, *limits))
    for attempt in range(_MOST_CENTRES):
        state = fit_at(problem, lam, theta, state)
        window = max(lam / _WINDOW[exact], limits[0]), min(lam * _WINDOW[exact], limits[1])
        # A working model changes with its centre, so late attempts settle for less.
        trust = _TRUST[exact] * 2 ** max(attempt - 4, 0)
        best, earlier = lam, None
        for step, spectrum in enumerate(islice(spectra(state, criterion), _MOST_STEPS)):
            allowed = window if exact else _short_of_interpolation(spectrum, window)
            previous, best = best, _argmin(getattr(spectrum, criterion), allowed, None if exact else lam)
            near, still = abs(np.log(best / lam)) <= np.log(trust), abs(np.log(best / previous)) < 3e-3
            if near and (exact or (earlier and still and _agree(spectrum, earlier, best))):
                return _optimum(spectrum, earlier, best, allowed, state)
            if not near and step >= 3:
                break
            earlier = spectrum
        # Solves get slower as λ falls, so go down in steps that cannot overshoot by much.
        lam = best if exact else float(np.clip(best, lam / (2 * trust), lam * 100))
    raise ConvergenceError(
        f"The search for λ did not settle; it was last at {lam:.3g}. Pass lam= a list or a number."
    )


def _short_of_interpolation(spectrum: Spectrum, window: tuple[float, float]) -> tuple[float, float]:
    """The part of the window where edf is at most `MOST_STOCHASTIC_SHARE` of n."""

    def excess(log_lam: float) -> float:
        return float(spectrum.edf(np.exp(log_lam))) - MOST_STOCHASTIC_SHARE * spectrum.count

    ends = np.log(window)
    if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
        return window
    return float(np.exp(brentq(excess, *ends))), window[1]


def _optimum(
    spectrum: Spectrum, earlier: Spectrum | None, lam: float, window: tuple[float, float], centre: State
) -> Optimum:
    """The curve reaches as far as the last two Lanczos steps agree."""
    around = np.unique(np.clip(lam * np.logspace(-3, 3, 49), *window))
    if earlier:
        around = around[_agree(spectrum, earlier, around, 1e-3) | (around == lam)]
    return Optimum(
        lam, float(spectrum.edf(lam)), Curve(around, spectrum.gcv(around), spectrum.edf(around)), centre
    )


def curve_over(problem: Problem, theta: Floats, lams: Floats, start: State | None = None) -> Curve:
    """GCV and edf at each of `lams`, from as few centres as reach them all. Collective."""
    gcv, edf, state = np.full(len(lams), np.nan), np.full(len(lams), np.nan), start
    while (left := np.flatnonzero(np.isnan(edf))).size:
        if not problem.is_linear:
            index = left[np.argmax(lams[left])]
            state = fit_at(problem, float(lams[index]), theta, state)
            edf[index] = degrees_of_freedom(state)
            gcv[index] = gcv_score(problem.rows.count, state.deviance, edf[index])
            continue
        reach = _TRUST[problem.is_exact]
        reached = left[lams[left] * reach**2 >= lams[left].max()]
        state = fit_at(problem, float(np.sqrt(lams[reached].min() * lams[reached].max())), theta, state)
        spectrum = _converged(state, lams[reached])
        gcv[reached], edf[reached] = spectrum.gcv(lams[reached]), spectrum.edf(lams[reached])
    return Curve(lams, gcv, edf)


def _converged(state: State, lams: Floats) -> Spectrum:
    earlier = None
    for spectrum in islice(spectra(state, "gcv"), _MOST_STEPS):
        if state.problem.is_exact or (earlier and _agree(spectrum, earlier, lams).all()):
            return spectrum
        earlier = spectrum
    raise ConvergenceError(
        f"The estimate of edf did not settle around λ = {state.lam:.3g}. Pass trace='exact'."
    )


def _agree(one: Spectrum, other: Spectrum, lams: Floats | float, tolerance: float = 2e-5) -> np.ndarray:
    gcv = np.isclose(one.gcv(lams), other.gcv(lams), rtol=tolerance, atol=0.0)
    return gcv & np.isclose(one.edf(lams), other.edf(lams), rtol=30 * tolerance, atol=0.0)


def _argmin(function: Callable[[Floats], Floats], window: tuple[float, float], near: float | None) -> float:
    """The lowest point in the window; if `near` is given, that of the valley which holds it."""
    grid = np.geomspace(*window, 2 + int(8 * np.log10(window[1] / window[0])))
    values = function(grid)
    index = int(np.argmin(values if near is None else np.abs(np.log(grid / near))))
    for side in (1, -1):
        while 0 <= index + side < len(grid) and values[index + side] < values[index]:
            index += side
    if index in (0, len(grid) - 1):
        return window[index > 0]
    bracket = np.log(grid[[index - 1, index + 1]] / grid[index])
    found = minimize_scalar(
        lambda x: function(grid[index] * np.exp(x)), bounds=bracket, options={"xatol": 1e-8}
    )
    return float(grid[index] * np.exp(found.x))

"""Choosing λ at a fixed θ, by moving along the spectrum of the hat matrix. All of it is collective."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Theta
from pdereg.stats.fits import fit_at, rough_fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.limits import first_lam, lam_limits
from pdereg.stats.search.objectives import optimum
from pdereg.stats.search.reml import unreachable_misfit
from pdereg.stats.search.request import Choice, Curve, Request
from pdereg.stats.traces.probes import ProbeTraces
from pdereg.stats.traces.spectrum import Spectrum, Window

_MOST_STEPS = 60
_MOST_CENTRES = 12
_ROUGH_STEPS = 4


def choose_lam(problem: Problem, request: Request, theta: Theta, start: State | None = None) -> Choice:
    """The fit at the best λ that the request allows."""
    if request.given_lam is not None:
        return Choice(fit_at(problem, request.given_lam, theta, start))
    if request.lams is not None:
        curve = curve_over(problem, theta, request.lams, start)
        best = int(np.argmin(curve.gcv))
        return Choice(fit_at(problem, float(curve.lam[best]), theta, start), float(curve.edf[best]), curve)
    limits = lam_limits(problem, theta)
    earlier = start or request.start
    lam = earlier.lam if earlier else first_lam(problem, theta)
    if problem.is_linear:
        centre = rough_fit_at(problem, float(np.clip(lam, *limits)), theta, start)
        if (
            problem.traces.probe_count
            and request.criterion == "reml"
            and problem.smoother.solver.has_determinant
        ):
            return optimum(centre, request, [], limits)  # exact, whatever the seed
        return _along_spectrum(centre, request.criterion, limits)
    if start is not None or not problem.family.has_residuals:
        return optimum(fit_at(problem, lam, theta, start), request, [], limits)
    # The working model shows the right decade. Its far end is no guide, as the weights change on the way.
    near = _around(lam, 100, limits)
    centre = fit_at(problem, float(np.clip(lam, *near)), theta)
    return optimum(_along_spectrum(centre, request.criterion, near).state, request, [], limits)


def roughly_best_lam(state: State, criterion: str = "reml") -> State:
    """The fit at about the λ that "reml" or "auto" would take, from a few solves at that of `state`."""
    problem = state.problem
    if not problem.family.has_residuals:
        return state
    traces = ProbeTraces(4 if problem.smoother.solver.factorised else 1, problem.seed)
    penalty = state.penalty - unreachable_misfit(state, [])[0]
    spectra = traces.spectra(state.regression, state.pearson[:, None], penalty, problem.unpenalised)
    spectrum = next(islice(spectra, _ROUGH_STEPS - 1, None))
    window = spectrum.usable(_around(state.lam, traces.reach, lam_limits(problem, state.theta)))
    if not window[0] < state.lam < window[1]:
        return state
    lam = spectrum.lowest(criterion, window)
    return state if 1 / 2 < lam / state.lam < 2 else fit_at(problem, lam, state.theta, state)


def curve_over(problem: Problem, theta: Theta, lams: Floats, start: State | None = None) -> Curve:
    """GCV and edf at each of `lams`, from as few centres as reach them all."""
    gcv = np.full(len(lams), np.nan)
    edf = np.full(len(lams), np.nan)
    state = start
    while (left := np.flatnonzero(np.isnan(edf))).size:
        if problem.is_linear:
            reached = left[lams[left] * problem.traces.trust**2 >= lams[left].max()]
            state = rough_fit_at(
                problem, float(np.sqrt(lams[reached].min() * lams[reached].max())), theta, state
            )
            spectrum = _settled_spectrum(state, lams[reached])
            gcv[reached] = spectrum.gcv(lams[reached])
            edf[reached] = spectrum.edf(lams[reached])
        else:
            largest = left[np.argmax(lams[left])]
            state = fit_at(problem, float(lams[largest]), theta, state)
            edf[largest] = state.edf
            gcv[largest] = problem.risk(state.deviance, state.edf)
    return Curve(lams, gcv, edf)


def _along_spectrum(centre: State, criterion: str, limits: Window) -> Choice:
    """Minimise "gcv", "reml" or "auto" within `limits`, from `centre`. For a GLM it is the working model's."""
    problem = centre.problem
    traces = problem.traces
    record = problem.journal.step("spectrum", [centre.lam])
    if record.reached:
        centre = rough_fit_at(problem, record.reached, centre.theta, centre)
    for attempt in range(_MOST_CENTRES):
        window = _around(centre.lam, traces.reach, limits)
        # A working model changes with its centre, so late attempts settle for less.
        trust = traces.trust * 2 ** max(attempt - 4, 0)
        for step, spectrum in enumerate(spectra_at(centre, criterion)):
            usable = spectrum.usable(window)
            best = spectrum.lowest(criterion, usable)
            is_near = abs(np.log(best / centre.lam)) <= np.log(trust)
            if is_near and spectrum.confirms(best, criterion, usable):
                state = fit_at(problem, best, centre.theta, centre)
                return Choice(state, float(spectrum.edf(best)), _curve_around(spectrum, best, usable))
            if not is_near and step >= 2:
                break
        centre = rough_fit_at(problem, traces.next_centre(centre.lam, best, trust), centre.theta, centre)
        record.keep(centre.lam)
    raise ConvergenceError(
        f"The search for λ did not settle; it was last at {centre.lam:.3g}. Pass lam= a list or a number."
    )


def _around(lam: float, factor: float, limits: Window) -> Window:
    return max(lam / factor, limits[0]), min(lam * factor, limits[1])


def spectra_at(state: State, criterion: str) -> Iterator[Spectrum]:
    problem = state.problem
    penalty = state.penalty
    if criterion != "gcv":
        penalty -= unreachable_misfit(state, [])[0]
    spectra = problem.traces.spectra(state.regression, state.pearson[:, None], penalty, problem.unpenalised)
    return islice(spectra, _MOST_STEPS)


def _curve_around(spectrum: Spectrum, lam: float, window: Window) -> Curve:
    """It reaches as far as the spectrum has settled."""
    lams = np.unique(np.clip(lam * np.logspace(-3, 3, 49), *window))
    lams = lams[spectrum.is_settled(lams, 1e-3) | (lams == lam)]
    return Curve(lams, spectrum.gcv(lams), spectrum.edf(lams))


def _settled_spectrum(state: State, lams: Floats) -> Spectrum:
    for spectrum in spectra_at(state, "gcv"):
        if spectrum.is_settled(lams).all():
            return spectrum
    raise ConvergenceError(
        f"The estimate of edf did not settle around λ = {state.lam:.3g}. Pass trace='exact'."
    )

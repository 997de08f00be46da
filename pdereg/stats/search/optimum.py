"""Which optimiser a criterion gets."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Theta, Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criteria import criterion_called
from pdereg.stats.search.descent import descend
from pdereg.stats.search.likelihood import likelihood_gap
from pdereg.stats.search.limits import first_lam, most_modes, typical_weights
from pdereg.stats.search.newton import newton
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.traces.spectrum import Window

_NEARLY_FLAT = 10.0  # times the λ that suits a smooth field
_ROUGH_SHARES = (0.1, 0.3)  # of the most degrees of freedom


def takes_newton(problem: Problem, request: Request) -> bool:
    return request.criterion == "reml" and problem.smoother.has_prior


def optimum(start: State, request: Request, tunables: Sequence[Tunable], limits: Window) -> Choice:
    """Minimise the request's criterion over the `tunables` and over λ within `limits`. Collective."""
    if takes_newton(start.problem, request):
        try:
            best = newton(start, request, tunables, limits)
            rough = _rougher_valley(best.state, start.theta, limits)
            return best if rough is None else newton(rough, request, tunables, limits)
        except ConvergenceError:
            pass  # the PDE alone is singular at the start, which the hat matrix does not mind
    return descend(start, criterion_called(request.criterion), tunables, limits)


def _rougher_valley(found: State, theta: Theta, limits: Window) -> State | None:
    """A rough fit that is more likely than the nearly flat one that was `found`, or None.

    A field of short waves alone looks like noise to every smooth fit, so that REML has a valley at each end.
    """
    problem = found.problem
    smoother = problem.smoother
    if limits[0] == limits[1] or len(smoother.terms) > 1 or not smoother.has_determinant:
        return None
    if found.lam < _NEARLY_FLAT * first_lam(problem, found.theta):
        return None
    for share in _ROUGH_SHARES:
        lam = smoother.lam_for(typical_weights(problem), theta, share * most_modes(problem))
        with suppress(ConvergenceError):
            rough = fit_at(problem, float(np.clip(lam, *limits)), theta)
            if likelihood_gap(rough, found) > 1:
                return rough
    return None

"""The negative binomial's α, found together with λ. All of it is collective."""

from collections.abc import Callable

import numpy as np

from pdereg.stats.dispersion import variance_change, with_best_alpha
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.search.limits import first_lam
from pdereg.stats.search.request import Choice, Request

type Search = Callable[[Problem, Request], Choice]
"""Chooses λ and θ at the problem's own α."""


def search_with_alpha(problem: Problem, request: Request, search: Search) -> Choice:
    """Alternate between the search and the negative binomial's α, until α stays."""
    theta = request.first_theta(problem.smoother.tunables)
    lam = first_lam(problem, theta) if request.lams is None else float(np.median(request.lams))
    state = with_best_alpha(fit_at(problem, lam, theta))
    for _ in range(8):
        choice = search(state.problem, request)
        state = with_best_alpha(choice.state)
        settled = variance_change(choice.state, state.problem.family.alpha) < 0.01
        if settled:
            break
    return Choice(state, curve=choice.curve, converged=choice.converged and settled, path=choice.path)

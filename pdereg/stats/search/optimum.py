"""Which optimiser a criterion gets."""

from collections.abc import Sequence

from pdereg.base.errors import ConvergenceError
from pdereg.smoother import Tunable
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criteria import criterion_called
from pdereg.stats.search.descent import descend
from pdereg.stats.search.newton import newton
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.traces.spectrum import Window


def takes_newton(problem: Problem, request: Request) -> bool:
    return request.criterion == "reml" and problem.smoother.has_prior


def optimum(start: State, request: Request, tunables: Sequence[Tunable], limits: Window) -> Choice:
    """Minimise the request's criterion over the `tunables` and over λ within `limits`. Collective."""
    if takes_newton(start.problem, request):
        try:
            return newton(start, request, tunables, limits)
        except ConvergenceError:
            pass  # the PDE alone is singular at the start, which the hat matrix does not mind
    return descend(start, criterion_called(request.criterion), tunables, limits)

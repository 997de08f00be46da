"""The fit at a given λ and θ."""

from pdereg.smoother import TOLERANCE, Setting, Theta
from pdereg.stats.alpha_coordinate import at_alpha_of
from pdereg.stats.pirls import pirls
from pdereg.stats.problem import Problem, State, least_squares


def fit_at(
    problem: Problem, lam: float, theta: Theta, start: State | None = None, tolerance: float = TOLERANCE
) -> State:
    """Minimise deviance + λ·penalty, starting from an earlier fit if one is given. Collective.

    A linear fit that is only a step on the way may have a rougher `tolerance`.
    """
    if problem.is_linear:
        setting = Setting(problem.weights, lam, theta)
        return least_squares(problem, setting, problem.y - problem.offset, start, tolerance)
    return pirls(at_alpha_of(problem, theta), lam, theta, start)

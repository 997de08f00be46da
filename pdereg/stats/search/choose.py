"""The way into the search: from a problem and a request to the chosen fit. All of it is collective."""

from dataclasses import replace

import numpy as np

from pdereg.base import progress
from pdereg.stats.dispersion import with_best_alpha
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.search.alpha import search_with_alpha
from pdereg.stats.search.cascade import Cascade
from pdereg.stats.search.doubts import warn_of_doubts
from pdereg.stats.search.joint import choose_jointly
from pdereg.stats.search.limits import lam_limits
from pdereg.stats.search.request import Choice, Request


def choose(problem: Problem, request: Request) -> Choice:
    """Choose λ, what the request leaves open of θ, and the family's α, and warn of what is doubtful."""
    if _is_explained_exactly(problem):
        theta = request.first_theta(problem.smoother.tunables)
        lam = lam_limits(problem, theta)[1] if request.lams is None else request.lams.max()
        return Choice(with_best_alpha(fit_at(problem, lam, theta)))
    choice = (
        search_with_alpha(problem, request, _search)
        if problem.family.has_alpha
        else _search(problem, request)
    )
    warn_of_doubts(choice, request)
    return choice


def _search(problem: Problem, request: Request) -> Choice:
    progress.stage("Choosing λ" if request.given_lam is None else "Fitting")
    parts = request.by_theta(problem.smoother.tunables)
    if len(parts) > 1:
        best = min((_search(problem, part) for part in parts), key=lambda choice: choice.gcv)
        return replace(best, curve=None)
    theta = request.first_theta(problem.smoother.tunables)
    tunables = request.left_open(problem.smoother.tunables)
    if request.criterion == "reml" or all(tunable.role == "weight" for tunable in tunables):
        return choose_jointly(problem, request, theta, tunables)
    return Cascade(problem, request, tunables).run(theta)


def _is_explained_exactly(problem: Problem) -> bool:
    """Whether the unpenalised directions alone reproduce the data (constant z): then no λ is better."""
    rows = problem.rows
    with np.errstate(all="ignore"):
        target = (problem.family.predictor(problem.y) - problem.offset)[:, None]
    if problem.smoother.forced or rows.sum(~np.isfinite(target[:, 0])):
        return False
    directions = np.hstack([problem.smoother.free, problem.design.centred])
    gram = rows.dot(directions, directions)
    rest = target
    for _ in range(2):
        rest = rest - directions @ np.linalg.solve(gram, rows.dot(directions, rest))
    return bool(rows.norms(rest)[0] <= 1e-14 * rows.norms(target)[0])

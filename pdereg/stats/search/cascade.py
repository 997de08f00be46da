"""Parameter cascading: Algorithm 1 of Tomasetto et al. (2024), on a grid that has no units."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdereg.base import progress
from pdereg.smoother import Theta, Tunable, starting_theta
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criteria import log_deviance
from pdereg.stats.search.joint import by_gcv
from pdereg.stats.search.lam import choose_lam
from pdereg.stats.search.limits import most_modes, typical_weights
from pdereg.stats.search.objectives import least_loss
from pdereg.stats.search.request import Candidate, Choice, Request
from pdereg.stats.search.space import Stiffening, reversed_in

MOST_ROUNDS = 25
_LEVELS = 7
_FAR_BEHIND = 10.0  # in (n/2)·log GCV, which is scaled as a log-likelihood
_SETTLED = 0.01  # in θ: one per cent of a ratio, or a hundredth of a radian


class Cascade:
    """Estimates the unknowns one after another, and then refines them in turn. Collective.

    A shape minimises the deviance at each smoothing level, and GCV chooses among those candidates. A size
    minimises GCV itself, together with λ.
    """

    def __init__(self, problem: Problem, request: Request, tunables: Sequence[Tunable]) -> None:
        self._problem = problem
        self._request = request
        self._weights = [tunable for tunable in tunables if tunable.role == "weight"]
        self._unknowns = [tunable for tunable in tunables if tunable.role != "weight"]
        self._positions: dict[str, float] = {}
        self._path: list[Candidate] = []

    def run(self, theta: Theta) -> Choice:
        start = None
        if self._weights:
            start = by_gcv(self._problem, self._request, theta, self._weights).state
            theta = start.theta
        for unknown in self._unknowns:
            progress.stage(f"Estimating {unknown.name}")
            if unknown.role == "shape":
                best = self._explore(unknown, theta, start)
            else:
                sized = by_gcv(self._problem, self._request, theta, [unknown, *self._weights])
                best = self._note(unknown, np.nan, sized)
            start = best.state
            theta = start.theta
        if len(self._unknowns) > 1:
            progress.stage("Refining the PDE")
            best = self._refine(best)
        if self._weights:
            final = by_gcv(self._problem, self._request, best.state.theta, self._weights, best.state)
            best = replace(final, converged=final.converged and best.converged)
        return replace(best, path=self._path)

    def _explore(self, shape: Tunable, theta: Theta, start: State | None) -> Choice:
        """The best candidate along the rising levels, each started from the one before."""
        candidates: dict[float, Choice] = {}

        def attempt(position: float, near: State | None) -> State:
            candidates[position] = self._candidate(shape, position, near.theta if near else theta, near)
            return candidates[position].state

        def best_position() -> float:
            return min(candidates, key=lambda position: candidates[position].gcv)

        given = self._request.levels
        # In a large problem each candidate costs many solves, and GCV along the levels is a smooth valley.
        is_frugal = given is None and self._problem.traces.probe_count > 0
        scores: list[float] = []
        for position in range(_LEVELS if given is None else len(given)):
            start = attempt(position, start)
            scores.append(self._problem.rows.count / 2 * np.log(candidates[position].gcv))
            if is_frugal and _has_left_the_valley(scores):
                break
        chosen = best_position()
        if given is None:  # the default grid is coarse
            sides = [int(chosen) + side for side in (-1, 1) if int(chosen) + side in candidates]
            for neighbour in [min(sides, key=scores.__getitem__)] if is_frugal else sides:
                attempt((chosen + neighbour) / 2, candidates[chosen].state)
        chosen = best_position()
        self._positions[shape.name] = chosen
        best = candidates[chosen]
        if shape.is_vector:
            turned = self._candidate(shape, chosen, reversed_in(best.state.theta, shape), best.state)
            return min(best, turned, key=lambda choice: choice.gcv)
        return best

    def _candidate(self, shape: Tunable, position: float, theta: Theta, near: State | None) -> Choice:
        """Minimise the deviance over a shape at one position on the grid, and then choose λ for the result."""
        level, stiffening = self._level(position, theta)
        reach = np.linalg.norm(theta[shape.name] / shape.upper)
        if reach > 0.9:  # at its bound a shape has no slope to come back by
            theta = theta | {shape.name: theta[shape.name] * (0.9 / reach)}
        start = fit_at(self._problem, level / stiffening(theta), theta, near)
        shaped = least_loss(start, log_deviance, [shape], (start.lam, start.lam), stiffening)
        choice = choose_lam(self._problem, self._request, shaped.state.theta, near)
        choice = replace(choice, converged=choice.converged and shaped.converged)
        return self._note(shape, shaped.state.lam, choice)

    def _level(self, position: float, theta: Theta) -> tuple[float, Stiffening]:
        """The λ at a position on the grid, and what it is divided by as θ moves.

        A given grid holds λ, as in the papers. The default holds the degrees of freedom, from ample to two. It
        starts smoother than a small sample's own fit, since a shape shows only where the penalty matters.
        """
        if self._request.levels is not None:
            return float(np.sort(self._request.levels)[int(position)]), lambda theta: 1.0
        problem = self._problem
        dimension = problem.smoother.scales.dimension
        most = max(min(most_modes(problem) / 5, 16 * problem.rows.count ** (dimension / (dimension + 4))), 4)
        modes = most * (2 / most) ** (position / (_LEVELS - 1))
        stiffeners = [unknown for unknown in self._unknowns if unknown.stiffening]

        def stiffening(theta: Theta) -> float:
            return math.prod(one.stiffening(theta[one.name], modes) for one in stiffeners if one.stiffening)

        plain = theta | starting_theta(stiffeners)
        return problem.smoother.scales.lam_for(typical_weights(problem), plain, modes), stiffening

    def _refine(self, best: Choice) -> Choice:
        """Move each unknown again, given the others, and keep the moves that lower GCV.

        The terms minimise the deviance at different levels, so without that guard they can drift for ever.
        """
        for _ in range(MOST_ROUNDS):
            before = best.state.theta
            for unknown in self._unknowns:
                theta = best.state.theta
                if unknown.role == "size":
                    sized = by_gcv(self._problem, self._request, theta, [unknown], best.state)
                    moved = self._note(unknown, np.nan, sized)
                else:
                    moved = self._candidate(unknown, self._positions[unknown.name], theta, best.state)
                best = min(best, moved, key=lambda choice: choice.gcv)
            if all(np.abs(best.state.theta[name] - before[name]).max() < _SETTLED for name in before):
                return best
        return replace(best, converged=False)

    def _note(self, unknown: Tunable, level: float, choice: Choice) -> Choice:
        parameters = self._problem.smoother.prior.parameters(choice.state.theta)
        self._path.append(Candidate(unknown.name, float(level), parameters, choice.gcv))
        return choice


def _has_left_the_valley(scores: list[float]) -> bool:
    """Whether they have risen twice running, to far above their least."""
    return len(scores) > 2 and scores[-3] < scores[-2] < scores[-1] > min(scores) + _FAR_BEHIND

"""Parameter cascading: Algorithm 1 of Tomasetto et al. (2024), on a grid that has no units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.smoother import Block
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.descent import descend
from pdereg.stats.search.joint import Request, Tuned, tune_jointly, tune_lam
from pdereg.stats.search.lam import most_modes, typical_weights

MOST_ROUNDS = 25
_LEVELS = 7
_SETTLED = 0.01  # in θ: one per cent of a ratio, or a hundredth of a radian


@dataclass(frozen=True, eq=False)
class Step:
    """One candidate: the term that was moved, the λ at which it was (NaN if by GCV), θ, and its best GCV."""

    term: str
    level: float
    theta: Floats
    gcv: float


class Cascade:
    """Estimates the unknowns one after another, and then refines them in turn. Collective.

    A shape minimises the deviance at each smoothing level, and GCV chooses among those candidates. A size
    minimises GCV itself, together with λ.
    """

    def __init__(self, problem: Problem, request: Request, blocks: list[Block]) -> None:
        self._problem, self._request = problem, request
        self._timing = [block for block in blocks if block.kind == "time"]
        self._blocks = [block for block in blocks if block.kind != "time"]
        self._chosen: dict[str, float] = {}
        self.path: list[Step] = []

    def run(self, theta: Floats) -> Tuned:
        problem, request, start = self._problem, self._request, None
        if self._timing:
            start = tune_jointly(problem, request, theta, self._timing, None).state
            theta = start.theta
        for block in self._blocks:
            progress.stage(f"Estimating {block.name}")
            if block.kind == "shape":
                best = self._explore(block, theta, start)
            else:
                best = self._note(
                    block, np.nan, tune_jointly(problem, request, theta, [block, *self._timing], None)
                )
            start, theta = best.state, best.state.theta
        if len(self._blocks) > 1:
            progress.stage("Refining the PDE")
            best = self._refine(best)
        if self._timing:
            final = tune_jointly(problem, request, best.state.theta, self._timing, best.state)
            return replace(final, converged=final.converged and best.converged)
        return best

    def _explore(self, block: Block, theta: Floats, start: State | None) -> Tuned:
        """The best candidate along the rising levels, each started from the one before."""
        candidates: dict[float, Tuned] = {}

        def attempt(position: float, near: State | None) -> State:
            candidates[position] = self._candidate(block, position, near.theta if near else theta, near)
            return candidates[position].state

        given = self._request.levels
        for position in range(_LEVELS if given is None else len(given)):
            start = attempt(position, start)
        chosen = min(candidates, key=lambda position: candidates[position].gcv)
        for between in (chosen - 0.5, chosen + 0.5):  # the default grid is coarse
            if given is None and 0 < between < _LEVELS - 1:
                attempt(between, candidates[chosen].state)
        self._chosen[block.name] = chosen = min(candidates, key=lambda position: candidates[position].gcv)
        best = candidates[chosen]
        if block.has_sense:
            turned = self._candidate(block, chosen, block.reverse(best.state.theta), best.state)
            return min(best, turned, key=lambda tuned: tuned.gcv)
        return best

    def _candidate(self, block: Block, position: float, theta: Floats, near: State | None) -> Tuned:
        """Minimise the deviance over a shape at one position on the grid, and then choose λ for the result."""
        problem = self._problem
        level, stiffening = self._level(position, theta)
        if (reach := np.linalg.norm(theta[block.indices] / block.upper)) > 0.9:
            theta = theta.copy()
            theta[block.indices] *= 0.9 / reach  # at its bound a shape has no slope to come back by
        start = fit_at(problem, level / stiffening(theta), theta, near)
        minimum = descend(start, "deviance", [block], (start.lam, start.lam), stiffening)
        tuned = tune_lam(problem, self._request, minimum.state.theta, near)
        return self._note(
            block, minimum.state.lam, replace(tuned, converged=tuned.converged and minimum.converged)
        )

    def _level(self, position: float, theta: Floats) -> tuple[float, Callable[[Floats], float]]:
        """The λ at a position on the grid, and what it is divided by as θ moves.

        A given grid holds λ, as in the papers. The default holds the degrees of freedom, from ample to two. It
        starts smoother than a small sample's own fit, since a shape shows only where the penalty matters.
        """
        if self._request.levels is not None:
            return float(np.sort(self._request.levels)[int(position)]), lambda theta: 1.0
        problem, dimension = self._problem, self._problem.smoother.dimension
        most = max(min(most_modes(problem) / 5, 16 * problem.rows.count ** (dimension / (dimension + 4))), 4)
        modes, plain = most * (2 / most) ** (position / (_LEVELS - 1)), theta.copy()
        stiffening = [(block, block.stiffening) for block in self._blocks if block.stiffening]
        for block, _ in stiffening:
            plain[block.indices] = block.start
        level = problem.smoother.lam_for(typical_weights(problem), plain, modes)
        return level, lambda theta: math.prod(
            factor(theta[block.indices], modes) for block, factor in stiffening
        )

    def _refine(self, best: Tuned) -> Tuned:
        """Move each unknown again, given the others, and keep the moves that lower GCV.

        The terms minimise the deviance at different levels, so without that guard they can drift for ever.
        """
        problem, request = self._problem, self._request
        for _ in range(MOST_ROUNDS):
            before = best.state.theta
            for block in self._blocks:
                theta = best.state.theta
                if block.kind == "size":
                    moved = self._note(
                        block, np.nan, tune_jointly(problem, request, theta, [block], best.state)
                    )
                else:
                    moved = self._candidate(block, self._chosen[block.name], theta, best.state)
                best = min(best, moved, key=lambda tuned: tuned.gcv)
            if np.abs(best.state.theta - before).max() < _SETTLED:
                return best
        return replace(best, converged=False)

    def _note(self, block: Block, level: float, tuned: Tuned) -> Tuned:
        tuned = tuned.with_edf()
        self.path.append(Step(block.name, float(level), tuned.state.theta, tuned.gcv))
        return tuned

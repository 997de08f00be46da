"""Parameter cascading: Algorithm 1 of Tomasetto et al. (2024), on a grid that has no units."""

from dataclasses import dataclass, replace

import numpy as np

from pdereg import progress
from pdereg.arrays import Floats
from pdereg.smoother import Block
from pdereg.stats.descent import descend
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.smoothing import most_modes, typical_weights
from pdereg.stats.tuning import Request, Tuned, tune_jointly, tune_lam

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
        self._chosen: dict[str, int | None] = {}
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

    def _levels(self, theta: Floats) -> Floats:
        """Rising λ: from a third of the possible degrees of freedom, down to a handful."""
        if self._request.levels is not None:
            return np.sort(self._request.levels)
        problem = self._problem
        most = min(
            most_modes(problem) / 3, 16 * problem.rows.count ** (1 - 4 / (problem.smoother.dimension + 4))
        )
        weights = typical_weights(problem)
        return np.array(
            [problem.smoother.lam_for(weights, theta, m) for m in np.geomspace(max(most, 4), 2, _LEVELS)]
        )

    def _explore(self, block: Block, theta: Floats, start: State | None) -> Tuned:
        """The best candidate along the levels, each started from the one before."""
        best = self._note(block, np.nan, tune_lam(self._problem, self._request, theta, start))
        self._chosen[block.name], state = None, best.state
        for index, level in enumerate(self._levels(theta)):
            minimum = descend(
                fit_at(self._problem, level, state.theta, state), "deviance", [block], (level, level)
            )
            state = minimum.state
            candidate = self._note(
                block, level, tune_lam(self._problem, self._request, state.theta, best.state)
            )
            if candidate.gcv < best.gcv:
                best, self._chosen[block.name] = replace(candidate, converged=minimum.converged), index
        return best

    def _refine(self, start: Tuned) -> Tuned:
        problem, request, theta, tuned = self._problem, self._request, start.state.theta, start
        for _ in range(MOST_ROUNDS):
            before = theta
            for block in self._blocks:
                if block.kind == "size":
                    tuned = tune_jointly(problem, request, theta, [block], tuned.state)
                    theta = tuned.state.theta
                elif (index := self._chosen[block.name]) is not None:
                    level = self._levels(theta)[index]
                    theta = descend(
                        fit_at(problem, level, theta), "deviance", [block], (level, level)
                    ).state.theta
            if settled := np.abs(theta - before).max() < _SETTLED:
                break
        refined = tune_lam(problem, request, theta, tuned.state).with_edf()
        self.path.append(Step("refinement", np.nan, theta, refined.gcv))
        return replace(refined, converged=bool(settled))

    def _note(self, block: Block, level: float, tuned: Tuned) -> Tuned:
        tuned = tuned.with_edf()
        self.path.append(Step(block.name, float(level), tuned.state.theta, tuned.gcv))
        return tuned

"""The best λ, together with any unknowns that are chosen by the same criterion."""

from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Block
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.criteria import degrees_of_freedom
from pdereg.stats.search.descent import descend
from pdereg.stats.search.lam import Curve, best_lam, curve_over, first_lam, lam_limits
from pdereg.stats.traces.spectrum import gcv_score

_SCAN = np.linspace(0.1, 0.9, 7)  # of the way between a scalar's bounds


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked of λ.

    Attributes:
        criterion: "gcv" or "reml".
        lams: The values to choose from, or None for a free search.
        time_thetas: With time and `lams`, the last entry of θ that goes with each.
        levels: The cascade's grid of λ, or None for the default.
        time_lams: With time and `lams`, the λ_T that goes with each.
    """

    criterion: str = "gcv"
    lams: Floats | None = None
    time_thetas: Floats | None = None
    levels: Floats | None = None
    time_lams: Floats | None = None


@dataclass(frozen=True, eq=False)
class Tuned:
    """A fit, with its edf and GCV curve where the search found them on its way."""

    state: State
    known_edf: float = np.nan
    curve: Curve | None = None
    converged: bool = True

    def with_edf(self) -> "Tuned":
        return (
            self if np.isfinite(self.known_edf) else replace(self, known_edf=degrees_of_freedom(self.state))
        )

    @property
    def gcv(self) -> float:
        return float(gcv_score(self.state.problem.rows.count, self.state.deviance, self.known_edf))


def tune_lam(problem: Problem, request: Request, theta: Floats, start: State | None = None) -> Tuned:
    """The fit at the best λ for a fixed θ. Collective."""
    if request.lams is not None:
        if len(request.lams) == 1:
            return Tuned(fit_at(problem, float(request.lams[0]), theta, start))
        curve = curve_over(problem, theta, request.lams, start)
        best = int(np.argmin(curve.gcv))
        return Tuned(fit_at(problem, float(curve.lam[best]), theta, start), float(curve.edf[best]), curve)
    limits, lam = lam_limits(problem, theta), start.lam if start else first_lam(problem, theta)
    if problem.is_linear:
        found = best_lam(problem, request.criterion, theta, lam, limits, start)
        return Tuned(fit_at(problem, found.lam, theta, found.centre), found.edf, found.curve)
    if start is None:
        # The working model shows the right decade. Its far end is no guide, as the weights change on the way.
        near = max(lam / 100, limits[0]), min(lam * 100, limits[1])
        found = best_lam(problem, request.criterion, theta, lam, near, None)
        lam, start = found.lam, found.centre
    minimum = descend(fit_at(problem, lam, theta, start), request.criterion, [], limits)
    return Tuned(minimum.state, minimum.edf, None, minimum.converged)


def tune_jointly(
    problem: Problem, request: Request, theta: Floats, blocks: list[Block], start: State | None
) -> Tuned:
    """The fit at the best λ and `blocks` of θ. Without a `start`, scalars are first scanned. Collective."""
    if not blocks:
        return tune_lam(problem, request, theta, start)
    cheap = problem.is_exact and problem.is_linear
    if start is None and not cheap and request.lams is None:
        start = fit_at(problem, first_lam(problem, theta), theta)
    elif start is None:
        start = tune_lam(problem, request, theta).state
        for block in blocks if cheap and request.criterion == "gcv" else []:
            start = _scan(request, start, block)
    elif not np.array_equal(start.theta, theta):
        start = fit_at(problem, start.lam, theta, start)

    if request.lams is None:
        lower, upper = lam_limits(problem, start.theta)
        limits = lower / 1e6, upper * 1e6  # the operator's size moves with θ
    else:
        limits = float(request.lams.min()), float(request.lams.max())
    minimum = descend(start, request.criterion, blocks, limits)
    for block in blocks:
        if block.has_sense:
            turned = fit_at(problem, minimum.state.lam, block.reverse(minimum.state.theta))
            other = descend(turned, request.criterion, blocks, limits)
            minimum = min(minimum, other, key=lambda found: found.value)
    state = minimum.state
    # The spectrum looks at all λ at once, and has none of the large-problem REML's quadrature error.
    if request.lams is not None or cheap or (problem.is_linear and request.criterion == "reml"):
        return replace(tune_lam(problem, request, state.theta, state), converged=minimum.converged)
    return Tuned(state, minimum.edf, None, minimum.converged)


def _scan(request: Request, start: State, block: Block) -> State:
    """The best of a few values of a scalar: GCV is often flat in it, or has several valleys."""
    trials = []
    for value in [
        start.theta[block.indices],
        *(block.lower + share * (block.upper - block.lower) for share in _SCAN),
    ]:
        theta = start.theta.copy()
        theta[block.indices] = value
        trials.append(tune_lam(start.problem, request, theta).with_edf())
    return min(trials, key=lambda trial: trial.gcv).state

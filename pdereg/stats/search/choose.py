"""From a problem and a request to the final fit, with a warning for whatever is doubtful in it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError, warn
from pdereg.smoother import Block
from pdereg.stats.families import NegativeBinomial
from pdereg.stats.pirls import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.cascade import Cascade, Step
from pdereg.stats.search.criteria import degrees_of_freedom
from pdereg.stats.search.joint import Request, Tuned, tune_jointly
from pdereg.stats.search.lam import MOST_STOCHASTIC_SHARE, first_lam, lam_limits

_ALPHA_LIMITS = (1e-8, 1e4)
_END_MEANS = {
    "lower": "the fit all but interpolates",
    "upper": "the data show nothing beyond what the PDE leaves free",
}
_CROWDED = 0.7  # edf/n above which a chosen λ is suspect


def select(
    problem: Problem, request: Request, theta: Floats, blocks: list[Block]
) -> tuple[Tuned, list[Step]]:
    """Choose λ, the `blocks` of θ and the family's dispersion; also returns the cascade's path. Collective."""
    searched = request.lams is None or len(request.lams) > 1 or bool(blocks)
    if searched and (flat := _explains_everything(problem, request, theta)):
        return Tuned(_settle_dispersion(flat) if isinstance(problem.family, NegativeBinomial) else flat), []
    if not isinstance(problem.family, NegativeBinomial):
        tuned, path = _search(problem, request, theta, blocks)
    else:
        tuned, path = _search_with_dispersion(problem, request, theta, blocks, searched)
    if searched:
        tuned = tuned.with_edf()
    _warn_of_doubts(tuned, request, blocks)
    return tuned, path


def _search(
    problem: Problem, request: Request, theta: Floats, blocks: list[Block]
) -> tuple[Tuned, list[Step]]:
    progress.stage("Fitting" if request.lams is not None and len(request.lams) == 1 else "Choosing λ")
    if request.time_thetas is not None and request.lams is not None and len(set(request.time_thetas)) > 1:
        found = []
        for value in np.unique(request.time_thetas):
            one = replace(request, lams=request.lams[request.time_thetas == value], time_thetas=None)
            tuned, path = _search(problem, one, np.append(theta[:-1], value), blocks)
            found.append((replace(tuned.with_edf(), curve=None), path))
        return min(found, key=lambda pair: pair[0].gcv)
    if request.criterion == "reml" or all(block.kind == "time" for block in blocks):
        return tune_jointly(problem, request, theta, blocks, None), []
    cascade = Cascade(problem, request, blocks)
    return cascade.run(theta), cascade.path


def _explains_everything(problem: Problem, request: Request, theta: Floats) -> State | None:
    """The fit, if the unpenalised directions alone reproduce the data (constant z): then no λ is better."""
    rows, family = problem.rows, problem.family
    with np.errstate(all="ignore"):
        target = family.predictor(problem.y) - problem.offset
    if problem.smoother.forced or rows.sum(~np.isfinite(target)):
        return None
    directions, rest = np.hstack([problem.smoother.free, problem.design.centred]), target[:, None]
    for _ in range(2):
        rest = rest - directions @ np.linalg.solve(
            rows.dot(directions, directions), rows.dot(directions, rest)
        )
    if rows.norms(rest)[0] > 1e-14 * rows.norms(target[:, None])[0]:
        return None
    return fit_at(
        problem, lam_limits(problem, theta)[1] if request.lams is None else request.lams.max(), theta
    )


def _search_with_dispersion(
    problem: Problem, request: Request, theta: Floats, blocks: list[Block], searched: bool
) -> tuple[Tuned, list[Step]]:
    """Alternate between the search and the negative binomial's α, until α stays."""
    lam = first_lam(problem, theta) if request.lams is None else float(np.median(request.lams))
    state = _settle_dispersion(fit_at(problem, lam, theta))
    if not searched:
        return Tuned(state), []
    for _ in range(8):
        tuned, path = _search(state.problem, request, theta, blocks)
        state = _settle_dispersion(tuned.state)
        if settled := _variance_change(tuned.state, state.problem.family.alpha) < 0.01:
            break
    return Tuned(state, curve=tuned.curve, converged=tuned.converged and settled), path


def _variance_change(state: State, alpha: float) -> float:
    """The mean relative change in the variances if α took this value."""
    family, rows = state.problem.family, state.problem.rows
    mean = family.mean(state.eta)
    return rows.sum(np.abs(np.log1p(alpha * mean) - np.log1p(family.alpha * mean))) / rows.count


def _settle_dispersion(state: State) -> State:
    for _ in range(50):
        alpha = _best_alpha(state)
        if _variance_change(state, alpha) < 1e-6:
            return state
        problem = replace(state.problem, family=replace(state.problem.family, alpha=alpha))
        state = fit_at(problem, state.lam, state.theta, state)
    raise ConvergenceError(f"The negative binomial's dispersion did not settle at λ = {state.lam:.3g}.")


def _best_alpha(state: State) -> float:
    """Maximise the likelihood, with Cox and Reid's adjustment for the degrees of freedom of the field."""
    problem, rows = state.problem, state.problem.rows
    leverage = (degrees_of_freedom(state) - problem.unpenalised) / rows.count
    mean = problem.family.mean(state.eta)

    def loss(log_alpha: float) -> float:
        family = NegativeBinomial("log", float(np.exp(log_alpha)))
        terms = problem.weights * family.log_likelihood(problem.y, state.eta)
        return -rows.sum(terms + leverage / 2 * np.log1p(family.alpha * mean))

    return float(np.exp(minimize_scalar(loss, bounds=np.log(_ALPHA_LIMITS), options={"xatol": 1e-7}).x))


def _warn_of_doubts(tuned: Tuned, request: Request, blocks: list[Block]) -> None:
    state, count = tuned.state, tuned.state.problem.rows.count
    if state.doubt:
        warn(state.doubt)
    bounded = [(block.name, side) for block in blocks if (side := _bound_reached(block, state.theta))]
    for name, side in bounded:
        warn(f"The estimate of {name} ran to its {side} bound, so the data or the mesh do not determine it.")
    for block in blocks:
        if block.kind == "size" and not _moves_the_fit(state, block):
            warn(f"The fit does not depend on {block.name}, so its estimate means nothing.")
    if request.time_lams is not None:
        chosen = (request.lams == state.lam) & (request.time_thetas == state.theta[-1])
        if side := _end_of(request.time_lams, request.time_lams[chosen][0]):
            warn(f"GCV is lowest at the {side} end of the list for λ_T: extend the list, or use lam='gcv'.")
    if not tuned.converged and not bounded:
        warn(
            "The search over λ and the unknowns stopped before it converged. The fit is the best that it found."
        )
    if side := _end_reached(tuned, request):
        advice = _END_MEANS[side] if request.lams is None else "extend the list, or use lam='gcv'"
        name = request.criterion.upper()
        warn(f"{name} is lowest at the {side} end of the range of λ ({state.lam:.3g}): {advice}.")
    if tuned.known_edf > _CROWDED * count and (request.lams is None or len(request.lams) > 1):
        small = request.criterion == "gcv" and state.problem.is_exact
        advice = " GCV undersmooths small samples: try lam='reml'." if small else ""
        warn(f"The fit has {tuned.known_edf:.1f} degrees of freedom for {count} rows.{advice}")


def _moves_the_fit(state: State, block: Block) -> bool:
    """A constant forcing does not, for one, when nothing can flow out."""
    problem, theta, rows = state.problem, state.theta.copy(), state.problem.rows
    theta[block.indices] += np.where(theta[block.indices] > (block.lower + block.upper) / 2, -0.5, 0.5)
    change = fit_at(problem, state.lam, theta, state).eta - state.eta
    return rows.sum(state.last.setting.weights * change**2) > 1e-13 * state.deviance


def _end_of(listed: Floats, chosen: float) -> str:
    if listed.min() == listed.max():
        return ""
    return "lower" if chosen == listed.min() else "upper" * bool(chosen == listed.max())


def _bound_reached(block: Block, theta: Floats) -> str:
    values, margin = theta[block.indices], 1e-3 * (block.upper - block.lower)
    if block.kind == "shape":
        values = np.linalg.norm(values, keepdims=True)
    return "lower" if any(values <= block.lower + margin) else "upper" * any(values >= block.upper - margin)


def _end_reached(tuned: Tuned, request: Request) -> str:
    state, problem, given = tuned.state, tuned.state.problem, request.lams
    if given is not None:
        return _end_of(given, state.lam)
    lower, upper = lam_limits(problem, state.theta)
    crowded = tuned.known_edf > 0.999 * MOST_STOCHASTIC_SHARE * problem.rows.count and not problem.is_exact
    if state.lam < 1.01 * lower or crowded:
        return "lower"
    # A descent stops on the plateau, short of the limit itself.
    return "upper" * bool(state.lam > 0.99 * upper or tuned.known_edf < problem.unpenalised + 0.05)

"""Each criterion as the optimiser gets it: how exact its slopes are, and when to stop. All of it is collective."""

from collections.abc import Sequence
from functools import partial

from pdereg.smoother import Tunable
from pdereg.stats.fits import finished_fit
from pdereg.stats.problem import State
from pdereg.stats.search.criteria import log_gcv
from pdereg.stats.search.gradients import Criterion
from pdereg.stats.search.optimiser import SAMPLED_GAIN, Minimum, Objective, minimise
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.space import Space, Stiffening
from pdereg.stats.traces.budget import affords
from pdereg.stats.traces.determinants import has_slopes_in_leverages
from pdereg.stats.traces.spectrum import Window

_EXACT_GAIN = 1e-4  # in the log-likelihood, for λ alone; it grows with the square of the number of entries
_SLOPE = 5e-3  # for up to a thousand rows
_SAMPLED_SHARE = 2e-5  # of a sum of squares, that a step must gain where traces are sampled
_UNFINISHED = 1.0  # the gain that a search must not leave


def optimum(start: State, request: Request, tunables: Sequence[Tunable], limits: Window) -> Choice:
    """Minimise the request's criterion over the `tunables` and over λ within `limits`; REML also over the family."""
    if not request.by_likelihood:
        return least_loss(start, log_gcv, tunables, limits)
    space = Space(start, tunables, limits, moves_family=True)
    return _chosen(start, minimise(_of_reml(start, request, tunables, space.size), start, space))


def least_loss(
    start: State,
    loss: Criterion,
    tunables: Sequence[Tunable],
    limits: Window,
    stiffening: Stiffening | None = None,
) -> Choice:
    """Minimise (n/2)·log of a sum of squares, whose gradient is exact. See `Space` for the other arguments."""
    problem = start.problem
    slope = _SLOPE * max(1.0, problem.rows.count / 1000)
    gain = _SAMPLED_SHARE * problem.rows.count / 2 if problem.traces.probe_count else 1e-3 * slope
    objective = Objective(partial(loss, wanted=tunables), gain, slope)
    return _chosen(start, minimise(objective, start, Space(start, tunables, limits, stiffening=stiffening)))


def _of_reml(start: State, request: Request, tunables: Sequence[Tunable], size: int) -> Objective:
    problem = start.problem
    smoother = problem.smoother
    probes = problem.traces.probe_count
    is_small = affords(smoother, 300)
    is_dense = not probes and (
        problem.trace == "exact"
        or not smoother.solver.has_determinant
        or (is_small and has_slopes_in_leverages(start.regression, tunables))
    )
    takes_differences = smoother.solver.has_determinant and is_small and not (is_dense or request.is_hasty)
    if is_dense:
        draws = 0
    elif smoother.solver.factorised and problem.trace == "auto":
        draws = 48 if takes_differences else 16 if is_small else 12
    else:
        draws = max(probes, 4)
    # Along a single direction the steps themselves tell the gradient's whole error.
    is_exact = (
        is_dense
        or takes_differences
        or (smoother.solver.has_determinant and size == 1 and not request.is_hasty)
    )
    reml = Reml(tunables, request.has_priors, draws)
    return Objective(
        reml,
        least_gain=min(_EXACT_GAIN * size**2, SAMPLED_GAIN) if is_exact else SAMPLED_GAIN,
        draws=draws,
        exact_value=reml.value if takes_differences else None,
        to_beat=request.to_beat
        if request.to_beat is not None and smoother.solver.has_determinant
        else float("inf"),
    )


def _chosen(start: State, found: Minimum) -> Choice:
    state = start if found.state is start else finished_fit(found.state)
    return Choice(state, found.edf, converged=found.left < _UNFINISHED, score=found.value, moving=found.felt)

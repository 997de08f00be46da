"""What can be wrong with the outcome of a search. All of it is collective."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.spelling import option
from pdereg.smoother import Theta, Tunable, has_scales
from pdereg.stats.checks.finding import Finding
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.limits import lam_limits
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.space import reversed_in

_CROWDED = 0.7  # edf/n above which a chosen λ is suspect
_SPARSE = 0.5  # the same for the field's edf over the number of events
_BY_PRIOR = 2.0  # the default gives mere noise about so many degrees of freedom, or fewer
_CLEAR_SENSE = 5.0  # in the log-likelihood
_FLAT = "the data show nothing beyond what the PDE leaves free"

type End = Literal["lower", "upper"] | None


def check_search(choice: Choice, request: Request) -> list[Finding]:
    """One finding for each doubt, or one that says how the search ended."""
    state = choice.state
    count = state.problem.rows.count
    figures = f"the fit has {choice.edf:.1f} degrees of freedom for {count:,} rows"
    if _is_flat_by_default(choice, request):
        figures += f": {_FLAT}"
    doubts = list(_of_tunables(choice, request))
    if not _may_end_anywhere(choice, request):
        doubts += _of_lam(choice, request)
    return [Finding("search", choice.edf / count, figures, doubt) for doubt in doubts or [""]]


def _of_tunables(choice: Choice, request: Request) -> Iterator[str]:
    state = choice.state
    tunables = request.left_open(state.problem.smoother.tunables)
    bounded = {
        tunable.name: end
        for tunable in tunables
        if tunable.role != "field" and (end := _bound_reached(tunable, state.theta))
    }
    for tunable in tunables:
        end = bounded.get(tunable.name)
        # A weight at its upper bound has switched its term off, as its edf shows.
        is_off = tunable.power < 0 and end == "upper"
        if end and not is_off and not request.is_automatic:
            yield (
                f"The estimate of {tunable.name} ran to its {end} bound, so the data or the mesh do not determine it."
            )
    for tunable in [] if request.is_automatic else tunables:
        if (
            tunable.role == "size"
            and tunable.name not in choice.moving
            and not _moves_the_fit(state, tunable)
        ):
            yield f"The fit does not depend on {tunable.name}, so its estimate means nothing."
    for tunable in tunables:
        if tunable.is_vector and tunable.role != "field":
            yield from _of_sense(state, tunable)
    for name, listed in request.weights.items():
        if end := _end_of(listed, request.weights_of(state)[name]):
            yield f"{choice.criterion.upper()} is lowest at the {end} end of the list for {name}: {_extend()}."
    if not choice.converged and not bounded:
        yield "The search over λ and the unknowns stopped before it converged. The fit is the best that it found."


def _of_sense(state: State, vector: Tunable) -> Iterator[str]:
    gain = -Reml().gap(state, fit_at(state.problem, state.lam, reversed_in(state.theta, vector), state))
    remedy = "Trust its line, but take its direction from what you know: Unknown(times=direction)."
    if gain > _CLEAR_SENSE:
        yield f"The likelihood prefers the reverse of the {vector.name}, by {gain:.1f} in its logarithm. {remedy}"
    elif gain > -_CLEAR_SENSE:
        yield (
            f"The data cannot tell the {vector.name} from its reverse, "
            f"whose log-likelihood differs by {gain:+.1f}. {remedy}"
        )


def _of_lam(choice: Choice, request: Request) -> Iterator[str]:
    state = choice.state
    problem = state.problem
    is_crowded = choice.edf > _CROWDED * problem.rows.count
    if (end := _end_reached(choice, request)) and not _is_flat_by_default(choice, request):
        if request.lams is not None:
            meaning = _extend()
        elif end == "upper":
            meaning = _FLAT
        elif is_crowded:
            meaning = "the fit all but interpolates"
        else:
            meaning = (
                "the penalty no longer smooths the fit. Either the mesh is too coarse, or the rows repeat a few "
                "places, or the outcomes are split perfectly in space"
            )
        yield f"{choice.criterion.upper()} is lowest at the {end} end of the range of λ ({state.lam:.3g}): {meaning}."
    if is_crowded and request.given_lam is None:
        advice = ""
        if problem.family.could_be_wider(problem.sample) and not request.has_priors:
            advice = f" If the data are overdispersed, use {option('family', problem.family.wider)}."
        elif choice.criterion == "gcv":
            advice = f" If the data are noisy, GCV has followed the noise: try the default {option('lam', 'auto')}."
        yield f"The fit has {choice.edf:.1f} degrees of freedom for {problem.rows.count} rows.{advice}"
    elif request.given_lam is None and outnumbers_its_events(choice):
        yield (
            f"The fit has {choice.edf:.1f} degrees of freedom for only {problem.events:.0f} events, so its peaks "
            "may be chance. Look at its intervals, or give a larger λ."
        )


def outnumbers_its_events(choice: Choice) -> bool:
    """Laplace's approximation then fails: the rows without events lose their weight, and a peak costs nothing."""
    problem = choice.state.problem
    return problem.family.discrete and choice.edf - problem.unpenalised > max(_SPARSE * problem.events, 1.0)


def _may_end_anywhere(choice: Choice, request: Request) -> bool:
    """With several scales the likelihood may switch one off, or find no noise at all, as kriging's does."""
    smoother = choice.state.problem.smoother
    has_no_other_fault = choice.state.problem.family.free_scale and choice.criterion == "reml"
    return request.is_automatic or (
        has_scales(smoother.prior) and has_no_other_fault and request.lams is None
    )


def _is_flat_by_default(choice: Choice, request: Request) -> bool:
    """Weak or sparse data often have no better map, so the default takes it as an answer and not as a doubt."""
    return request.has_priors and choice.edf < choice.state.problem.unpenalised + _BY_PRIOR


def _extend() -> str:
    return f"extend the list, or use {option('lam', 'auto')}"


def _moves_the_fit(state: State, tunable: Tunable) -> bool:
    """A constant forcing does not, for one, when nothing can flow out."""
    values = state.theta[tunable.name]
    inwards = np.where(values > (tunable.lower + tunable.upper) / 2, -0.5, 0.5)
    other = fit_at(state.problem, state.lam, state.theta | {tunable.name: values + inwards}, state)
    change = state.problem.rows.sum(state.last.setting.weights * (other.eta - state.eta) ** 2)
    return change > 1e-13 * state.deviance


def _end_of(listed: Floats, chosen: float) -> End:
    if listed.min() == listed.max():
        return None
    if chosen == listed.min():
        return "lower"
    return "upper" if chosen == listed.max() else None


def _bound_reached(tunable: Tunable, theta: Theta) -> End:
    values = theta[tunable.name]
    margin = 1e-3 * (tunable.upper - tunable.lower)
    if tunable.role == "shape":
        values = tunable.upper * np.linalg.norm(values / tunable.upper)
    if any(values <= tunable.lower + margin):
        return "lower"
    return "upper" if any(values >= tunable.upper - margin) else None


def _end_reached(choice: Choice, request: Request) -> End:
    state = choice.state
    problem = state.problem
    if request.lams is not None:
        return _end_of(request.lams, state.lam)
    # A descent stops on the plateau, short of the limit itself.
    if choice.edf < problem.unpenalised + 0.05:
        return "upper"
    lower, upper = lam_limits(problem, state.theta)
    if state.lam < 1.01 * lower or choice.edf > 0.999 * problem.traces.most_share * problem.rows.count:
        return "lower"
    return "upper" if state.lam > 0.99 * upper else None

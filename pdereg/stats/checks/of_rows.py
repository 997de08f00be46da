"""Whether a few rows are so unlike the rest that they decide the fit. All of it is collective."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import ConvergenceError
from pdereg.stats.checks.finding import Finding
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.held_out import without_rows
from pdereg.stats.survey import Survey

_FEWEST_ROWS = 10  # in fewer, any row may stand out
_MOST_VALUES = 3  # that stand out. A code for a missing value may fill many rows
_MOST_SHARE = 0.2  # of the rows
# The factors by which the strays must lie farther from the median than every other row.
_PLACE_JUMP = 10.0
_VALUE_JUMP = 30.0
_WEIGHT_JUMP = 1000.0
_SPIKE_JUMP = 3.0  # from which a large mean is worth a fit without it
_OUTLIER_SHARE = 0.3  # of the deviance
_OUTLIER_SIZE = 8.0  # standard deviations of the other rows

type _Causes = Iterator[tuple[str, Booleans]]
"""Ways to dominate, each with the rows that do."""


class _Strays(NamedTuple):
    """The farthest rows, and how many times as far out they are as all the rest."""

    jump: float
    rows: Booleans


def check_places(survey: Survey) -> Finding:
    strays = max((_strays(survey, axis) for axis in survey.points.T), key=lambda found: found.jump)
    figures = f"the farthest rows are {strays.jump:.3g} times as far out as the rest"
    if strays.jump < _PLACE_JUMP:
        return Finding("stray places", strays.jump, figures)
    warning = (
        f"The coordinates of {survey.rows.describe(strays.rows, survey.numbers)} are {strays.jump:.3g} times as far "
        "from the middle as any others. A domain that reaches them has few cells of its mesh among the rest. "
        "If they stand for a missing position, remove them."
    )
    return Finding("stray places", strays.jump, figures, warning)


def check_dominance(state: State, survey: Survey) -> Finding:
    deviances = state.deviance_residuals**2
    share = survey.rows.max(deviances) / state.deviance if state.deviance > 0 else 0.0
    figures = f"the worst row holds {share:.1%} of the deviance"
    for cause, flagged in chain(_in_the_inputs(state, survey), _in_the_residuals(state, survey)):
        listed = survey.rows.describe(flagged, survey.numbers)
        warning = f"The fit is dominated by {listed}: {cause}. Is it a typing error, or a code for no value?"
        return Finding("dominant rows", share, figures, warning)
    return Finding("dominant rows", share, figures)


def _in_the_inputs(state: State, survey: Survey) -> _Causes:
    problem = state.problem
    design = problem.design
    for name, column in zip(design.names, design.covariates.T, strict=True):
        strays = _strays(survey, column)
        if strays.jump > _VALUE_JUMP:
            yield (
                f"{name} is {strays.jump:.3g} times as far out as in any other row, and decides its β",
                strays.rows,
            )
    strays = _strays(survey, problem.weights, centre=0.0)
    if strays.jump > _WEIGHT_JUMP:
        yield f"the weight is {strays.jump:.3g} times that of any other row", strays.rows
    strays = _stray_responses(state, survey)
    if strays.jump > _VALUE_JUMP or (strays.jump > _SPIKE_JUMP and _is_spike(state, strays.rows)):
        yield f"the response is {strays.jump:.3g} times as far out as in any other row", strays.rows


def _stray_responses(state: State, survey: Survey) -> _Strays:
    """Those that the offset does not explain. The field can follow them so well that no residual is left."""
    problem = state.problem
    if problem.family.link == "log":
        raw = _strays(survey, problem.y, centre=0.0)
        adjusted = _strays(survey, problem.y * np.exp(-problem.offset), centre=0.0)
    elif problem.is_linear:
        raw = _strays(survey, problem.y)
        adjusted = _strays(survey, (problem.y - problem.offset) / problem.extents)
    else:
        return _Strays(1.0, np.zeros(survey.rows.size, dtype=bool))
    both = raw.rows & adjusted.rows
    return _Strays(min(raw.jump, adjusted.jump) if survey.rows.sum(both) else 1.0, both)


def _is_spike(state: State, flagged: Booleans) -> bool:
    """Whether a fit to the other rows misses the `flagged` ones by far."""
    problem = state.problem
    rows = problem.rows
    if problem.family.link != "log":  # there a row's weight does not grow with it, and its residual shows
        return False
    with suppress(ConvergenceError):
        others = fit_at(without_rows(problem, flagged), state.lam, state.theta)
        deviances = problem.weights * problem.family.deviance(problem.y, others.eta)
        typical = rows.sum(deviances[~flagged]) / rows.sum(~flagged)
        variance = typical if problem.family.free_scale else max(typical, 1.0)
        is_far_above = problem.y > 2 * _SPIKE_JUMP * problem.family.mean(others.eta)
        return bool(rows.sum(flagged & is_far_above & (deviances > _OUTLIER_SIZE**2 * variance)))
    return False


def _in_the_residuals(state: State, survey: Survey) -> _Causes:
    problem = state.problem
    rows = problem.rows
    if rows.count < 2 * _FEWEST_ROWS or problem.family.is_robust:
        return
    deviances = state.deviance_residuals**2
    largest = _largest(survey, deviances)
    is_other = deviances <= largest[-1]
    typical = rows.sum(deviances[is_other]) / max(rows.sum(is_other), 1)
    variance = typical if problem.family.free_scale else max(typical, 1.0)
    # A fit that all but interpolates has only tiny residuals, and none of those dominates anything.
    variance = max(variance, 1e-2 * problem.null_deviance / rows.count)
    outliers = deviances > _OUTLIER_SIZE**2 * variance
    if (
        variance > 0
        and rows.sum(deviances[outliers]) > _OUTLIER_SHARE * state.deviance
        and rows.sum(outliers) <= _MOST_VALUES
    ):
        size = np.sqrt(largest[0] / variance)
        yield f"the residual is up to {size:.3g} standard deviations of the others", outliers


def _strays(survey: Survey, values: Floats, centre: float | None = None) -> _Strays:
    """The few farthest `values` from the `centre`, which by default is their median."""
    rows = survey.rows
    middle = float(np.median(survey.sample(values))) if centre is None else centre
    distances = np.abs(values - middle)
    largest = _largest(survey, distances)
    best = _Strays(1.0, np.zeros(rows.size, dtype=bool))
    if rows.count < _FEWEST_ROWS:
        return best
    for outer, inner in pairwise(largest[largest > 0]):  # the mark of a rare level stands out from nothing
        beyond = distances > inner
        if outer / inner > best.jump and rows.sum(beyond) <= _MOST_SHARE * rows.count:
            best = _Strays(float(outer / inner), beyond)
    return best


def _largest(survey: Survey, values: Floats) -> Floats:
    """The few largest distinct values over all ranks, in falling order; 0 where there are no more."""
    largest = [np.inf]
    for _ in range(_MOST_VALUES + 1):
        largest.append(max(survey.rows.max(values[values < (1 - 1e-9) * largest[-1]]), 0.0))
    return np.array(largest[1:])

"""Whether a few rows are so unlike the rest that they decide the fit. All of it is collective."""

from collections.abc import Iterator

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.rows import Rows
from pdereg.stats.checks.finding import Finding
from pdereg.stats.problem import State
from pdereg.stats.survey import Survey

_FEWEST_ROWS = 20  # in fewer, any row may stand out
_MOST_STRAYS = 3
# The factors by which the strays must lie farther from the median than every other row.
_PLACE_JUMP = 10.0
_VALUE_JUMP = 30.0
_WEIGHT_JUMP = 1000.0
_OUTLIER_SHARE = 0.3  # of the deviance
_OUTLIER_SIZE = 8.0  # standard deviations of the other rows


def check_places(survey: Survey) -> Finding:
    jump, strays = max((_strays(survey, axis) for axis in survey.points.T), key=lambda found: found[0])
    figures = f"the farthest rows are {jump:.3g} times as far out as the rest"
    if jump < _PLACE_JUMP:
        return Finding("stray places", jump, figures)
    warning = (
        f"The coordinates of {survey.rows.describe(strays, survey.numbers)} are {jump:.3g} times as far from the "
        "middle as any others. A domain that reaches them has few cells of its mesh among the rest. "
        "If they stand for a missing position, remove them."
    )
    return Finding("stray places", jump, figures, warning)


def check_dominance(state: State, survey: Survey) -> Finding:
    problem = state.problem
    rows = problem.rows
    deviances = state.deviance_residuals**2
    largest = _largest(rows, deviances)
    share = float(largest[0] / state.deviance) if state.deviance > 0 else 0.0
    figures = f"the worst row holds {share:.1%} of the deviance"
    for cause, flagged in _causes(state, survey, deviances, largest):
        if rows.count >= _FEWEST_ROWS and (listed := rows.describe(flagged, survey.numbers)):
            warning = (
                f"The fit is dominated by {listed}: {cause}. Is it a typing error, or a code for no value?"
            )
            return Finding("dominant rows", share, figures, warning)
    return Finding("dominant rows", share, figures)


def _causes(
    state: State, survey: Survey, deviances: Floats, largest: Floats
) -> Iterator[tuple[str, Booleans]]:
    """Each way to dominate, with the rows that do."""
    problem = state.problem
    design = problem.design
    for name, column in zip(design.names, (design.columns @ design.triangle).T, strict=True):
        jump, strays = _strays(survey, column)
        if jump > _VALUE_JUMP:
            yield (
                f"{name} is {jump:.3g} times as far out there as in any other row, which decides its coefficient",
                strays,
            )
    jump, strays = _strays(survey, problem.weights, centre=0.0)
    if jump > _WEIGHT_JUMP:
        yield f"the weight is {jump:.3g} times that of any other row", strays
    if problem.family.link == "log":
        # A large count has a large weight, so the field follows it and leaves no residual.
        jump, strays = _strays(survey, problem.y, centre=0.0)
        rest = state.eta - state.field_at_rows
        if min(jump, _strays(survey, problem.y * problem.family.mean(-rest), centre=0.0)[0]) > _VALUE_JUMP:
            yield f"the response is {jump:.3g} times that of any other row", strays
    others = (state.deviance - largest[:_MOST_STRAYS].sum()) / max(problem.rows.count - _MOST_STRAYS, 1)
    variance = others if problem.family.free_scale else max(others, 1.0)
    # A fit that all but interpolates has only tiny residuals, and none of those dominates anything.
    variance = max(variance, 1e-2 * problem.null_deviance / problem.rows.count)
    if not variance > 0:
        return
    outliers = deviances > _OUTLIER_SIZE**2 * variance
    share = problem.rows.sum(deviances[outliers]) / max(state.deviance, variance)
    if share > _OUTLIER_SHARE and problem.rows.sum(outliers) <= _MOST_STRAYS:
        size = np.sqrt(largest[0] / variance)
        yield (
            f"the residual is up to {size:.3g} standard deviations of the others, and {share:.0%} of the deviance",
            outliers,
        )


def _strays(survey: Survey, values: Floats, centre: float | None = None) -> tuple[float, Booleans]:
    """The largest factor between the few farthest `values` and all the rest, and those rows."""
    rows = survey.rows
    middle = float(np.median(survey.sample(values))) if centre is None else centre
    distances = np.abs(values - middle)
    largest = _largest(rows, distances)
    # A column that marks a few rows, as a rare level does, has only rounding in the rest.
    if rows.count < _FEWEST_ROWS or largest[-1] <= 1e-12 * largest[0]:
        return 1.0, np.zeros(rows.size, dtype=bool)
    jumps = largest[:-1] / largest[1:]
    return float(jumps.max()), distances >= largest[np.argmax(jumps)]


def _largest(rows: Rows, values: Floats) -> Floats:
    """The few largest values over all ranks, in falling order."""
    count = _MOST_STRAYS + 1
    mine = np.partition(values, -count)[-count:] if len(values) > count else values
    return np.sort(np.concatenate(rows.comm.allgather(mine)))[::-1][:count]

"""What the residuals of neighbouring rows share: signal that the mesh cannot hold, or correlated errors."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, Integers
from pdereg.base.spelling import option
from pdereg.stats.checks.finding import Finding
from pdereg.stats.problem import State
from pdereg.stats.survey import Survey

_MOST_CORRELATION = 0.25
_MOST_SCORE = 4.0  # standard errors
_SATURATED = 0.5  # edf over the number of coefficients that the rows see
_FEWEST_PLACES = 20


def check_neighbours(
    state: State, survey: Survey, criterion: str, edf: Callable[[], float], *, frugal: bool
) -> list[Finding]:
    """Findings on the mesh and the residuals' correlation; if `frugal`, only if there is some.

    `criterion` is the one that chose λ freely, if any did. Collective.
    """
    problem = state.problem
    smoother = problem.smoother
    residuals = survey.sample(state.pearson)
    correlation, score = neighbour_correlation(survey.sampled_points, residuals, survey.queried)
    seen = int(
        smoother.coefficients.sum(smoother.observation.transposed(np.ones((problem.rows.size, 1)))[:, 0] != 0)
    )
    is_correlated = matters(state, correlation, score)
    if frugal and not is_correlated:
        return []
    saturation = (edf() - len(problem.design.names)) / seen
    coarse = ""
    correlated = ""
    if is_correlated and saturation > _SATURATED:
        coarse = (
            f"The mesh is too coarse for the data: the fit uses {edf():.0f} degrees of freedom of the "
            f"{seen:,} that the cells around the rows have, and neighbouring residuals are still correlated "
            f"({correlation:.2f}). Use a smaller {option('h')} or refine the domain; "
            f"if the errors are correlated, use {option('lam', 'cv')}."
        )
    elif is_correlated and criterion in ("gcv", "reml"):
        correlated = (
            f"Neighbouring residuals are correlated ({correlation:.2f}), which {criterion.upper()} and the "
            f"intervals take them not to be. If the errors are, use {option('lam', 'cv')}. "
            "Otherwise the mesh is too coarse among the rows."
        )
    return [
        Finding(
            "mesh",
            saturation,
            f"the fit uses {saturation:.0%} of the {seen:,} coefficients that the rows see",
            coarse,
        ),
        Finding(
            "correlation",
            correlation,
            f"neighbouring residuals have a correlation of {correlation:.2f}",
            correlated,
        ),
    ]


def has_correlated_residuals(state: State, survey: Survey) -> bool:
    """Beyond chance, however weakly. Collective."""
    return (
        neighbour_correlation(survey.sampled_points, survey.sample(state.pearson), survey.queried)[1]
        > _MOST_SCORE
    )


def matters(state: State, correlation: float, score: float) -> bool:
    """Whether a correlation of the residuals, with its size in standard errors, is worth a warning. Collective."""
    # Where the fit leaves next to nothing, it does not matter how that is arranged.
    return (
        correlation > _MOST_CORRELATION
        and score > _MOST_SCORE
        and state.deviance > 1e-3 * state.problem.null_deviance
    )


def neighbour_correlation(points: Floats, residuals: Floats, queried: Integers) -> tuple[float, float]:
    """The correlation of a residual with that of the nearest other place, and that in standard errors."""
    places, first, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(places) < _FEWEST_PLACES:
        return 0.0, 0.0
    asked = np.unique(place_of[queried])
    neighbour = KDTree(places, balanced_tree=False).query(places[asked], k=[2])[1][:, 0]
    # Clipping keeps a few wild residuals from making or hiding it.
    reach = 3 * np.std(residuals)
    clipped = np.clip(residuals[first], -reach, reach)
    clipped -= clipped.mean()
    products = clipped[asked] * clipped[neighbour]
    if not products.any():
        return 0.0, 0.0
    # Many pairs come twice.
    return float(products.mean() / np.mean(clipped**2)), float(
        products.sum() / np.sqrt(2 * np.sum(products**2))
    )

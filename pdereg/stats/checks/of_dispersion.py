"""Whether the response varies more than a family of fixed variance allows. Collective."""

import numpy as np

from pdereg.base.spelling import option
from pdereg.stats.checks.finding import Finding
from pdereg.stats.families import Binomial, Poisson
from pdereg.stats.problem import State

_MOST_RATIO = 1.5
_MOST_SCORE = 4.0  # standard errors
_DAMPING = 0.5  # keeps one event in a row with a tiny mean from deciding the sum


def check_dispersion(state: State, edf: float, *, is_given: bool) -> Finding | None:
    """None if the family estimates its own dispersion, or if the data are single trials, which have none."""
    problem = state.problem
    family = problem.family
    rows = problem.rows
    if family.free_scale or family.has_alpha:
        return None
    if isinstance(family, Binomial) and not rows.sum((problem.y > 0) & (problem.y < 1)):
        return None
    information = problem.weights * family.information(state.eta)
    shares = information / (information + _DAMPING)
    observed = rows.sum(state.score**2 / (information + _DAMPING))
    # The rows with the most information are those that the fit spends its degrees of freedom on.
    expected = max(rows.sum(shares) - edf * rows.sum(shares**2) / rows.sum(shares), 0.05 * rows.sum(shares))
    # A squared residual has the variance 2 + 1/μ for a count, and 8 for an exponential.
    variances = 2 * shares**2 + shares / (information + _DAMPING) if family.discrete else 8 * shares**2
    error = np.sqrt(rows.sum(variances) * expected / rows.sum(shares))
    ratio = float(observed / expected)
    figures = f"the variance is {ratio:.3g} times the family's"
    if ratio < _MOST_RATIO or observed - expected < _MOST_SCORE * error:
        return Finding("dispersion", ratio, figures)
    if isinstance(family, Binomial):
        remedy = (
            f"Add the covariates that the trials of a row share, or use {option('family', 'quasibinomial')}"
        )
    else:
        remedy = f"Use {option('family', 'negative_binomial' if isinstance(family, Poisson) else 'gamma')}"
    if is_given:
        remedy += ", unless the given λ is too large to follow the data"
    warning = (
        f"The data are overdispersed: their variance is {ratio:.3g} times that of the {family.name} family, so "
        f"intervals are too narrow and the field may follow the noise. {remedy}."
    )
    return Finding("dispersion", ratio, figures, warning)

"""Whether the response varies more than a family of fixed variance allows. Collective."""

import numpy as np

from pdereg.base.spelling import option
from pdereg.stats.checks.finding import Finding
from pdereg.stats.problem import State

_MOST_RATIO = 1.3
_MOST_SCORE = 4.0  # standard errors
_DAMPING = 0.5  # keeps one event in a row with a tiny mean from deciding the sum


def check_dispersion(state: State, edf: float, *, is_given: bool) -> Finding | None:
    """None if the family estimates its own dispersion, or if the data cannot show any."""
    family = state.problem.family
    if not family.could_be_wider(state.problem.sample):
        return None
    ratio, score = _excess(state, edf)
    figures = f"the variance is {ratio:.3g} times the family's"
    if ratio < _MOST_RATIO or score < _MOST_SCORE:
        return Finding("dispersion", ratio, figures)
    remedy = "Add the covariates that the trials of a row share, or use" if family.has_trials else "Use"
    remedy += f" {option('family', family.wider)}"
    if is_given:
        remedy += ", unless the given λ is too large to follow the data"
    warning = (
        f"The data are overdispersed: their variance is {ratio:.3g} times that of the {family.name} family, so "
        f"intervals are too narrow and the field may follow the noise. {remedy}."
    )
    return Finding("dispersion", ratio, figures, warning)


def _excess(state: State, edf: float) -> tuple[float, float]:
    """The variance over the family's, and by how many standard errors it is more."""
    problem = state.problem
    rows = problem.rows
    information = problem.weights * problem.family.information(state.eta)
    shares = information / (information + _DAMPING)
    observed = rows.sum(state.score**2 / (information + _DAMPING))
    # The rows with the most information are those that the fit spends its degrees of freedom on.
    expected = max(rows.sum(shares) - edf * rows.sum(shares**2) / rows.sum(shares), 0.05 * rows.sum(shares))
    # A squared residual has the variance 2 + 1/μ for a count, and 8 for an exponential.
    variances = (
        2 * shares**2 + shares / (information + _DAMPING) if problem.family.discrete else 8 * shares**2
    )
    error = np.sqrt(rows.sum(variances) * expected / rows.sum(shares))
    return float(observed / expected), float((observed - expected) / error)

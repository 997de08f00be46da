"""The way into the search: from a problem and a request to the chosen fit. All of it is collective."""

from dataclasses import replace

from pdereg.stats.checks.of_dispersion import check_dispersion
from pdereg.stats.families.names import make_family
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.search.criterion_search import searched
from pdereg.stats.search.quantile import for_quantile
from pdereg.stats.search.request import Choice, Request, Start
from pdereg.stats.search.student import for_student
from pdereg.stats.survey import Survey


def choose(problem: Problem, request: Request, survey: Survey) -> Choice:
    """The fit at the λ, the θ and the family's parameters that the request leads to."""
    family = problem.family
    if request.is_final:
        return Choice(fit_at(problem, request.fixed_lam, request.first_theta(problem.smoother.tunables)))
    if family.is_robust:
        return (for_quantile if family.has_kink else for_student)(problem, request, survey)
    if not (
        request.has_priors and request.may_widen and family.wider and family.could_be_wider(problem.sample)
    ):
        return searched(problem, request, survey)
    # The wider family comes first, as a field under the strict one would take the excess up, and hide it.
    wide = searched(replace(problem, family=make_family(family.wider, family.link)), request, survey)
    finding = check_dispersion(wide.state.with_family(family), wide.edf, is_given=False)
    if finding and finding.warning:
        return wide
    return searched(problem, replace(request, start=Start(wide.state.lam, wide.state.theta)), survey)

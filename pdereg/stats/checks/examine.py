"""All the checks of a fit. Collective."""

from pdereg.stats.checks.finding import Finding
from pdereg.stats.checks.of_dispersion import check_dispersion
from pdereg.stats.checks.of_neighbours import check_neighbours
from pdereg.stats.checks.of_range import check_range
from pdereg.stats.checks.of_rows import check_dominance, check_places
from pdereg.stats.checks.of_search import check_search
from pdereg.stats.checks.of_spacing import check_spacing
from pdereg.stats.search.limits import is_explained_exactly, typical_weights
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.survey import Survey


def convergence_findings(choice: Choice, request: Request) -> list[Finding]:
    """Whether the estimate exists, and whether the search found it."""
    return _of_convergence(choice, request, is_explained_exactly(choice.state.problem))


def _of_convergence(choice: Choice, request: Request, is_explained: bool) -> list[Finding]:
    state = choice.state
    findings = []
    if state.problem.family.discrete or state.doubt:
        figures = "the data alone leave an estimate infinite" if state.doubt else "every estimate is finite"
        findings.append(Finding("separation", float(bool(state.doubt)), figures, state.doubt))
    if request.needs_search(state.problem.smoother.tunables) and not is_explained:
        findings += check_search(choice, request)
    return findings


def examine(choice: Choice, request: Request, survey: Survey, *, frugal: bool) -> list[Finding]:
    """If `frugal`, a fit at a given λ gets only the checks that could warn, and edf only if they need it."""
    state = choice.state
    problem = state.problem
    if not problem.family.has_residuals:
        return convergence_findings(choice, request)
    is_explained = is_explained_exactly(problem)
    findings = [*_of_convergence(choice, request, is_explained), check_places(survey)]
    if is_explained:
        return findings
    is_bare = frugal and not (request.is_settled or request.needs_search(problem.smoother.tunables))
    if not is_bare:
        findings += check_spacing(choice, survey)
    findings += [check_range(state, choice.criterion), check_dominance(state, survey)]
    # Leaving the field's degrees of freedom out can only hide overdispersion.
    if dispersion := check_dispersion(
        state, problem.unpenalised if is_bare else choice.edf, is_given=request.lams is not None
    ):
        findings.append(dispersion)
    criterion = choice.criterion if request.lams is None else "given"
    if not is_bare or _may_fill_the_mesh(choice):
        findings += check_neighbours(state, survey, criterion, lambda: choice.edf, frugal=is_bare)
    return findings


def _may_fill_the_mesh(choice: Choice) -> bool:
    state = choice.state
    smoother = state.problem.smoother
    return state.lam < smoother.scales.lam_for(
        typical_weights(state.problem), state.theta, smoother.scales.size / 4
    )

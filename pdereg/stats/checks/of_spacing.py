"""Whether the rows reach the places that the map covers. Collective."""

from pdereg.stats.checks.finding import Finding
from pdereg.stats.search.request import Choice
from pdereg.stats.survey import Survey

_MOST_REACH = 0.55  # the gaps over the domain's radius: as far as about seven scattered rows would leave
_CLUSTERED = 2.0  # the gaps over the rows' spacing


def check_spacing(choice: Choice, survey: Survey) -> list[Finding]:
    problem = choice.state.problem
    ratio = survey.gap / max(survey.spacing, 1e-12 * survey.gap)
    reach = survey.gap / survey.radius
    figures = f"the map reaches {reach:.0%} of the domain's radius from the nearest row"
    is_flat = problem.smoother.free.shape[1] and choice.edf < problem.unpenalised + 0.5
    warning = ""
    # With a forcing or boundary data, the PDE is meant to speak where the rows do not.
    if reach > _MOST_REACH and ratio > _CLUSTERED and not is_flat and not problem.smoother.prior.forced:
        warning = (
            f"Most of the map is extrapolation: the rows lie in so few places that {figures}, and no row that is left "
            "out can test that. Trust it only near the rows, or keep the domain closer to them."
        )
    return [Finding("spacing", ratio, str(survey), choice.doubt), Finding("reach", reach, figures, warning)]

"""Data that vary more than a family of fixed variance allows. Collective."""

from dataclasses import replace

from pdereg.base.errors import held_back, warn
from pdereg.estimation.estimate import Estimation
from pdereg.estimation.layers import with_layers
from pdereg.estimation.plan import Plan
from pdereg.inputs.observations import Observations
from pdereg.stats.checks.of_dispersion import check_dispersion
from pdereg.stats.family_names import make_family


def with_dispersion(plan: Plan, observations: Observations) -> Estimation:
    """The fit of the `plan`; in the wider family, if the user left λ to us and the data need its dispersion."""
    strict = with_layers(Estimation(plan, observations))
    family, request = plan.family, plan.request
    if family.wider is None:
        return strict
    wider = make_family(family.wider, family.link)
    # A free scale changes no fit, so it also suits the λ that an automatic fit has settled on.
    is_settled = request.is_compared and request.lams is not None and wider.free_scale
    if not (request.criterion == "auto" or is_settled):
        return strict
    finding = check_dispersion(strict.state, strict.edf, is_given=False)
    # A field that takes up most of the rows leaves no residuals to show it. The wider family's smoother one does.
    is_blind = strict.edf > strict.survey.rows.count / 2
    if finding is None or not (finding.warning or is_blind):
        return strict
    with held_back():  # What its rows leave undetermined was said for the first.
        free = with_layers(Estimation(replace(plan, family=wider), observations))
    as_strict = replace(free.state, problem=replace(free.state.problem, family=family))
    confirmed = check_dispersion(as_strict, free.edf, is_given=False)
    if confirmed is None or not confirmed.warning:
        return strict
    warn_of_dispersion(family.name, wider.name)
    return free


def warn_of_dispersion(asked: str, taken: str) -> None:
    warn(f"The data are overdispersed, so they were fitted as {taken.replace('_', ' ')}, and not as {asked}.")

"""What is to be fitted, and the smoother that it takes."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdereg.base.arrays import counted
from pdereg.base.errors import warn
from pdereg.base.journal import Journal
from pdereg.effects.effect import Effect
from pdereg.estimation.fields import FieldPlan
from pdereg.inputs.observations import Observations
from pdereg.physics.penalty import Penalty
from pdereg.smoother import Smoother
from pdereg.solvers.crossover import Job
from pdereg.solvers.mixed import MixedSmoother
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack
from pdereg.solvers.terms.term import PenalisedTerm
from pdereg.stats.families.family import Family
from pdereg.stats.search.request import Request


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Everything about a fit but its rows. `varying` has the penalties of varying coefficients that are settled."""

    fields: list[FieldPlan]
    effects: Sequence[Effect]
    family: Family
    names: list[str]
    intercept: bool
    request: Request
    solver: str
    petsc_options: Mapping[str, Any]
    seed: int
    trace: str | int
    labels: NDArray[np.str_] | None = None
    varying: Mapping[str, Penalty] = dataclasses.field(default_factory=dict)
    journal: Journal = dataclasses.field(default_factory=Journal)

    @property
    def penalty(self) -> Penalty:
        """That of the first field."""
        return self.fields[0].penalty


def smoother_for(plan: Plan, stack: Stack, observations: Observations) -> Smoother:
    """It warns of what the rows leave undetermined. Collective."""
    kept = observations.kept
    sites = observations.sites
    terms = stack.terms
    smoother = MixedSmoother(
        stack,
        None if sites.time is None else sites.time[kept],
        solver=plan.solver,
        job=_job(plan.request, terms),
        petsc_options=plan.petsc_options,
        nodes=None if sites.nodes is None else sites.nodes.of_rows(kept),
    )
    free_fields = smoother.solver.free_fields
    if stack.first.unseen_parts:
        parts = counted(stack.first.unseen_parts, "separate part")
        outcome = "The field is NaN" if plan.family.has_residuals else "The density is 0"
        warn(f"{parts} of the domain (islands) hold no data. {outcome} there.")
    if tied := max(term.ties.count for term in terms if isinstance(term, FieldTerm)):
        warn(
            f"The data do not determine {tied} of the field's levels: an island that is seen only as "
            "a lesser part of regions that it shares has no estimate of its own. Each was given the mean of the field "
            "over the rest of those regions, and a wider interval."
        )
    if free_fields.undetermined:
        warn(
            f"The data do not determine {free_fields.undetermined} of the field's levels: islands are "
            "seen only together, or a part only at one time. Those were set as close as possible to the rest."
        )
    for index in free_fields.repeating:
        if not terms[index].is_summed:
            warn(
                f"The data cannot tell the constant or linear part of {terms[index].name} from that of an earlier "
                "term, which has taken it. Predictions hold, but do not read that part from the effect."
            )
    return smoother


def _job(request: Request, terms: Sequence[PenalisedTerm]) -> Job:
    if request.is_pilot:
        return "pilot"
    if any(tunable.role == "field" for term in terms for tunable in request.left_open(term.tunables)):
        return "likelihood"
    has_more = len(terms) > 1 or bool(request.left_open(terms[0].tunables))
    if has_more and request.by_likelihood and not request.is_settled:
        return "likelihood" if request.given_lam is None else "search"
    unknowns = [tunable for tunable in terms[0].tunables if tunable.role != "weight"]
    return "search" if request.needs_search(unknowns) or len(terms) > 1 else "fit"

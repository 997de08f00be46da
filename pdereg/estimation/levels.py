"""Searching on a coarser level of the mesh, and finishing on the fine one. All of it is collective.

λ and θ belong to the PDE and not to its mesh. So any level that holds the fit's detail finds them, for a small share of
the cost. The search starts on the coarsest level that might, and goes finer only while it does not.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError, held_back
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.fields import FieldPlan, transfer_to
from pdereg.estimation.plan import Plan
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import MeshedDomain, coarser_domain
from pdereg.geometry.regions import Regions
from pdereg.inputs.observations import Observations, kept_during
from pdereg.inputs.sites import find_sites
from pdereg.physics.penalty import Penalty
from pdereg.physics.terms import holds_ufl
from pdereg.smoother import MOST_EXACT_TRACE, usual_modes
from pdereg.stats.checks.of_neighbours import has_correlated_residuals
from pdereg.stats.search.request import Start, TooCoarseError

type Estimator = Callable[[Plan, Observations], Estimation]

WORTH_LEVELS = 25_000  # nodes; a search on fewer is quick as it is
_FEWEST_NODES = 2000
_PROBES = 4  # their noise adds a quarter to the variance that λ and θ have from the data
_SPARE = 4.0  # coefficients around the rows, for each degree of freedom


def coarser_levels[D: MeshedDomain](domain: D, fewest: float) -> list[D]:
    """Those with at least the `fewest` nodes, the coarsest first."""
    levels: list[D] = []
    while domain.num_nodes > max(fewest, _FEWEST_NODES) * 2 ** (domain.cell_dim - 1):
        if (coarse := coarser_domain(domain)) is None or coarse.num_nodes < max(fewest, _FEWEST_NODES):
            break
        levels.insert(0, domain := coarse)
    return levels


def through_levels(
    search: Estimator, plan: Plan, observations: Observations, modes: float | None = None
) -> Estimation:
    """What the `search` would give on the plan's own mesh. `modes` is about the edf, if that is known."""
    basis = plan.penalty.basis
    domain = basis.domain
    # Named criteria keep to their own mesh.
    if not plan.request.has_priors or plan.request.is_settled or not has_levels(plan, observations):
        return search(plan, observations)
    count = observations.inputs.rows.sum(observations.kept)
    modes = modes or usual_modes(count, basis.dofs.count, domain.cell_dim)
    request = plan.request
    trace = _PROBES if plan.trace == "auto" and count > MOST_EXACT_TRACE else plan.trace
    for level in usable_levels(plan, _SPARE * modes / basis.degree**domain.cell_dim):
        coarse = Basis(level, basis.degree)
        request = replace(request, most_modes=coarse.dofs.count * observations.time.size / _SPARE)
        on_level = replace(plan, fields=fields_on(coarse, plan.fields), request=request, trace=trace)
        pilot = None
        # The fine fit repeats the warnings, and any error that is not the level's own.
        with (
            held_back(),
            suppress(TooCoarseError, ConvergenceError),
            progress.during(f"On {level.num_nodes:,} nodes"),
        ):
            pilot = search(on_level, located_in(coarse, observations))
        if pilot and _holds_its_detail(pilot):
            return _finished(pilot, plan, observations)
        if pilot and not pilot.chosen_terms and pilot.choice.criterion == "reml":
            request = replace(request, start=Start(pilot.state.lam, pilot.state.theta))
    return search(replace(plan, request=replace(request, most_modes=np.inf)), observations)


def usable_levels(plan: Plan, fewest: float) -> list[MeshedDomain]:
    """The `coarser_levels` of its mesh that are no coarser than any field's own."""
    others = [field.penalty.basis.domain.num_nodes for field in plan.fields if field.transfer is not None]
    return coarser_levels(plan.penalty.basis.domain, max([fewest, *others]))


def has_levels(plan: Plan, observations: Observations) -> bool:
    """Whether they are worth trying. Nothing may be tied to the mesh, or act otherwise on larger cells."""
    time = observations.time
    if plan.penalty.basis.dofs.count * time.size < WORTH_LEVELS:
        return False
    is_tied = (
        time.initial is not None or time.on_coefficients or isinstance(observations.inputs.where, Regions)
    )
    return not is_tied and all(
        one.penalty.is_symmetric and not holds_ufl(one.penalty.pde) for one in plan.fields
    )


def fields_on(first: Basis, fields: list[FieldPlan]) -> list[FieldPlan]:
    """Those with a mesh of their own keep it."""
    moved = []
    for number, field in enumerate(fields, start=1):
        old = field.penalty
        if field.transfer is None:
            moved.append(
                FieldPlan(field.name, Penalty(first, old.pde, old.time_rate, old.position, old.time))
            )
        else:
            moved.append(replace(field, transfer=transfer_to(first, old.basis, number)))
    return moved


def located_in(basis: Basis, observations: Observations) -> Observations:
    inputs = observations.inputs
    sites = find_sites(basis, inputs.rows, inputs.where, snap=True)
    return replace(
        observations,
        basis=basis,
        sites=kept_during(sites, observations.time, inputs.times, observations.kept),
    )


def _holds_its_detail(pilot: Estimation) -> bool:
    """Detail that the cells cannot hold shows in the residuals, unless left-out rows have disowned it."""
    operators = pilot.stack.first.operators
    counts = pilot.smoother.observation.transposed(np.ones((pilot.smoother.rows.size, 1)))
    is_seen = (counts[: pilot.stack.first.coefficients.size] != 0).reshape(-1, operators.time.size)
    around = operators.dofs.sum(operators.mass @ is_seen.astype(float) != 0).sum()
    has_room = _SPARE * pilot.term_figures[0].edf < around
    return has_room and (
        pilot.choice.criterion == "cv" or not has_correlated_residuals(pilot.state, pilot.survey)
    )


def _finished(pilot: Estimation, plan: Plan, observations: Observations) -> Estimation:
    """One fit on the plan's own mesh, at all that the `pilot` chose."""
    state = pilot.state
    fields = fields_on(plan.penalty.basis, pilot.plan.fields) if pilot.chosen_terms else plan.fields
    request = replace(
        plan.request, start=Start(state.lam, state.theta), is_settled=True, is_final=True, ceilings={}
    )
    fine = Estimation(
        replace(plan, fields=fields, family=state.problem.family, request=request), observations, pilot
    )
    fine.chosen_terms = pilot.chosen_terms
    fine.take(
        replace(
            pilot.choice,
            state=fine.state,
            known_edf=np.nan,
            curve=None,
            iterations=fine.smoother.solver.iterations,
        )
    )
    return fine

"""From a model's fields and a formula's effects to the terms of the smoother. All of it is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import ufl
from scipy.sparse import csr_array, eye_array, kron

from pdereg.effects.effect import Blocked, Effect, split_columns
from pdereg.estimation.fields import FieldPlan
from pdereg.geometry.aspect import aspect_tensor
from pdereg.inputs.observations import Observations
from pdereg.physics.changing import changes_in_time
from pdereg.physics.pde import PDE, Unknown
from pdereg.physics.penalty import Penalty, Position
from pdereg.physics.terms import parameters_in
from pdereg.physics.time_bases import Steady
from pdereg.smoother import Theta
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.blocks import BlockTerm
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.term import PenalisedTerm


def terms_of(
    fields: Sequence[FieldPlan],
    effects: Sequence[Effect],
    observations: Observations,
    varying: Mapping[str, Penalty],
    settled: Theta | None,
) -> list[PenalisedTerm]:
    """The fields, and then the effects, at the kept rows. See `FieldTerm` for `settled`."""
    kept = observations.kept
    sites = observations.sites
    first = fields[0].penalty
    comm = first.basis.domain.comm
    psi = sites.psi if kept.all() else sites.psi[kept]
    time = observations.time
    terms: list[PenalisedTerm] = []
    for field in fields:
        transfer = None
        if field.transfer is not None:
            rows = csr_array(kron(field.transfer, eye_array(time.size), format="csr"))
            transfer = Matrix(comm, rows, field.penalty.basis.dofs.size * time.size)
        curved = sites.nodes is not None
        terms.append(
            FieldTerm(field.name, field.penalty, time, psi, curved=curved, transfer=transfer, settled=settled)
        )
        if time.initial is not None:  # the first field holds all of it
            time = replace(time, initial=0.0)
    for effect, values in zip(effects, split_columns(observations.covariates[kept], effects)[1], strict=True):
        if isinstance(effect, Blocked):
            terms.append(BlockTerm(comm, effect, effect.rows(values)))
        else:
            penalty = varying.get(effect.name) or Penalty(
                first.basis, _pde_of_coefficient(first), position=Position(f" of {effect.name}")
            )
            terms.append(FieldTerm(effect.name, penalty, Steady(), sites.space[kept], by=values[:, 0]))
    return terms


def _pde_of_coefficient(first: Penalty) -> PDE:
    """The first field's diffusion, if the user gave one that is known, and nothing else: constants stay free."""
    diffusion = first.pde.diffusion
    if isinstance(diffusion, Unknown) and diffusion.times is not None:
        diffusion = diffusion.times
    is_estimated = isinstance(diffusion, ufl.core.expr.Expr) and bool(parameters_in(diffusion))
    if is_estimated or changes_in_time(diffusion) or isinstance(diffusion, Unknown | Real):
        tensor = aspect_tensor(first.basis.domain)
        return PDE() if tensor is None else PDE(diffusion=tensor)
    return PDE(diffusion=diffusion, weight=first.pde.weight)

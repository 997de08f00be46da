"""What a model and a call say besides their data, and the steps that every kind of model takes with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.errors import one_of
from pdereg.base.journal import Journal
from pdereg.base.noise import checked_seed
from pdereg.effects.effect import Effect
from pdereg.estimation.earlier import Earlier
from pdereg.estimation.fields import FieldPlan
from pdereg.estimation.plan import Plan
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import MeshedDomain
from pdereg.inputs.layout import Layout
from pdereg.inputs.observations import Observations
from pdereg.inputs.placing import refuse_plane_of_degrees
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.inputs.smoothing_options import read_request
from pdereg.inputs.totals import refuse_totals
from pdereg.physics.time import Parabolic, Splines
from pdereg.physics.time_bases import TIME_WEIGHT
from pdereg.stats.families.family import Family
from pdereg.stats.search.request import Request


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """A `Model` without its family. The methods are collective."""

    fields: list[FieldPlan]
    time: Splines | Parabolic | None
    solver: str
    petsc_options: Mapping[str, Any]

    @property
    def domain(self) -> MeshedDomain:
        return self.fields[0].penalty.basis.domain

    def leaves_constants_free(self) -> bool:
        has_initial = isinstance(self.time, Parabolic) and self.time.initial is not None
        return not has_initial and any(field.penalty.leaves_constants_free() for field in self.fields)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitCall:
    """The options of `Model.fit` that are the same on every rank. `FitCall.of` and the methods are collective."""

    model: Specification
    lam: Any = "auto"
    rho: Any = None
    cascade_rho: Any = None
    intercept: bool = False
    outside: str = "raise"
    distributed: bool = False
    seed: int = 0
    trace: str | int = "auto"
    start: Earlier | None = None
    checkpoint: Any = None
    journal: Journal = dataclasses.field(default_factory=Journal)

    @classmethod
    def of(cls, model: Specification, **options: Any) -> "FitCall":
        agreed(model.domain.comm, **options)
        call = cls(model=model, **options)
        one_of("outside", call.outside, ("raise", "drop", "snap"))
        trace = call.trace
        if isinstance(trace, Integral) and int(trace) > 0:
            trace = int(trace)
        else:
            one_of("trace (or a number of probes)", trace, ("auto", "exact"))
        return replace(call, seed=checked_seed(call.seed), trace=trace)

    def keeping_checkpoint(self) -> AbstractContextManager[None]:
        return self.journal.opened(self.model.domain.comm, self.checkpoint)

    def read(self, where: Any, covariates: Any, times: Any, **vectors: Any) -> tuple[Layout, Basis, Inputs]:
        """The `vectors` are as for `read_inputs`."""
        domain = self.model.domain
        passes = domain.comm.rank == 0 or self.distributed
        layout = Layout.of(
            domain.comm,
            domain.geography,
            passes,
            where=where,
            z=vectors.get("z"),
            covariates=covariates,
            times=times,
        )
        basis = self.model.fields[0].penalty.basis.placed_in(layout.geography)
        inputs = read_inputs(
            basis,
            where,
            distributed=self.distributed,
            clock=layout.clock,
            encoder=layout.encoder,
            covariates=layout.covariates,
            times=times,
            rasters=layout.rasters,
            **vectors,
        )
        refuse_plane_of_degrees(basis, inputs.rows, inputs.where)
        refuse_totals(inputs.rows, inputs.where, inputs.z)
        return layout, basis, inputs

    def request(self, observations: Observations, effects: Sequence[Effect] = ()) -> Request:
        terms = [term.name for term in self.model.fields] + [effect.name for effect in effects]
        first = self.model.fields[0].penalty
        return read_request(
            self.lam,
            self.rho,
            self.cascade_rho,
            observations.time,
            density=observations.inputs.rows.sum(observations.kept) / self.model.domain.measure,
            terms=terms,
            is_compound=len(terms) > 1 or first.pde.has_tension or bool(first.varying),
        )

    def plan(
        self,
        observations: Observations,
        request: Request,
        family: Family,
        *,
        names: Sequence[str] = (),
        effects: Sequence[Effect] = (),
        labels: Any = None,
    ) -> Plan:
        time = observations.time
        # A given λ_T can make ∂f/∂t a known term, against which the size of the unknown ones can be told.
        listed = request.weights.get(TIME_WEIGHT)
        rate = 0.0 if listed is None else time.known_rate(np.exp(np.log(listed).mean()))
        plan = Plan(
            fields=[field.during(time, rate) for field in self.model.fields],
            effects=effects,
            family=family,
            names=list(names),
            intercept=self.intercept,
            request=request,
            solver=self.model.solver,
            petsc_options=self.model.petsc_options,
            seed=self.seed,
            trace=self.trace,
            labels=labels,
            journal=self.journal,
        )
        return self.start.as_start_of(plan, time) if self.start and not request.start else plan

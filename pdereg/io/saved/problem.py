"""All that a saved fit needs to be solved again, for its intervals and tests. All of it is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, held_back, one_of, warn
from pdereg.base.noise import checked_seed
from pdereg.base.parallel import collected, from_root, on_root
from pdereg.base.rows import Sharing
from pdereg.effects.effect import Blocked
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.fields import FieldPlan, transfer_to
from pdereg.estimation.plan import Plan
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.regions import Regions
from pdereg.inputs.observations import Observations, kept_during
from pdereg.inputs.reading import Inputs
from pdereg.inputs.sites import find_sites
from pdereg.inputs.smoothing_options import read_request
from pdereg.io.saved.entries import finite_array, reporting_damage, saved_array, saved_count
from pdereg.io.saved.orders import SavedOrder
from pdereg.io.saved.penalties import describe_penalty, restored_penalty
from pdereg.io.saved.places import checked_saved_mesh, describe_mesh, restored_domain
from pdereg.physics.terms import values_at_dofs
from pdereg.results.result import Result
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.term import PenalisedTerm
from pdereg.stats.inference.determination import Shifts
from pdereg.stats.search.request import Request

_BY_ROW = ("covariates", "weights", "offset")


def describe_problem(result: Result) -> dict[str, Any] | None:
    """The entry `problem`, whole on rank 0. A fit from a file that had none has none."""
    source = result.source
    if not isinstance(source, Estimation):
        return source.problem.entry if isinstance(source.problem, SavedProblem) else None
    observations = source.observations
    plan = source.plan
    theta = source.state.theta
    entry: dict[str, Any] = {
        "seed": plan.seed,
        "trace": plan.trace,
        "initial": None,
        "varying": None,
        "fields": [],
    }
    for name in _BY_ROW:
        own = getattr(observations, name)
        shares = collected(result.domain.comm, own * observations.kept if name == "weights" else own)
        entry[name] = None if shares is None else np.concatenate(shares)
    if plan.labels is not None and (labels := collected(result.domain.comm, plan.labels)):
        entry["groups"] = np.unique(np.concatenate(labels), return_inverse=True)[1]
    if (initial := observations.time.initial) is not None:
        basis = plan.penalty.basis
        entry["initial"] = SavedOrder.of_dofs(basis).gathered(values_at_dofs("initial", initial, basis))
    for field in plan.fields:
        mesh = None if field.transfer is None else describe_mesh(field.penalty.basis.domain)
        entry["fields"].append(describe_penalty(field.penalty, theta) | {"mesh": mesh})
    varying = [term for term in source.stack.terms if isinstance(term, FieldTerm) and not term.is_summed]
    if varying:
        entry["varying"] = describe_penalty(varying[0].operators.penalty, theta)
    entry["shifts"] = {
        "widen": source.shifts.widen,
        "beta": source.state.problem.design.to_beta @ source.shifts.gamma,
        "terms": [
            _order_of(term).gathered(_by_dof(term, source.shifts.f[rows])) for term, rows, _ in source.stack
        ],
    }
    return entry


def _order_of(term: PenalisedTerm) -> SavedOrder:
    if isinstance(term, FieldTerm):
        return SavedOrder.of_dofs(term.operators.penalty.basis)
    return SavedOrder(
        term.coefficients, np.arange(term.coefficients.count) if term.coefficients.comm.rank == 0 else None
    )


def _by_dof(term: PenalisedTerm, block: Floats) -> Floats:
    """(N, m, k) from (N·m, k)."""
    steps = term.operators.time.size if isinstance(term, FieldTerm) else 1
    return block.reshape(len(block) // steps, steps, block.shape[1])


class SavedProblem:
    """A `StoredProblem`. Rank 0 keeps the file's `entry`, and checks it when it is first needed."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry
        self._estimation: Estimation | None = None

    def estimation(self, result: Result) -> Estimation:
        if self._estimation is not None:
            return self._estimation
        # The fit gave its warnings when it was made.
        with progress.showing(result.domain.comm, "Solving again"), held_back():
            estimation = Estimation(self._plan(result), self._observations(result))
        if estimation.has_intercept != result.has_intercept:
            raise InputError("The saved fit does not match its own model. Fit the model again.")
        state = estimation.state
        if abs(state.deviance - result.deviance) > 0.01 * result.deviance + 1e-8 * (
            state.problem.null_deviance + 1
        ):
            warn(
                f"Solved again, the saved fit has the deviance {state.deviance:.6g} in place of {result.deviance:.6g}, "
                "so its intervals and tests are doubtful. Fit the model again."
            )
        estimation.choice = replace(estimation.choice, known_edf=result.edf)
        estimation.shifts = self._shifts(estimation)
        self._estimation = estimation
        return estimation

    def _shifts(self, estimation: Estimation) -> Shifts:
        terms = estimation.stack.terms
        design = estimation.state.problem.design
        orders = [_order_of(term) for term in terms]

        @reporting_damage()
        def read() -> tuple[Floats, list[Floats], float]:
            saved = self.entry["shifts"]
            if not 1 <= (widen := float(saved.get("widen", 1.0))) < np.inf:
                raise ValueError("the widening of the variances is out of range")
            count = saved["beta"].shape[1]
            shapes = [
                (order.rows.count, term.coefficients.count // order.rows.count, count)
                for term, order in zip(terms, orders, strict=True)
            ]
            arrays = [
                finite_array({"shifts": one}, "shifts", *shape)
                for one, shape in zip(saved["terms"], shapes, strict=True)
            ]
            return finite_array(saved, "beta", len(design.names), count), arrays, widen

        comm = estimation.smoother.rows.comm
        nothing: Any = (None, [None] * len(terms), None)
        beta, arrays, widen = on_root(comm, read) or nothing
        gamma = design.triangle @ comm.bcast(beta)
        parts = [
            order.scattered(array).reshape(term.coefficients.size, gamma.shape[1])
            for term, order, array in zip(terms, orders, arrays, strict=True)
        ]
        return Shifts(np.concatenate(parts), gamma, comm.bcast(widen))

    def _plan(self, result: Result) -> Plan:
        basis = result.field.basis
        count = len(result.terms) - len(result.effects)

        @reporting_damage()
        def read() -> tuple[int, str | int]:
            trace = self.entry["trace"]
            trace = (
                one_of("its trace", trace, ("auto", "exact"))
                if isinstance(trace, str)
                else saved_count(self.entry, "trace", 1)
            )
            if len(self.entry["fields"]) != count or not all("mesh" in one for one in self.entry["fields"]):
                raise ValueError("the penalties do not match the fields")
            return checked_seed(self.entry["seed"]), trace

        seed, trace = from_root(basis.domain.comm, read)
        varying = [effect.name for effect in result.encoder.effects if not isinstance(effect, Blocked)]
        return Plan(
            fields=[self._field(result, index) for index in range(count)],
            varying={
                name: restored_penalty(self.entry and self.entry.get("varying"), basis, f" of {name}", 1)
                for name in varying
            },
            effects=result.encoder.effects,
            family=result.family,
            names=result.encoder.names,
            intercept=result.has_intercept,
            request=_settled_request(result),
            solver=result.solver if result.solver in ("direct", "iterative") else "auto",
            petsc_options={},
            seed=seed,
            trace=trace,
            labels=self._labels(result),
        )

    def _labels(self, result: Result) -> Any:
        """They sort as the user's did, and so make the same folds."""

        @reporting_damage()
        def read() -> Any:
            if self.entry.get("groups") is None:
                return None
            return np.strings.zfill(
                saved_array(self.entry, "groups", "i", len(result.fitted)).astype(str), 20
            )

        comm = result.domain.comm
        return Sharing(comm, len(result.fitted), distributed=False).take(on_root(comm, read))

    def _field(self, result: Result, index: int) -> FieldPlan:
        basis = first = result.field.basis
        comm = first.domain.comm
        entry = self.entry and self.entry["fields"][index]

        @reporting_damage()
        def read() -> Any:
            return None if index == 0 or entry["mesh"] is None else checked_saved_mesh(entry["mesh"])

        mesh = on_root(comm, read)
        if comm.bcast(mesh is not None):
            basis = Basis(restored_domain(comm, mesh, first.domain.crs, MeshedDomain), first.degree)
        transfer = transfer_to(first, basis, index + 1)
        penalty = restored_penalty(entry, basis, f" {index + 1}" if index else "", result.field.time.size)
        return FieldPlan(result.terms[index].name, penalty, transfer)

    def _observations(self, result: Result) -> Observations:
        basis = result.field.basis
        comm = basis.domain.comm
        sharing = Sharing(comm, len(result.fitted), distributed=False)
        has_value = ~np.isnan(result.fitted)
        width = len(result.encoder.names) + sum(effect.arity for effect in result.encoder.effects)

        @reporting_damage()
        def read() -> dict[str, Any]:
            shapes = {
                "covariates": (len(has_value), width),
                "weights": has_value.shape,
                "offset": has_value.shape,
            }
            arrays = {name: saved_array(self.entry, name, "f", *shapes[name]) for name in _BY_ROW}
            kept = has_value & (arrays["weights"] > 0)
            is_finite = all(np.isfinite(array[kept]).all() for array in arrays.values())
            if not (is_finite and kept.sum() == result.n):
                raise ValueError("the rows do not match the fit")
            if self.entry["initial"] is not None:
                arrays["initial"] = finite_array(self.entry, "initial", basis.dofs.count)
            return arrays

        arrays = on_root(comm, read) or {}
        time = result.field.time
        if comm.bcast("initial" in arrays):
            initial = SavedOrder.of_dofs(basis).scattered(arrays.get("initial"))
            time = replace(time, initial=basis.function(initial, "initial"))
        by_row = {name: sharing.take(arrays.get(name)) for name in _BY_ROW}
        kept = has_value[sharing.rows.indices] & (by_row["weights"] > 0)
        # A fitted point that lies outside was snapped.
        snap = not isinstance(result.where, Regions)
        sites = find_sites(basis, sharing.rows, result.where, snap=snap, log_link=result.integrates_exp)
        return Observations(
            inputs=Inputs(sharing, result.where, times=result.times, z=result.y, **by_row),
            basis=basis,
            time=time,
            sites=kept_during(sites, time, result.times, kept),
            y=result.y,
            kept=kept,
            **by_row,
        )


def _settled_request(result: Result) -> Request:
    names = [term.name for term in result.terms]
    request = read_request(
        result.lam, None, None, result.field.time, density=1.0, terms=names, is_compound=False
    )
    blocks = [term for term in result.terms if isinstance(term.effect, Blocked)]
    return replace(
        request, held={name: one for term in blocks for name, one in term.theta.items()}, is_final=True
    )

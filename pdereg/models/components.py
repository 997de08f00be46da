"""Functional principal components of fields that were measured at the same sites. All of it is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base import progress
from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats, as_floats, listing
from pdereg.base.errors import InputError, held_back, positive_count, warn
from pdereg.base.labels import paired
from pdereg.base.parallel import anywhere, together, total
from pdereg.estimation.estimate import estimate
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.field_values import FieldValues
from pdereg.inputs.covariates import Columns
from pdereg.inputs.observations import observe
from pdereg.inputs.reading import Inputs
from pdereg.inputs.time_quadrature import rule_in_time
from pdereg.models.specification import FitCall
from pdereg.results.result import Result, finished
from pdereg.solvers.matrix import Matrix
from pdereg.stats.design import Design
from pdereg.stats.families.amounts import Gaussian
from pdereg.stats.principal import Decomposition


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentsEstimate:
    """Each loading has ∫f² = 1.

    Attributes:
        mean: The fit of the sites' means.
        loadings: (N, m, k) their coefficients.
        scores: (subjects, k), whole on every rank.
        shares, lams: For each component.
        observed: The share of the values that are not gaps.
    """

    mean: Result
    loadings: Floats
    scores: Floats
    shares: Floats
    lams: list[float | tuple[float, ...]]
    observed: float

    def loading(self, index: int) -> FieldValues:
        return replace(self.mean.field, coefficients=self.loadings[:, :, index])

    @property
    def mean_field(self) -> FieldValues:
        return replace(self.mean.field, coefficients=self.mean.field.coefficients + self.mean.intercept)


def estimate_components(call: FitCall, where: Any, z: Any, count: Any, times: Any) -> ComponentsEstimate:
    """See `Model.pca`."""
    layout, basis, inputs = call.read(where, None, times)
    comm = basis.domain.comm
    agreed(comm, components=count)
    count = positive_count("components", count)
    data = _by_site(inputs, z)
    seen = (~np.isnan(data)).sum(axis=1)
    with progress.showing(comm, "Assembling"):
        means = np.sum(data, axis=1, where=~np.isnan(data)) / np.maximum(seen, 1)
        inputs = replace(inputs, z=means, weights=seen.astype(float))
        family = Gaussian("identity")
        observations = observe(
            inputs, basis, time=call.model.time, clock=layout.clock, family=family, outside=call.outside
        )
        kept = observations.kept
        data = data if kept.all() else data[kept]
        is_seen = total(comm, (~np.isnan(data)).sum(axis=0)) > 0
        if not is_seen.all():
            warn(
                f"The subjects {listing(np.flatnonzero(~is_seen))} have no value at any site. Their scores are NaN."
            )
            data = data[:, is_seen]
        most = min(int(is_seen.sum()) - 1, int(inputs.rows.sum(kept)))
        if count > most:
            raise InputError(
                f"components={count} is more than the {most} that these subjects and sites allow."
            )
        differs = np.fmax.reduce(data, axis=1) > np.fmin.reduce(data, axis=1)
        if anywhere(comm, (seen[kept] > 1).any()) and not anywhere(comm, differs.any()):
            raise InputError("The subjects have the same values at every site, so there is no component.")

        call = replace(call, intercept=not call.model.fields[0].penalty.pde.boundary)  # those set the level
        request = call.request(observations)
        estimation = estimate(call.plan(observations, request, family), observations)
        problem = estimation.as_observed
        smoother = estimation.smoother.without_forcing()
        problem = replace(
            problem,
            smoother=smoother,
            design=Design(problem.rows, np.zeros((problem.rows.size, 0)), [], smoother.free),
            weights=np.ones(problem.rows.size),
        )
        found = Decomposition(problem, request, estimation.survey, data, estimation.state.eta, count)
        if (observed := inputs.rows.sum(seen[kept]) / (problem.rows.count * len(is_seen))) < 1:
            # A site's own subjects may have been unusual ones.
            means = means.copy()
            means[kept] = found.means
            observations = replace(observations, y=means)
            with held_back():  # it would only repeat the first one's warnings
                estimation = estimate(estimation.plan, observations)
    for number, component in enumerate(found.components, start=1):
        if component.doubt:
            warn(f"Component {number}: {component.doubt}")

    loadings = np.column_stack(
        [estimation.stack.summed(one.state.estimate.fields.f) for one in found.components]
    )
    loadings = loadings.reshape(basis.dofs.size, observations.time.size, count)
    at_sites = np.column_stack([one.at_sites for one in found.components])
    signs = np.where(problem.rows.max(at_sites) >= problem.rows.max(-at_sites), 1.0, -1.0)
    sizes = signs * _norms(estimation, loadings)
    scores = np.full((len(is_seen), count), np.nan)
    scores[is_seen] = np.column_stack([one.direction for one in found.components]) * sizes
    weights = [(float(one.state.lam), *request.weights_of(one.state).values()) for one in found.components]
    return ComponentsEstimate(
        mean=finished(estimation, Columns.of(None), layout.coordinates),
        loadings=loadings / sizes,
        scores=scores,
        shares=found.shares(),
        lams=[one if len(one) > 1 else one[0] for one in weights],
        observed=float(observed),
    )


def _by_site(inputs: Inputs, z: Any) -> Floats:
    """This rank's sites (n, subjects), as a copy."""
    sharing = inputs.sharing
    rows = sharing.rows
    values = None
    with together(rows.comm):
        if (rows.size > 0) if sharing.distributed else (rows.comm.rank == 0):
            sites = rows.size if sharing.distributed else rows.count
            z = paired({"the points": inputs, "z.T": z.T})["z.T"].T if hasattr(z, "iloc") else z
            values = as_floats(z, "z")
            if values.ndim != 2 or values.shape[1] != sites:
                hint = " Transpose it." if values.ndim == 2 and len(values) == sites else ""
                raise InputError(
                    f"z must have shape (subjects, {sites}), a column for each site; got {values.shape}.{hint}"
                )
            values = values.T
    if len(set(rows.comm.allgather(None if values is None else values.shape[1])) - {None}) != 1:
        raise InputError("z must have the same subjects on every rank that has sites.")
    data = sharing.take(values)
    rows.refuse(np.isinf(data).any(axis=1), "z is infinite at the sites in {rows}. Mark gaps with NaN.")
    return data


def _norms(estimation: Estimation, loadings: Floats) -> Floats:
    """(k,) the root of ∫f², over space and time."""
    basis = estimation.observations.basis
    time = estimation.observations.time
    moments, lengths = rule_in_time(time, 4)
    in_time = np.sqrt(lengths)[:, None] * time.rows(moments).toarray()
    mass = Matrix(basis.domain.comm, estimation.plan.penalty.mass, basis.dofs.size)
    seen = np.where(estimation.stack.first.unseen[:, None, None], 0.0, loadings)
    at_moments = [np.ascontiguousarray(seen[:, :, index] @ in_time.T) for index in range(seen.shape[2])]
    return np.sqrt([basis.dofs.sum(values * (mass @ values)).sum() for values in at_moments])

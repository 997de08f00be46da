"""The rows that a model is fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError, warn
from pdereg.base.spelling import option, response, spelled
from pdereg.geometry.basis import Basis
from pdereg.geometry.regions import Regions
from pdereg.inputs.reading import Inputs
from pdereg.inputs.sites import Sites, describe_outside, find_sites, times_out_of_range
from pdereg.physics.clock import Clock
from pdereg.physics.time import Parabolic, Splines, time_basis
from pdereg.physics.time_bases import Steady, TimeBasis
from pdereg.stats.families.family import Family


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """This rank's input rows, of which those `kept` are fitted. `y` is a proportion for the binomial.

    If some are copies, `originals` has for each row the one that stands for it.
    """

    inputs: Inputs
    basis: Basis
    time: TimeBasis
    sites: Sites
    y: Floats
    covariates: Floats
    weights: Floats
    offset: Floats
    kept: Booleans
    originals: Integers | None = None

    @property
    def names(self) -> Any:
        """What messages call this rank's kept rows: their regions' names, or their numbers in the input."""
        where = self.inputs.where
        return (np.array(where.names) if isinstance(where, Regions) else self.inputs.rows.indices)[self.kept]

    def mean_covariates(self) -> Floats:
        """Over the kept rows. Collective."""
        rows = self.inputs.rows
        return rows.sum(self.covariates[self.kept]) / rows.sum(self.kept)

    def without(self, held_out: Booleans) -> "Observations":
        return replace(self, kept=self.kept & ~held_out)

    def aligned(self, values: Floats) -> Floats:
        """Values for the kept rows, in the caller's layout and with NaN in the others. Collective."""
        return self.inputs.sharing.give(self.for_all_rows(values))

    def for_all_rows(self, values: Floats) -> Floats:
        """The same for this rank's rows. A copy has its original's. Collective."""
        full = np.full((len(self.kept), *values.shape[1:]), np.nan)
        full[self.kept] = values
        return full if self.originals is None else self.inputs.rows.fetch(full.__getitem__, self.originals)


def observe(
    inputs: Inputs,
    basis: Basis,
    *,
    time: Splines | Parabolic | None,
    clock: Clock,
    family: Family,
    outside: str,
) -> Observations:
    """Check and locate the rows, and warn of those that are left out. Collective."""
    rows = inputs.rows
    if inputs.z is None:
        raise InputError("z is missing: pass one value for each row (under MPI, at least on rank 0).")
    if inputs.trials is not None and not family.has_trials:
        raise InputError(f"{option('trials')} is for the binomial family, but the family is {family.name}.")
    if outside == "snap" and isinstance(inputs.where, Regions):
        raise InputError(f"{option('outside', 'snap')} is for points. For regions use 'raise' or 'drop'.")
    covariates = np.zeros((rows.size, 0)) if inputs.covariates is None else inputs.covariates
    offset = np.zeros(rows.size) if inputs.offset is None else inputs.offset
    y = inputs.z
    weights = np.ones(rows.size) if inputs.weights is None else inputs.weights
    if inputs.trials is not None:
        rows.refuse(
            (inputs.trials == 0) & (y > 0),
            f"{response()} has successes without trials in {{rows}}.",
        )
        y = y / np.where(inputs.trials > 0, inputs.trials, 1.0)
        weights = weights * inputs.trials

    missing = np.isnan(y) | np.isnan(covariates).any(axis=1) | np.isnan(offset)
    kept = ~missing & (weights > 0)
    rows.refuse(
        kept & ~family.accepts(y),
        f"{response()} must be {family.support()} for the {family.name} family, unlike in {{rows}}.",
    )
    sites = find_sites(basis, rows, inputs.where, snap=outside == "snap", log_link=family.link == "log")
    if lost := describe_outside(
        basis.domain, rows, inputs.where, kept & ~sites.found, distance=outside == "raise"
    ):
        if outside == "raise":
            remedy = spelled("outside='drop' or 'snap'", "--outside drop or snap")
            wider = "Enlarge the domain"
            if basis.domain.cell_dim == 1:
                wider = f"Say how far they may lie from the network with the domain's {option('snap')}"
            raise InputError(f"{lost} {wider}, or pass {remedy}.")
        warn(f"{lost} They were dropped.")
    kept &= sites.found
    in_time = _time_basis(time, clock, inputs, kept)
    beyond = times_out_of_range(in_time, rows, inputs.times, kept, allowed=outside == "drop")
    if listed := rows.describe(beyond):
        warn(f"The times of {listed} are out of the model's range. They were dropped.")
    if listed := rows.describe(missing):
        warn(
            f"Left out of the fit, because {response()}, a covariate or the offset is missing (NaN): {listed}."
        )
    kept &= ~beyond
    if not rows.sum(kept):
        raise InputError(
            f"None of the {rows.count:,} rows can be fitted: they are missing, outside or have no weight."
        )
    _require_variation(family, inputs, y[kept])
    sites = kept_during(sites, in_time, inputs.times, kept)
    # A count's variance is set by its mean, whatever the size of its region.
    if family.free_scale and not family.discrete:
        weights = weights * sites.precision
    return Observations(
        inputs=inputs,
        basis=basis,
        time=in_time,
        sites=sites,
        y=y,
        covariates=covariates,
        weights=weights,
        offset=offset,
        kept=kept,
    )


def kept_during(sites: Sites, time: TimeBasis, times: Floats | None, kept: Booleans) -> Sites:
    """`Sites.during`, where the rows that are left out may have any times, or none."""
    if times is None:
        return sites
    stand_in = time.knots[0] if times.ndim == 1 else time.knots[:2, None]
    return sites.during(time, np.where(kept, times.T, stand_in).T)


def _time_basis(time: Splines | Parabolic | None, clock: Clock, inputs: Inputs, kept: Booleans) -> TimeBasis:
    if time is None:
        return Steady()
    if inputs.times is None:
        raise InputError(
            f"This model has time, so {spelled('times=', '--time')} is needed: one for each row."
        )
    finite = inputs.times[kept][np.isfinite(inputs.times[kept])]
    return time_basis(time, clock, (-inputs.rows.max(-finite), inputs.rows.max(finite)))


def _require_variation(family: Family, inputs: Inputs, y: Floats) -> None:
    if not family.discrete:
        return
    rows = inputs.rows
    if rows.max(y) == 0 or (family.has_trials and rows.max(1 - y) == 0):
        outcome = "zero" if rows.max(y) == 0 else "a success"
        raise InputError(
            f"Every {spelled('z', 'response')} is {outcome}, so the {family.name} model's linear predictor "
            "has no finite estimate."
        )

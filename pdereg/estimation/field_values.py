"""A finite-element field that can be evaluated anywhere, and cut at a time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import warn
from pdereg.base.parallel import anywhere, from_root
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.exponentials import LogMeanExp
from pdereg.geometry.meshed import MeshedDomain
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.inputs.sites import Sites, describe_outside, find_sites, times_out_of_range
from pdereg.physics.time_bases import Steady, TimeBasis
from pdereg.solvers.matrix import Matrix, free_unused


@dataclass(frozen=True, eq=False)
class Sampler:
    """The basis at new rows, and which of them have an estimate.

    Rows that are not linear in f have their gradient at the estimate as `observer`, and the rest as `shift`.
    """

    observer: Matrix
    valid: Booleans
    precision: Floats
    shift: Floats | float = 0.0
    sites: Sites | None = None

    def masked(self, values: Floats) -> Floats:
        """`values` (p, ...) with NaN in the rows that have no estimate."""
        values[~self.valid] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class FieldValues:
    """A field in space, or in space and time. Its methods are collective.

    Attributes:
        coefficients: (N, m) for this rank's own dofs and the m functions of time.
        unseen: (N,) the dofs on parts of the domain that had no data.
    """

    basis: Basis
    time: TimeBasis
    coefficients: Floats
    unseen: Booleans
    name: str = "f"

    @property
    def domain(self) -> MeshedDomain:
        return self.basis.domain

    def __call__(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The values (n,) at points or over `Regions`; NaN, with a warning, outside the domain."""
        inputs = read_inputs(self.basis, points, distributed=distributed, clock=self.time.clock, times=times)
        return inputs.sharing.give(self.values(self.sampler(inputs)))

    field = __call__

    @cached_property
    def f(self) -> Any:
        """The DOLFINx function; with time, a list with one for each knot or step."""
        return self.functions(self.name)

    def functions(self, name: str) -> Any:
        columns = np.where(self.unseen[:, None], np.nan, self.coefficients @ self.time.at_knots.T)
        functions = [self.basis.function(column, name) for column in columns.T]
        return functions[0] if self.time.is_steady else functions

    def at(self, time: Any) -> Self:
        """The field in space at one time."""
        moment = from_root(self.domain.comm, lambda: self.time.read_moment(time))
        return replace(self, time=Steady(), coefficients=self._coefficients_at(moment))

    def at_dofs(self, moment: float) -> Floats:
        """The values at this rank's own dofs, NaN on parts that had no data. Not collective."""
        return np.where(self.unseen, np.nan, self._coefficients_at(moment)[:, 0])

    def _coefficients_at(self, moment: float) -> Floats:
        return self.coefficients @ self.time.rows(np.array([moment])).toarray().T

    def sampler(self, inputs: Inputs, log_link: bool = False) -> Sampler:
        """Locate new rows, and warn of those that have no estimate. With `log_link`, integrals are of exp f."""
        times_out_of_range(self.time, inputs.rows, inputs.times)
        sites = find_sites(self.basis, inputs.rows, inputs.where, log_link=log_link)
        sites = sites.during(self.time, inputs.times)
        if lost := describe_outside(self.domain, inputs.rows, inputs.where, ~sites.found):
            warn(f"{lost} Their values are NaN.")
        sampler = self.sampler_at(sites)
        if listed := inputs.rows.describe(sites.found & ~sampler.valid):
            warn(f"A part of the domain that has no data holds {listed}. Their values are NaN.")
        return sampler

    def sampler_at(self, sites: Sites) -> Sampler:
        comm = self.domain.comm
        valid = sites.found
        free_unused(comm)
        if anywhere(comm, self.unseen):
            reach = Matrix(comm, abs(sites.space), self.basis.dofs.size)
            touched = reach @ self.unseen[:, None].astype(float)
            valid = valid & (touched[:, 0] == 0)
        if sites.nodes is None:
            return Sampler(
                Matrix(comm, sites.psi, self.coefficients.size), valid, sites.precision, 0.0, sites
            )
        f = self.coefficients.ravel()
        curve = LogMeanExp(Rows(comm, len(f)), sites.nodes)
        gradient = Matrix(comm, curve.gradient(f), len(f))
        shift = sites.log_extent + curve(f) - (gradient @ f[:, None])[:, 0]
        return Sampler(gradient, valid, sites.precision, shift, sites)

    def values(self, sampler: Sampler) -> Floats:
        return sampler.masked((sampler.observer @ self.coefficients.reshape(-1, 1))[:, 0] + sampler.shift)

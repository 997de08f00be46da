"""Where and when rows are: from points or regions, and times, to the matrix Ψ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, runs
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.exponentials import Quadrature
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.regions import Regions, regions_in
from pdereg.inputs.time_quadrature import nodes_in_time
from pdereg.physics.time_bases import TimeBasis

type Where = Floats | Regions


@dataclass(frozen=True, eq=False)
class Sites:
    """This rank's rows: the basis at their points or its mean over their regions, and the same in time.

    `extent` is a region's measure times an interval's length, with 1 for a point or a moment. A row that is
    not `found` in the domain is empty. Rows are the mean of f, or its `integral`, or if they have `nodes`
    the logarithm of the integral of exp f: then `psi` is the mean, which is their gradient at a flat f.
    """

    space: csr_array
    extent: Floats
    found: Booleans
    integral: bool = False
    time: csr_array | None = None
    nodes: Quadrature | None = None

    def during(self, time: TimeBasis, times: Floats | None) -> "Sites":
        """The same places at `times`, (n,) or intervals (n, 2)."""
        if times is None:
            return self
        lengths = times[:, 1] - times[:, 0] if times.ndim == 2 else 1.0
        nodes = None if self.nodes is None else _nodes_during(self.nodes, time, times)
        return replace(self, extent=self.extent * lengths, time=time.rows(times), nodes=nodes)

    @cached_property
    def psi(self) -> csr_array:
        means = self.space if self.time is None else _row_products(self.space, self.time)
        return csr_array(means.multiply(self.extent[:, None])) if self.integral else means

    @property
    def log_extent(self) -> Floats:
        """What turns the logarithm of the mean of exp f into that of its integral; 0 for other rows."""
        return np.zeros(len(self.extent)) if self.nodes is None else np.log(self.extent)

    @property
    def precision(self) -> Floats:
        """The weight that a row has by its extent."""
        return 1 / self.extent if self.integral else self.extent


def as_where(where: Any, dim: int, geography: Geography, name: str = "points") -> Where:
    """Regions, or anything else as (n, dim) points, in the system of a mesh."""
    return regions_in(geography, where) if isinstance(where, Regions) else geography.located(where, dim, name)


def find_sites(basis: Basis, rows: Rows, where: Where, snap: bool = False, log_link: bool = False) -> Sites:
    """Locate this rank's rows in space. Collective.

    With `snap`, a point outside goes to the nearest place. With `log_link`, integrals are those of exp f.
    """
    if isinstance(where, Regions):
        is_integral = where.kind == "integral"
        nodes = basis.nodes_over(where, rows) if is_integral and log_link else None
        space = basis.over(where, rows) if nodes is None else nodes.integrals()
        extent = space.sum(axis=1)
        found = extent > 1e-14 * basis.domain.measure
        extent = np.where(found, extent, 1.0)
        means = csr_array(space.multiply((found / extent)[:, None]))
        means.sort_indices()
        return Sites(means, extent, found, integral=is_integral and not log_link, nodes=nodes)
    rows.refuse(
        ~np.isfinite(where).all(axis=1), "The coordinates of {rows} are NaN or infinite. Remove them."
    )
    location = basis.domain.locator.locate(where)
    if snap and rows.sum(missing := ~location.found):
        nearest = basis.domain.locator.nearest(where[missing])
        location.cells[missing] = nearest.cells
        location.weights[missing] = nearest.weights
    return Sites(basis.at(location), np.ones(rows.size), location.found)


def times_out_of_range(
    time: TimeBasis, rows: Rows, times: Floats | None, used: Booleans | bool = True, allowed: bool = False
) -> Booleans:
    """Check the `used` rows' times, and flag those beyond the knots if that is `allowed`. Collective."""
    time.require_times(times is not None)
    if times is None:
        return np.zeros(rows.size, dtype=bool)
    columns = times[:, None] if times.ndim == 1 else times
    rows.refuse(
        used & ~np.isfinite(columns).all(axis=1), "times is missing or infinite in {rows}. Remove them."
    )
    backwards = used & (np.diff(columns) <= 0).any(axis=1)
    rows.refuse(backwards, "times has an interval that does not end after its start in {rows}.")
    beyond = used & ~time.covers(columns).all(axis=1)
    if not allowed:
        rows.refuse(beyond, f"times is out of range in {{rows}}: the model runs {time.span}.")
    return beyond


def describe_outside(
    domain: MeshedDomain, rows: Rows, where: Where, outside: Booleans, distance: bool = False
) -> str:
    """Which rows lie outside the domain, and the likely cause; '' if none does. Collective."""
    if isinstance(where, Regions):
        listed = rows.describe(outside, where.names)
        return f"The regions in {listed} are empty or outside the domain." if listed else ""
    if not (listed := rows.describe(outside)):
        return ""
    message = f"The points in {listed} of {rows.count:,} are outside the domain"
    if distance:
        sample = where[outside][:: 1 + rows.size // 200]
        message += f", by up to about {rows.max(domain.locator.nearest(sample).miss):.3g}"
    return message + "." + (_why_outside(domain, rows, where) if rows.sum(outside) > rows.count / 2 else "")


def _why_outside(domain: MeshedDomain, rows: Rows, points: Floats) -> str:
    if domain.geography.is_globe or domain.geography.is_local:
        return " Check that the longitude comes first."
    lower, upper = domain.bounds

    def mostly_inside(moved: Floats) -> bool:
        return rows.sum(((moved >= lower) & (moved <= upper)).all(axis=1)) > 0.9 * rows.count

    box = f" The domain spans {np.array2string(lower, precision=6)} to {np.array2string(upper, precision=6)}."
    if not mostly_inside(points):
        if mostly_inside(points[:, [1, 0, *range(2, domain.dim)]]):
            return box + " Are x and y swapped?"
        for factor in (1e-3, 1e3):
            if mostly_inside(points * factor):
                return box + f" Are they in other units, such as m and km? Times {factor:g} they would fit."
    return box + " Check the units, the projection, and whether x and y are swapped."


def _nodes_during(space: Quadrature, time: TimeBasis, times: Floats) -> Quadrature:
    """The product of each row's rules in space and in time."""
    row, moments, weights = nodes_in_time(time, times)
    starts = np.searchsorted(space.row, np.arange(space.size + 1))
    moment, place = runs(starts[row], np.diff(starts)[row])
    return Quadrature(
        size=space.size,
        row=row[moment],
        weights=weights[moment] * space.weights[place],
        basis=_row_products(space.basis[place], time.rows(moments)[moment]),
    )


def _row_products(space: csr_array, time: csr_array) -> csr_array:
    """The Kronecker product of each row of `space` with the same row of `time`."""
    row = np.repeat(np.arange(space.shape[0]), np.diff(space.indptr))
    repeated = time[row]
    lengths = np.diff(repeated.indptr)
    columns = np.repeat(space.indices.astype(np.int64), lengths) * time.shape[1] + repeated.indices
    values = np.repeat(space.data, lengths) * repeated.data
    shape = (space.shape[0], space.shape[1] * time.shape[1])
    return csr_array((values, columns, repeated.indptr[space.indptr]), shape=shape)

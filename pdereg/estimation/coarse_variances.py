"""The Bayesian variance of f all over a large mesh, from the selected inverse on a coarser level. Collective.

What that level lacks belongs to short waves, so it depends only on what is near a point: the cells, its place in them,
and the data. It is regressed on those. The true variances that this needs come by the hundred from one solve: between
points that lie apart, both levels have the same covariance, which cancels in their difference.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import held_back
from pdereg.base.rows import Rows
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.fitted_terms import TermsObserver
from pdereg.estimation.levels import fields_on, has_levels, located_in, usable_levels
from pdereg.estimation.plan import smoother_for
from pdereg.estimation.terms import terms_of
from pdereg.geometry.basis import Basis
from pdereg.geometry.places import spread_places
from pdereg.inputs.sites import find_sites
from pdereg.smoother import Setting, Smoother
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.stack import Stack
from pdereg.stats.regression import batches

_MOST_EXACT = {1: 400_000, 2: 400_000, 3: 50_000}  # nodes, by the dimension of the cells
_PROBES = 16
_NODES_FOR_A_POINT = 80  # of the coarse level, in one probe
_MOST_POINTS = 300
_TOLERANCE = 1e-3
_AFFORDABLE = 7000.0  # the work of the selected inverse for each fine node; about four fits
_SATURATING = 0.3  # the data's precision around a coarse node, over the field's
_SMOOTHINGS = (0, 2, 8, 24)  # of the data's density, by steps that each reach the next nodes
_KNOWN: WeakKeyDictionary[Estimation, "CoarseVariances | None"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Surroundings:
    """On one level, at its dofs: the variance of the shortest waves (N, 1), and the data's `densities` (N, s)."""

    basis: Basis
    shortest: Floats
    densities: Floats
    is_free: Floats
    metric: Floats

    @classmethod
    def of(
        cls, stack: Stack, smoother: Smoother, setting: Setting, smoothings: tuple[int, ...]
    ) -> "_Surroundings":
        first = stack.first
        operators = first.operators
        stack.set(setting.theta)
        counts = smoother.observation.transposed(setting.weights[:, None])
        shortest = stack.summed(
            1 / (np.abs(counts) + setting.lam * stack.sizes()[0] ** 2 / stack.lumped_norm)
        )
        sums = operators.mass @ np.ones_like(first.lumped)
        densities = [counts[: len(sums)] / sums]
        for _ in range(max(smoothings)):
            densities.append(operators.mass @ densities[-1] / sums)
        is_flat = len(operators.mean_diffusion) == operators.domain.dim
        metric = np.linalg.pinv(operators.mean_diffusion) if is_flat else np.eye(operators.domain.dim)
        is_free = np.where(first.fixed, 0.0, 1.0)[:, None]
        return cls(
            operators.basis,
            shortest * is_free,
            np.hstack([densities[k] for k in smoothings]),
            is_free,
            metric,
        )

    def features(self, psi: Matrix, variances: Floats, cell: float) -> Floats:
        """(n, k) for rows with about those `variances` (n, 1), where a coarse node has the measure `cell`."""
        domain = self.basis.domain
        own = self.basis.points[: self.basis.dofs.size]
        places = np.column_stack([psi.at_columns(axis) for axis in own.T])
        row = psi.pattern.row_numbers()
        # Between nodes f is a mean of theirs, which varies less.
        dip = np.zeros((len(variances), 1))
        for step in range(1, domain.cell_dim + 1):
            one = np.flatnonzero(row[:-step] == row[step:])
            edges = places[one] - places[one + step]
            spreads = np.sum(edges @ self.metric * edges, axis=1) ** (2 - domain.cell_dim / 2)
            dip[:, 0] += np.bincount(row[one], psi.values[one] * psi.values[one + step] * spreads, len(dip))
        pulls = variances * cell * (psi @ self.densities)
        is_free = (psi @ self.is_free) ** 2
        return np.hstack(
            [
                dip * is_free,
                is_free,
                (psi @ np.sqrt(self.shortest)) ** 2,
                variances * pulls / (_SATURATING + pulls),
            ]
        )


@dataclass(frozen=True, eq=False)
class CoarseVariances:
    """`spreads` (N, 1) are the coarse level's standard errors, at a scale of 1. `slopes` are the regression's."""

    fine: _Surroundings
    coarse: _Surroundings
    spreads: Floats
    slopes: Floats

    @classmethod
    def of(cls, estimation: Estimation) -> "CoarseVariances | None":
        """Made once for each fit. None unless its field is steady and linear, on a large mesh with levels."""
        if estimation not in _KNOWN:
            plan, observations = estimation.plan, estimation.observations
            basis = plan.penalty.basis
            is_large = basis.dofs.count > _MOST_EXACT[basis.domain.cell_dim]
            suits = (
                is_large
                and basis.degree == 1
                and observations.time.is_steady
                and has_levels(plan, observations)
            )
            power = 3 - 3 / basis.domain.cell_dim
            levels = [
                level
                for level in (usable_levels(plan, 0) if suits else [])
                if level.num_nodes**power <= _AFFORDABLE * basis.dofs.count
            ]
            found = (_calibrated(estimation, Basis(level, 1)) for level in reversed(levels))
            _KNOWN[estimation] = next(filter(None, found), None)
        return _KNOWN[estimation]

    def __call__(self, psi: Matrix) -> Floats:
        """(n,) for rows of the fine basis at points. An empty row gets 0."""
        basis = self.fine.basis
        is_known = np.diff(psi.rows.indptr) > 0
        fine = Matrix(psi.comm, psi.rows[is_known], basis.dofs.size)
        coarse = _basis_at(self.coarse.basis, fine @ basis.points[: basis.dofs.size])
        variances = np.zeros(len(is_known))
        variances[is_known] = np.maximum(self.features(fine, coarse) @ self.slopes, 0.0)
        return variances

    def features(self, fine: Matrix, coarse: Matrix) -> Floats:
        """The first is the coarse level's variance. Its root is interpolated, which is right up to a fixed boundary."""
        variances = (coarse @ self.spreads) ** 2
        cell = self.coarse.basis.domain.measure / self.coarse.basis.dofs.count
        of_levels = [self.fine.features(fine, variances, cell), self.coarse.features(coarse, variances, cell)]
        return np.hstack([variances, *of_levels])


def _calibrated(estimation: Estimation, basis: Basis) -> CoarseVariances | None:
    """None if that level has no selected inverse."""
    plan, setting = estimation.plan, estimation.state.regression.setting
    request = replace(plan.request, is_settled=True)
    plan = replace(plan, fields=fields_on(basis, plan.fields), request=request, solver="auto")
    with held_back():
        observations = located_in(basis, estimation.observations)
        stack = Stack(terms_of(plan.fields, plan.effects, observations, {}, setting.theta))
        smoother = smoother_for(plan, stack, observations)
    comm = basis.domain.comm
    count = _PROBES * min(basis.dofs.count // _NODES_FOR_A_POINT, _MOST_POINTS)
    every_point = spread_places(basis.domain, count)[0]
    rows = Rows.evenly(comm, len(every_point))
    fine, coarse = (
        _basis_at(one, every_point[rows.indices]) for one in (estimation.observations.basis, basis)
    )

    def of_field(terms: Stack, psi: Matrix) -> TermsObserver:
        return TermsObserver(terms, dict.fromkeys(range(len(plan.fields)), psi))

    at_nodes = eye_array(basis.dofs.size, basis.dofs.count, k=basis.dofs.offset)
    both = Matrix(comm, csr_array(vstack([coarse.rows, at_nodes], format="csr")), basis.dofs.size)
    exact = smoother.solver.variances(setting, of_field(stack, both), sampling=False, solves=2**30)
    if exact is None:
        return None
    at_points, nodal = np.split(exact[:, :1], [rows.size])

    # Each point's load is scaled by its own spread, so that wide intervals do not drown the narrow ones.
    scales = (at_points + rows.sum(at_points) / rows.count / 10) ** -0.5
    signs = noise.signs(0, "variances", rows.indices, np.arange(1))
    loads = signs * scales * (_kept_apart(every_point)[rows.indices, None] == np.arange(_PROBES))
    ratios = (at_points * scales**2)[:, 0] + _probed(
        estimation.smoother, setting, of_field(estimation.stack, fine), loads
    )
    ratios -= _probed(smoother, setting, of_field(stack, coarse), loads)

    found = CoarseVariances(
        _Surroundings.of(estimation.stack, estimation.smoother, setting, _SMOOTHINGS),
        _Surroundings.of(stack, smoother, setting, _SMOOTHINGS[:2]),
        np.sqrt(np.maximum(nodal, 0.0)),
        np.zeros(0),
    )
    features = rows.gather(found.features(fine, coarse) * scales**2)
    sizes = np.maximum(np.linalg.norm(features, axis=0), np.finfo(float).tiny)
    return replace(
        found, slopes=np.linalg.lstsq(features / sizes, rows.gather(ratios), rcond=1e-4)[0] / sizes
    )


def _basis_at(basis: Basis, points: Floats) -> Matrix:
    comm = basis.domain.comm
    return Matrix(comm, find_sites(basis, Rows(comm, len(points)), points, snap=True).space, basis.dofs.size)


def _kept_apart(points: Floats) -> Integers:
    """Each point joins the probe whose nearest point is farthest. Not collective."""
    gaps = np.full((_PROBES, len(points)), np.inf)
    probes = np.empty(len(points), dtype=int)
    for index in np.random.default_rng(0).permutation(len(points)):
        probes[index] = probe = gaps[:, index].argmax()
        np.minimum(gaps[probe], np.sum((points - points[index]) ** 2, axis=1), out=gaps[probe])
    return probes


def _probed(smoother: Smoother, setting: Setting, observer: TermsObserver, loads: Floats) -> Floats:
    """(n,) each point's load times the response there to all the `loads` (n, probes) of its probe."""
    products = np.zeros(len(loads))
    for batch in batches(smoother, loads.shape[1]):
        load = observer.transposed(loads[:, batch])
        nothing = np.zeros((smoother.rows.size, len(batch)))
        response = smoother.smooth(setting, nothing, load=(load, 0 * load), tolerance=_TOLERANCE)
        products += np.sum(loads[:, batch] * (observer @ response.f), axis=1)
    return products

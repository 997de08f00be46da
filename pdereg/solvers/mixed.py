"""The smoother, built on the mixed finite-element system."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import ConvergenceError, InputError, warn
from pdereg.base.parallel import anywhere, from_root, total
from pdereg.base.rows import Rows
from pdereg.geometry.exponentials import LogMeanExp, Quadrature
from pdereg.physics.penalty import Penalty
from pdereg.physics.terms import values_at_dofs
from pdereg.physics.time_bases import TimeBasis
from pdereg.smoother import (
    TOLERANCE,
    Setting,
    Solution,
    Theta,
    Tunable,
    require_distinct_names,
    starting_theta,
)
from pdereg.solvers.crossover import choose_solver, direct_is_feasible, direct_is_quicker
from pdereg.solvers.direct import DirectSolver
from pdereg.solvers.identifiability import require_identifiable
from pdereg.solvers.iterative.gmres import IterativeSolver
from pdereg.solvers.matrix import Matrix, free_unused
from pdereg.solvers.nullspace import FreeFields, connected_parts
from pdereg.solvers.operators import Operators
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import DataBasis, MixedSystem
from pdereg.solvers.ties import Ties


class MixedSmoother:
    """Implements `pdereg.smoother.Smoother`, whose docstrings apply. All of it is collective.

    Attributes:
        unseen: For this rank's dofs in space, whether they lie on a part of the domain that has no data.
        ties: The islands that take their values from other land.
    """

    def __init__(
        self,
        penalty: Penalty,
        time: TimeBasis,
        psi: csr_array,
        time_rows: csr_array | None,
        *,
        solver: str,
        repeated: bool,
        petsc_options: Mapping[str, Any],
        nodes: Quadrature | None = None,
    ) -> None:
        """`psi` is this rank's rows of Ψ; `repeated` says that many solves will follow.

        With `nodes` the rows are curved, and `psi` is the mean over each.
        """
        self.curved = nodes is not None
        self._origin: MixedSmoother | None = None
        self.rows = Rows(penalty.basis.domain.comm, psi.shape[0])
        free_unused(self.rows.comm)
        self.dimension = penalty.basis.domain.cell_dim
        self._operators = operators = Operators(penalty, time)
        operators.set(starting_theta(penalty.tunables))
        reactive = require_identifiable(operators)
        typical_modes = self.rows.count ** (self.dimension / (self.dimension + 5))
        node_measure = operators.domain.measure / operators.dofs.count
        self.tunables = [*penalty.tunables, *time.weights(Rates(operators).at(typical_modes), node_measure)]
        require_distinct_names(self.tunables)

        labels, count = connected_parts(operators.dofs, penalty.mass)

        def on_part(flagged: Booleans) -> Booleans:
            return total(self.rows.comm, np.bincount(labels[flagged], minlength=count)) > 0

        is_free = ~on_part(reactive | penalty.boundary.fixed) & bool(time.free.size)
        self.ties = Ties(operators.dofs, labels, is_free, psi, steps=time.size, curved=self.curved)
        if nodes is None:
            psi = self.ties.observed(psi)
        else:
            coefficients = Rows(self.rows.comm, operators.dofs.size * time.size)
            self._curve = LogMeanExp(coefficients, replace(nodes, basis=self.ties.observed(nodes.basis)))
            self._centre = np.zeros(coefficients.size)
            psi = self._curve.gradient(self._centre)
        self.system = system = MixedSystem(operators, self.rows, psi, time_rows)
        self._data_basis = system.data_basis
        self.coefficients = system.coefficients
        self.observer = system.psi
        seen = on_part(system.counts_for(np.ones(self.rows.size)).reshape(-1, time.size).any(axis=1))
        self.unseen = ~seen[labels] & ~self.ties.dofs
        self.unseen_parts = int(np.sum(~seen)) - self.ties.count
        self._fix(penalty.boundary.fixed | ~seen[labels])
        self._free = FreeFields(system, labels, seen & is_free)
        self.free = self._free.at_data
        self.undetermined = self._free.undetermined
        system.springs = self._free.springs

        self._may_switch = solver == "auto"
        self._petsc_options = petsc_options
        if self._may_switch:
            solver = choose_solver(system, repeated)
        solver_class = DirectSolver if solver == "direct" else IterativeSolver
        self.solver = solver_class(system, petsc_options)

    @property
    def factorised(self) -> bool:
        return isinstance((self._origin or self).solver, DirectSolver)

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    @property
    def forced(self) -> bool:
        return anywhere(self.rows.comm, self._lift.any() or self._operators.source.any())

    @property
    def undetermined_fields(self) -> Floats:
        """(N, r): the fields that can be added to the estimate without changing the fit or the penalty."""
        return self.ties.extended(self._free.unseen)

    def extremes(self, f: Floats) -> tuple[float, float]:
        time = self._operators.time
        values = (f.reshape(-1, time.size)[~self.unseen] @ time.at_knots.T).ravel()
        return -self.coefficients.max(-values), self.coefficients.max(values)

    def spatial_size(self) -> int:
        return self._operators.dofs.count

    def at_rows(self, f: Floats) -> Floats:
        return self._curve(f[:, 0])

    def linearised(self, f: Floats) -> "MixedSmoother":
        tangent = copy.copy(self)
        tangent._origin = self._origin or self
        tangent._centre = f[:, 0]
        degree = self._operators.penalty.basis.degree
        tangent._data_basis = DataBasis(self._curve.gradient(f[:, 0]), self.coefficients, degree)
        tangent.observer = tangent._data_basis.psi
        tangent._free = self._free.seen_by(tangent.observer)
        tangent.free = tangent._free.at_data
        return tangent

    def curvature(self, by_row: Floats, fields: Floats) -> Floats:
        return self._curve.curvature(self._centre, by_row, fields)[:, None]

    def smooth(
        self,
        setting: Setting,
        data: Floats,
        *,
        affine: bool = False,
        load: tuple[Floats, Floats] | None = None,
        guess: Solution | None = None,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        system = self.system
        weights = setting.weights
        columns = data.shape[1]
        system.observe(self._data_basis)
        system.set(setting)
        right = np.zeros((2, self.coefficients.size, columns))
        known = np.zeros((self.coefficients.size, 1))
        rest = data
        if affine and self.forced:
            known = self._lift
            rest = data - system.psi @ self._lift
            right[1] = system.root * (
                self._operators.spread(self._operators.source) - self._operators.apply(known)
            )
            if self._operators.has_roughness:
                right[0] = -setting.lam * self._operators.apply_roughness(known)
        field_load = None if load is None else self.ties.gathered(load[0])
        level, level_at_data = self._free.absorb(weights, rest, field_load)
        known = known + level
        right[0] += system.psi.transposed(weights[:, None] * (rest - level_at_data))
        if load is not None:
            right[0] += field_load
            right[1] += load[1]
        right[:, system.fixed] = 0.0

        start = None
        if guess is not None and not self.factorised:
            start = np.stack([guess.f - known, guess.g])
            start[:, system.fixed] = 0.0
        f, g = (self._origin or self)._solve(right, start, tolerance) if columns else right
        f = f + known
        fitted = system.psi @ f
        level, level_at_data = self._free.absorb(weights, data - fitted, field_load)
        f = self.ties.extended(self._free.level(f + level))
        return Solution(f, g, fitted + level_at_data, np.full(columns, float(affine)))

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        operators = self._operators
        operators.set(setting.theta)
        products = left.g * operators.apply_mass(right.g)
        if operators.has_roughness:
            products += (
                setting.lam * self._detrended(left.f) * operators.apply_roughness(self._detrended(right.f))
            )
        return self.coefficients.sum(products)

    def sensitivity(
        self, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
    ) -> Floats:
        operators = self._operators
        slopes = [float(self.penalty(setting, left, right).sum())]
        for tunable in wanted:
            if tunable.role == "weight":
                slopes.append(self._slope_in_time_weight(setting, left, right))
                continue
            for entry in range(len(tunable.start)):
                rows, source = operators.penalty.differentiate(setting.theta, tunable.name, entry)
                change = (operators.matrix(rows), operators.time.gram, source)
                slopes.append(self._slope(setting, left, right, change))
        free_unused(self.rows.comm)
        return np.array(slopes)

    def _slope(
        self, setting: Setting, left: Solution, right: Solution, change: tuple[Matrix, Floats, Floats]
    ) -> float:
        """The derivative of the misfit's penalty for a `change` (X, T, v): X⊗T in 𝒜, and v in uₕ."""
        operators = self._operators
        in_space, in_time, source = change

        def one_side(one: Solution, other: Solution) -> float:
            moved = operators.kron(in_space, in_time, other.f) - operators.spread(source) * other.affine
            return np.sqrt(setting.lam) * np.vdot(one.g, moved)

        if left is right:
            return total(self.rows.comm, 2 * one_side(left, right))
        return total(self.rows.comm, one_side(left, right) + one_side(right, left))

    def _slope_in_time_weight(self, setting: Setting, left: Solution, right: Solution) -> float:
        operators = self._operators
        if operators.has_drift:
            return self._slope(
                setting, left, right, (operators.mass, operators.drift, np.zeros(operators.dofs.size))
            )
        rough = np.vdot(self._detrended(left.f), operators.apply_roughness(right.f))
        return total(self.rows.comm, setting.lam * rough)

    def parameters(self, theta: Theta) -> dict[str, Any]:
        return self._operators.penalty.parameters(theta)

    def prior_noise(self, setting: Setting, seed: int, draws: Integers) -> tuple[Floats, Floats]:
        operators = self._operators
        time = self._operators.time
        operators.set(setting.theta)
        columns = (np.arange(time.size)[:, None] + time.size * draws).ravel()

        def coloured(purpose: str, covariance: Floats, lumped: bool) -> Floats:
            values, vectors = from_root(self.rows.comm, lambda: eigh(covariance))
            root = vectors * np.sqrt(np.where(values > 1e-14 * values.max(), values, 0.0)) @ vectors.T
            white = operators.penalty.white_noise(seed, purpose, columns, lumped)
            return operators.kron(None, root, white.reshape(-1, len(draws)))

        misfit = coloured("misfit", time.gram, lumped=False)
        if not operators.has_roughness:
            return np.zeros_like(misfit), misfit
        curvature = coloured("curvature", setting.lam * operators.roughness, time.on_coefficients)
        return self.ties.without_islands(curvature), misfit

    def lam_for(self, weights: Floats, theta: Theta, modes: float) -> float:
        self._operators.set(theta)
        return self.system.density_for(weights) / Rates(self._operators).at(modes) ** 2

    def lam_span(self, weights: Floats, theta: Theta, modes: float) -> tuple[float, float]:
        self._operators.set(theta)
        rates = Rates(self._operators)
        density = self.system.density_for(weights)
        return density / rates.across(modes) ** 2, density / rates.slowest**2

    def _fix(self, fixed: Booleans) -> None:
        """Mark the given entries of f, and make a field that has their values."""
        operators = self._operators
        time = self._operators.time
        boundary = operators.penalty.boundary
        # The mean value inside keeps a large offset of the boundary data out of the right-hand side.
        mean = operators.dofs.sum(boundary.values) / max(operators.dofs.sum(boundary.fixed), 1)
        lift = np.repeat(np.where(boundary.fixed, boundary.values, mean)[:, None], time.size, axis=1)
        flags = np.repeat(fixed[:, None], time.size, axis=1)
        if time.initial is not None:
            initial = values_at_dofs("initial", time.initial, operators.penalty.basis)[:, None]
            lift[:, :1] = initial
            lift[~fixed] = initial[~fixed]
            flags[:, 0] = True
        self._lift = lift.reshape(-1, 1)
        self.system.fixed = flags.ravel()
        if not anywhere(self.rows.comm, ~flags):
            raise InputError(
                "The Dirichlet conditions fix every node, so nothing is left to fit. Refine the mesh."
            )

    def _detrended(self, f: Floats) -> Floats:
        """f less its mean over time, which ℛ ignores but rounding does not. Tied islands have no penalty."""
        split = self.ties.without_islands(f).reshape(-1, self._operators.time.size, f.shape[1])
        return (split - split.mean(axis=1, keepdims=True)).reshape(f.shape)

    def _solve(self, right: Floats, start: Floats | None, tolerance: float) -> Floats:
        if self._may_switch and direct_is_quicker(self.system, self.solver.iterations):
            self.solver = DirectSolver(self.system, self._petsc_options)
        try:
            solution = self.solver.solve(right, start, tolerance)
        except ConvergenceError:
            may_take_over = self._may_switch and direct_is_feasible(self.system)
            if not (may_take_over and isinstance(self.solver, IterativeSolver)):
                raise
            warn(f"{self.solver.shortfall} The direct solver took over.")
            self.solver = DirectSolver(self.system, self._petsc_options)
            solution = self.solver.solve(right, start, tolerance)
        if self.factorised:
            progress.solved(right.shape[2])
        free_unused(self.rows.comm)
        return solution

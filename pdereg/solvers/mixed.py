"""The smoother, built on the mixed finite-element system."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.rows import Rows
from pdereg.geometry.exponentials import Quadrature
from pdereg.smoother import (
    TOLERANCE,
    Load,
    Setting,
    Solution,
    require_distinct_names,
)
from pdereg.solvers.crossover import Crossover, Job
from pdereg.solvers.curved import CurvedRows
from pdereg.solvers.inverse import Inverse
from pdereg.solvers.matrix import free_unused
from pdereg.solvers.nullspace import FreeFields
from pdereg.solvers.observation import StackObservation
from pdereg.solvers.priors import Priors
from pdereg.solvers.scales import SystemScales
from pdereg.solvers.solver import MixedSolver
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.prior import StackPrior
from pdereg.solvers.terms.stack import Stack
from pdereg.solvers.terms.starts import weight_tunables


class MixedSmoother:
    """A `Smoother`. With `nodes` the rows are curved, and the terms hold the mean over each."""

    def __init__(
        self,
        stack: Stack,
        time_rows: csr_array | None,
        *,
        solver: str,
        job: Job,
        petsc_options: Mapping[str, Any],
        nodes: Quadrature | None = None,
    ) -> None:
        self.coefficients = stack.coefficients
        self.rows = Rows(self.coefficients.comm, stack.first.psi.shape[0])
        free_unused(self.rows.comm)
        curve = None if nodes is None else CurvedRows(stack, nodes)
        flat = np.zeros(self.coefficients.size)
        bases = curve.gradient(flat) if curve else {index: term.psi for index, term in enumerate(stack.terms)}
        system = MixedSystem(stack, self.rows, bases, time_rows)
        free_fields = FreeFields(system)
        system.springs = free_fields.springs
        self.free = free_fields.at_data
        self.free_terms = np.asarray(free_fields.term_of, dtype=int)

        weights = weight_tunables(stack, system.counts_for(np.ones(self.rows.size)), self.rows.count)
        # All fields share the first one's weight in time.
        later = [tunable for term in stack.terms[1:] for tunable in term.tunables if tunable.role != "weight"]
        self.tunables = [*stack.first.tunables, *later, *weights]
        require_distinct_names(self.tunables)
        inverse = Inverse(system)
        self.observation = StackObservation(stack, system.data_basis, inverse, curve, flat)
        self.prior = StackPrior(stack)
        self.scales = SystemScales(system)
        crossover, priors = Crossover(system, solver, job, petsc_options), Priors(stack, petsc_options)
        self.solver = MixedSolver(system, crossover, priors, inverse, system.data_basis, free_fields)

    @property
    def undetermined(self) -> Floats:
        return self.prior.stack.extended(self.solver.free_fields.unseen)

    def linearised(self, f: Floats) -> "MixedSmoother":
        tangent = copy.copy(self)
        tangent.observation = self.observation.linearised(f)
        basis = tangent.observation.basis
        tangent.solver = replace(
            self.solver, basis=basis, free_fields=self.solver.free_fields.seen_by(basis.psi)
        )
        tangent.free = tangent.solver.free_fields.at_data
        return tangent

    def without_forcing(self) -> "MixedSmoother":
        linear = copy.copy(self)
        linear.prior = replace(self.prior, is_affine=False)
        return linear

    def smooth(
        self,
        setting: Setting,
        data: Floats,
        *,
        affine: Booleans | bool = False,
        load: Load | None = None,
        guess: Solution | None = None,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        solver = self.solver
        system, stack, free = solver.system, self.prior.stack, solver.free_fields
        weights = setting.weights
        columns = data.shape[1]
        solver.set(setting)
        right = np.zeros((2, self.coefficients.size, columns))
        known = np.zeros((self.coefficients.size, 1))
        rest = data
        multiples = np.full(columns, affine, dtype=float) * self.prior.is_affine
        if multiples.any() and self.prior.forced:
            known = stack.lift * multiples
            rest = data - system.psi @ known
            right[1] = system.root * (stack.source * multiples - stack.apply(known))
            if stack.has_roughness:
                right[0] = -setting.lam * stack.apply_roughness(known, has_level=True)
        field_load = None if load is None else free.centred(stack.gathered(load[0]))
        level, level_at_data = free.absorb(weights, rest, field_load)
        known = known + level
        right[0] += system.psi.transposed(weights[:, None] * (rest - level_at_data))
        if load is not None and field_load is not None:
            right[0] += field_load
            right[1] += load[1]
        right[:, system.fixed] = 0.0

        start = None
        if guess is not None and not solver.factorised:
            start = np.stack([guess.f - known, guess.g])
            start[:, system.fixed] = 0.0
        f, g = solver.solve(right, start, tolerance) if columns else right
        f = f + known
        fitted = system.psi @ f
        level, level_at_data = free.absorb(weights, data - fitted, field_load)
        f = stack.extended(free.level(f + level))
        return Solution(f, g, fitted + level_at_data, multiples)

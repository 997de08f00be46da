"""The smoother, built on the mixed finite-element system."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base import noise, progress
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.geometry.exponentials import Quadrature
from pdereg.smoother import (
    EXACT_TOLERANCE,
    TOLERANCE,
    Load,
    Setting,
    Solution,
    SparseObserver,
    Theta,
    Tunable,
    require_distinct_names,
)
from pdereg.solvers.crossover import Crossover, Job
from pdereg.solvers.curved import CurvedRows
from pdereg.solvers.direct import DirectSolver
from pdereg.solvers.inverse import Inverse
from pdereg.solvers.matrix import free_unused
from pdereg.solvers.nullspace import FreeFields
from pdereg.solvers.priors import Priors
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import DataBasis, MixedSystem
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.slopes import penalties, penalty_loads, penalty_slopes
from pdereg.solvers.terms.stack import Stack
from pdereg.solvers.terms.starts import starting_lams, weight_tunables
from pdereg.solvers.terms.term import PenalisedTerm

_WITHOUT_FACTORS = 10  # how many solves with factors one without them costs, at least


class MixedSmoother:
    """Implements `pdereg.smoother.Smoother`, whose docstrings apply. All of it is collective.

    Attributes:
        first: The first term, a field on the model's own domain.
        free_fields: What the penalty leaves free, and what the data make of that.
    """

    def __init__(
        self,
        terms: Sequence[PenalisedTerm],
        time_rows: csr_array | None,
        *,
        solver: str,
        job: Job,
        petsc_options: Mapping[str, Any],
        nodes: Quadrature | None = None,
    ) -> None:
        """The summed fields are the first `terms`.

        With `nodes` the rows are curved, and the terms hold the mean over each.
        """
        assert isinstance(terms[0], FieldTerm)
        self.first = first = terms[0]
        self.stack = stack = Stack(terms)
        self.coefficients = stack.coefficients
        self.rows = Rows(self.coefficients.comm, first.psi.shape[0])
        free_unused(self.rows.comm)
        self.dimension = first.operators.domain.cell_dim
        self.has_time = first.operators.has_time
        self.terms = [term.name for term in terms]
        self.has_tension = any(isinstance(term, FieldTerm) and term.operators.has_tension for term in terms)
        self.has_scales = self.has_tension or sum(term.is_summed for term in terms) > 1
        self.is_compound = self.has_tension or len(terms) > 1

        self.curved = nodes is not None
        bases = {index: term.psi for index, term in enumerate(terms)}
        if nodes is not None:
            self._curve = CurvedRows(stack, nodes)
            self._centre = np.zeros(self.coefficients.size)
            bases = self._curve.gradient(self._centre)
        self.system = system = MixedSystem(stack, self.rows, bases, time_rows)
        self._data_basis = system.data_basis
        self.observer = system.psi
        self.free_fields = FreeFields(system)
        self.free = self.free_fields.at_data
        self.level_count = sum(terms[index].is_summed for index in self.free_fields.term_of)
        system.springs = self.free_fields.springs

        weights = weight_tunables(stack, system.counts_for(np.ones(self.rows.size)), self.rows.count)
        # All fields share the first one's weight in time.
        later = [tunable for term in terms[1:] for tunable in term.tunables if tunable.role != "weight"]
        self.tunables = [*first.tunables, *later, *weights]
        require_distinct_names(self.tunables)
        self._crossover = Crossover(system, solver, job, petsc_options)
        self._priors = Priors(stack, petsc_options)
        self._inverse = Inverse(system)
        self._is_affine = True

    @property
    def solver(self) -> Any:
        return self._crossover.solver

    @property
    def factorised(self) -> bool:
        return isinstance(self.solver, DirectSolver)

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    @property
    def forced(self) -> bool:
        return self._is_affine and anywhere(self.rows.comm, self.stack.lift.any() or self.stack.source.any())

    @property
    def has_prior(self) -> bool:
        return self.factorised or self._priors.are_second_order

    @property
    def has_determinant(self) -> bool:
        return self.factorised and self.solver.has_determinant

    @property
    def sites(self) -> Integers:
        return self._inverse.sites

    @property
    def undetermined_field(self) -> Floats:
        """(N, 1): a mix of all fields that can be added to the estimate without changing the fit or the penalty."""
        return self.stack.extended(self.free_fields.unseen)

    def summed(self, f: Floats) -> Floats:
        """The field itself, in the first term's basis, from the coefficients (N, k) of all terms."""
        return np.sum([term.published(f[own]) for term, own, _ in self.stack if term.is_summed], axis=0)

    def field_at_rows(self, f: Floats) -> Floats:
        return (self.observer @ self.stack.each(lambda one: f[one.rows] * one.term.is_summed))[:, 0]

    def extents(self) -> Floats:
        ones = self.stack.each(lambda one: np.full_like(one.term.lift, one.term is self.first))
        return (self.observer @ ones)[:, 0]

    def extremes(self, f: Floats) -> tuple[float, float]:
        time = self.first.operators.time
        values = (self.summed(f).reshape(-1, time.size)[~self.first.unseen] @ time.at_knots.T).ravel()
        return -self.coefficients.max(-values), self.coefficients.max(values)

    def spatial_size(self) -> int:
        return self.first.operators.dofs.count

    def by_term(self, values: Floats) -> Floats:
        return self.stack.sums(values)

    def at_rows(self, f: Floats) -> Floats:
        return self._curve(f[:, 0])

    def linearised(self, f: Floats) -> "MixedSmoother":
        tangent = copy.copy(self)
        tangent._centre = f[:, 0]
        tangent._data_basis = DataBasis(self.stack, self._curve.gradient(f[:, 0]))
        tangent.observer = tangent._data_basis.psi
        tangent.free_fields = self.free_fields.seen_by(tangent.observer)
        tangent.free = tangent.free_fields.at_data
        return tangent

    def without_forcing(self) -> "MixedSmoother":
        """The same with the forcing and the boundary data at 0. Both share a solver, and stay usable."""
        linear = copy.copy(self)
        linear._is_affine = False
        return linear

    def curvature(self, by_row: Floats, fields: Floats) -> Floats:
        return self._curve.summed.curvature(self._centre, by_row, fields)[:, None]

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
        system = self.system
        stack = self.stack
        free = self.free_fields
        weights = setting.weights
        columns = data.shape[1]
        self._set(setting)
        right = np.zeros((2, self.coefficients.size, columns))
        known = np.zeros((self.coefficients.size, 1))
        rest = data
        multiples = np.full(columns, affine, dtype=float) * self._is_affine
        if multiples.any() and self.forced:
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
        if guess is not None and not self.factorised:
            start = np.stack([guess.f - known, guess.g])
            start[:, system.fixed] = 0.0
        f, g = self._solve(right, start, tolerance) if columns else right
        f = f + known
        fitted = system.psi @ f
        level, level_at_data = free.absorb(weights, data - fitted, field_load)
        f = stack.extended(free.level(f + level))
        return Solution(f, g, fitted + level_at_data, multiples)

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        self.stack.set(setting.theta)
        return penalties(self.stack, setting, left, right).sum(axis=0)

    def sensitivity(
        self, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
    ) -> Floats:
        self.stack.set(setting.theta)
        slopes = penalty_slopes(self.stack, setting, left, right, wanted)
        free_unused(self.rows.comm)
        return slopes

    def loads(self, setting: Setting, fit: Solution, wanted: Sequence[Tunable]) -> Load:
        self.stack.set(setting.theta)
        on_f, on_g = penalty_loads(self.stack, setting, fit, wanted)
        return on_f, on_g

    def parameters(self, theta: Theta) -> dict[str, Any]:
        return {name: value for term in self.stack.terms for name, value in term.parameters(theta).items()}

    def field_gram(self, weights: Floats, tunable: Tunable) -> Floats:
        counts = self.system.counts_for(weights)
        for term, rows, _ in self.stack:
            for varying in term.operators.penalty.varying if isinstance(term, FieldTerm) else ():
                if varying.field.name == tunable.name:
                    return varying.gram(counts[rows].reshape(-1, self.first.operators.time.size).sum(axis=1))
        raise KeyError(tunable.name)

    def prior_noise(self, setting: Setting, seed: int, draws: Integers) -> Load:
        self.stack.set(setting.theta)
        on_f, on_g = zip(*(term.noise(seed, draws) for term in self.stack.terms), strict=True)
        scaled = [np.sqrt(setting.lam * one.ratio) * part for one, part in zip(self.stack, on_f, strict=True)]
        return np.concatenate(scaled), np.concatenate(on_g)

    def prior_response(self, setting: Setting, load: Load) -> Solution:
        right = np.stack(load)
        right[:, self.stack.fixed] = 0.0
        f, g = self._priors.respond(setting, right, self.factorised)
        return Solution(self.stack.extended(f), g, self.observer @ f, np.zeros(f.shape[1]))

    def log_determinant(self, setting: Setting) -> float:
        system = self.system
        self._set(setting)
        springs = self.coefficients.sum(np.ones(len(system.springs))) * np.log(system.spring_strength)
        return float(self._crossover.log_determinant() - springs - self._priors.log_determinant(setting))

    def variances(
        self, setting: Setting, observer: SparseObserver | None, *, sampling: bool, solves: int
    ) -> Floats | None:
        if observer is not None and self.free_fields.are_levelled_in(observer):
            return None
        self._set(setting)
        return self._inverse.variances(observer and observer.rows(), sampling, self._with_factors(solves))

    def site_covariance(self, setting: Setting) -> Floats | None:
        self._set(setting)
        covariance = self._inverse.among_sites(self._with_factors(self.rows.max(self.sites + 1.0)))
        if covariance is None:
            return None
        # One solve, whose residual is known, vouches for all the columns.
        roots = np.sqrt(setting.weights)[:, None]
        probe = noise.signs(0, "check", self.rows.indices, np.arange(1))
        solved = self.smooth(setting, probe / roots, tolerance=EXACT_TOLERANCE).fitted
        by_site = total(self.rows.comm, np.bincount(self.sites, (roots * probe)[:, 0], len(covariance)))
        misses = roots * (solved - (covariance @ by_site)[self.sites, None])
        return covariance if self.rows.norms(misses)[0] < TOLERANCE else None

    def forget(self) -> None:
        self._inverse.forget()
        self._priors.release()
        for term in self.stack.terms:
            term.forget()
        free_unused(self.rows.comm)

    def starting_lam(self, weights: Floats, theta: Theta) -> float:
        self.stack.set(theta)
        return float(starting_lams(self.stack, self.system.counts_for(weights), self.rows.count)[0])

    def lam_for(self, weights: Floats, theta: Theta, modes: float) -> float:
        self.first.set(theta)
        rates = Rates(self.first.operators)
        return self.system.density_for(weights) / rates.stiffness(rates.at(modes))

    def lam_span(self, weights: Floats, theta: Theta, modes: float) -> tuple[float, float]:
        self.first.set(theta)
        rates = Rates(self.first.operators)
        density = self.system.density_for(weights)
        return density / rates.stiffness(rates.across(modes)), density / rates.stiffness(rates.slowest)

    def _set(self, setting: Setting) -> None:
        self.system.observe(self._data_basis)
        self.system.set(setting)

    def _with_factors(self, solves: float) -> float:
        return solves if self.factorised else _WITHOUT_FACTORS * solves

    def _solve(self, right: Floats, start: Floats | None, tolerance: float) -> Floats:
        solution = self._crossover.solve(right, start, tolerance)
        if self.factorised:
            progress.solved(right.shape[2])
        free_unused(self.rows.comm)
        return solution

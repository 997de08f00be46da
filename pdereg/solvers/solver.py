"""All that solves with a mixed system: for fits, for its prior alone, and for entries of its inverse."""

from dataclasses import dataclass

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.smoother import Load, Setting, Solution, SparseObserver
from pdereg.solvers.crossover import Crossover
from pdereg.solvers.direct import DirectSolver
from pdereg.solvers.inverse import Inverse
from pdereg.solvers.matrix import free_unused
from pdereg.solvers.nullspace import FreeFields
from pdereg.solvers.priors import Priors
from pdereg.solvers.system import DataBasis, MixedSystem

_WITHOUT_FACTORS = 10  # how many solves with factors one without them costs, at least


@dataclass(frozen=True, eq=False)
class MixedSolver:
    """A `Solver`, for the rows that the `basis` describes. Those for other rows may share all else."""

    system: MixedSystem
    crossover: Crossover
    priors: Priors
    inverse: Inverse
    basis: DataBasis
    free_fields: FreeFields

    @property
    def name(self) -> str:
        return self.crossover.solver.name

    @property
    def factorised(self) -> bool:
        return isinstance(self.crossover.solver, DirectSolver)

    @property
    def iterations(self) -> int:
        return self.crossover.solver.iterations

    @property
    def has_determinant(self) -> bool:
        return isinstance(direct := self.crossover.solver, DirectSolver) and direct.has_determinant

    def set(self, setting: Setting) -> None:
        self.system.observe(self.basis)
        self.system.set(setting)

    def solve(self, right: Floats, start: Floats | None, tolerance: float) -> Floats:
        """For (2, N, k), at the setting that was last `set`."""
        solution = self.crossover.solve(right, start, tolerance)
        if self.factorised:
            progress.solved(right.shape[2])
        free_unused(self.system.rows.comm)
        return solution

    def log_determinant(self, setting: Setting) -> float:
        system = self.system
        self.set(setting)
        springs = system.coefficients.sum(np.ones(len(system.springs))) * np.log(system.spring_strength)
        return float(self.crossover.log_determinant() - springs - self.priors.log_determinant(setting))

    def prior_response(self, setting: Setting, load: Load) -> Solution:
        stack = self.system.stack
        right = np.stack(load)
        right[:, stack.fixed] = 0.0
        f, g = self.priors.respond(setting, right, self.factorised)
        return Solution(stack.extended(f), g, self.basis.psi @ f, np.zeros(f.shape[1]))

    def variances(
        self, setting: Setting, observer: SparseObserver | None, *, sampling: bool, solves: int
    ) -> Floats | None:
        if observer is not None and self.free_fields.are_levelled_in(observer):
            return None
        self.set(setting)
        return self.inverse.variances(observer and observer.rows(), sampling, self._with_factors(solves))

    def site_covariance(self, setting: Setting) -> Floats | None:
        self.set(setting)
        return self.inverse.among_sites(self._with_factors(self.system.rows.max(self.inverse.sites + 1.0)))

    def forget(self) -> None:
        self.inverse.forget()
        self.priors.release()
        for term in self.system.stack.terms:
            term.forget()
        free_unused(self.system.rows.comm)

    def _with_factors(self, solves: float) -> float:
        return solves if self.factorised else _WITHOUT_FACTORS * solves

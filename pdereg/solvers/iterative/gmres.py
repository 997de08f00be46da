"""GMRES on the mixed system, with a multigrid preconditioner."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pdereg.base import progress
from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import TOLERANCE
from pdereg.solvers.iterative.escalation import BRISK, Escalation, Pace
from pdereg.solvers.matrix import options, petsc_comm, starting_with
from pdereg.solvers.system import MixedSystem

_OPTIONS = {
    "ksp_type": "gmres",
    # On the left, a poor preconditioner can shrink the measured residual and hide a wrong answer.
    "ksp_pc_side": "right",
    "ksp_max_it": 2000,
}
_BASIS_BYTES = 2e9  # for the Krylov vectors over all ranks; PETSc allocates them only as it needs them
_RESTARTS = 10
_UNDISTURBED = 3  # the last restarts, which keep their preconditioner to the end


class _Shell:
    """Lets PETSc call a function of (2, N, 1) arrays as a matrix or as a preconditioner."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.getArray()[:] = self._function(source.getArray(readonly=True).reshape(2, -1, 1)).ravel()

    apply = mult


class _Iterate(NamedTuple):
    solution: Floats
    residual: Floats
    miss: float


class IterativeSolver:
    """Keeps the multigrid hierarchy while the system changes. All of it is collective.

    Attributes:
        iterations: The most that any one right-hand side has taken at the current λ.
        shortfall: How the last solve that failed fell short, as a sentence.
    """

    name = "iterative"

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self._user_options = user_options
        self._version = -1
        self._lam = 0.0
        self.iterations = 0
        self.shortfall = ""
        self._pace = Pace()

    @cached_property
    def preconditioner(self) -> Escalation:
        return Escalation(self._system, self._user_options)

    def solve(self, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        """Solve for each column of `right` (2, N, k), from `guess` if that is better than zero."""
        system = self._system
        if self._version != system.version:
            self._scales = system.scales(self.preconditioner.update())
            if self._lam != system.lam:
                self.iterations = 0
            self._version = system.version
            self._lam = system.lam
        ksp = self._krylov()
        solution = np.empty_like(right)
        try:
            for column in range(right.shape[2]):
                one = np.s_[:, :, column : column + 1]
                start = None if guess is None else guess[one]
                solution[one] = self._solve_one(ksp, right[one], start, tolerance)
                progress.solved(1)
        finally:
            ksp.destroy()
        return solution

    def _solve_one(self, ksp: PETSc.KSP, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        system = self._system
        scales = self._scales
        preconditioner = self.preconditioner
        pace = self._pace
        size = system.norms(right, scales)[0]
        best = _Iterate(np.zeros_like(right), right, size)
        if guess is not None:
            best = self._better(best, guess, right)

        def allowed() -> float:
            return float(system.allowance(right, best.solution, scales, tolerance)[0])

        source, target = ksp.getOperators()[0].createVecs()
        most = ksp.getTolerances()[3]
        used = 0
        for restart in range(_RESTARTS):
            # Slow convergence means a large condition number, which multiplies the residual into the error.
            slowness = np.inf if preconditioner.is_coupled else (used / BRISK) ** 2
            wanted = tolerance * size / np.clip(slowness, 1, 100 if tolerance <= TOLERANCE else 1)
            if best.miss <= wanted or used >= most or not np.isfinite(best.miss):
                break
            source.getArray()[:] = (best.residual * scales).ravel()
            ksp.setTolerances(atol=(0.9 if used == 0 else 0.3) * wanted, max_it=most - used)
            pace.least = preconditioner.rate_to_beat if restart < _RESTARTS - _UNDISTURBED else 0.0
            pace.trial = preconditioner.trial
            ksp.solve(source, target)
            steps = max(ksp.getIterationNumber(), 1)
            before = best
            used += steps
            best = self._better(best, best.solution + target.array_r.reshape(right.shape), right)
            if pace.least and used < most and best.miss > 10 * allowed():
                preconditioner.review(min(pace.rate, np.log(before.miss / best.miss) / steps))
            elif best is before:
                break
        ksp.setTolerances(max_it=most)
        source.destroy()
        target.destroy()
        self.iterations = max(self.iterations, used)
        if best.miss <= tolerance * size or best.miss <= allowed():
            return best.solution
        self.shortfall = (
            f"The iterative solver left a relative residual of {best.miss / size:.1e} after {used} iterations "
            f"at λ = {system.lam:.3g}; it needs {tolerance:.0e}."
        )
        raise ConvergenceError(
            f"{self.shortfall} Use solver='direct', a larger λ, a finer mesh where the transport is strong, "
            "or petsc_options with a larger ksp_max_it."
        )

    def _better(self, best: _Iterate, candidate: Floats, right: Floats) -> _Iterate:
        """`candidate` if its true residual is the smaller; a preconditioner that broke down spoils nothing."""
        with np.errstate(all="ignore"):
            residual = right - self._system.product(candidate)
            miss = self._system.norms(residual, self._scales)[0]
        return _Iterate(candidate, residual, miss) if miss < best.miss else best

    def _krylov(self) -> PETSc.KSP:
        system = self._system
        scales = self._scales
        preconditioner = self.preconditioner
        comm = petsc_comm(system.rows.comm)
        count = 2 * system.coefficients.count
        size = (2 * system.coefficients.size, count)
        scaled = _Shell(lambda x: system.product(x) * scales)
        matrix = PETSc.Mat().createPython((size, size), scaled, comm=comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        matrix.destroy()
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(lambda residual: preconditioner(residual / scales)))
        ksp.setTolerances(rtol=1e-12)
        restart = int(np.clip(_BASIS_BYTES / (8 * count), 50, 300))
        # Orthogonalising twice costs little on a small system, and lets even the worst of them converge.
        careful = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"} if count < 20_000 else {}
        chosen = starting_with(self._user_options, "ksp")
        with options({**_OPTIONS, "ksp_gmres_restart": restart, **careful, **chosen}) as prefix:
            ksp.setOptionsPrefix(prefix)
            ksp.setFromOptions()
        ksp.addConvergenceTest(self._pace, prepend=True)
        return ksp

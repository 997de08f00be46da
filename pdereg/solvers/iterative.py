"""GMRES on the mixed system, with the multigrid block preconditioner."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg import progress
from pdereg.arrays import Floats
from pdereg.errors import ConvergenceError
from pdereg.smoother import TOLERANCE
from pdereg.solvers.matrix import options, petsc_comm, starting_with
from pdereg.solvers.preconditioner import BlockPreconditioner
from pdereg.solvers.system import MixedSystem

_OPTIONS = {
    "ksp_type": "gmres",
    # On the left, a poor preconditioner can shrink the measured residual and hide a wrong answer.
    "ksp_pc_side": "right",
    "ksp_max_it": 2000,
}
_BASIS_BYTES = 2e9  # for the Krylov vectors over all ranks; PETSc allocates them only as it needs them
_RESTARTS = 5
_BRISK = 60  # iterations


class _Shell:
    """Lets PETSc call a function of (2, N, 1) arrays as a matrix or as a preconditioner."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.getArray()[:] = self._function(source.getArray(readonly=True).reshape(2, -1, 1)).ravel()

    apply = mult


class IterativeSolver:
    """Keeps the multigrid hierarchy while the system changes. All of it is collective.

    Attributes:
        iterations: The most that any one right-hand side has taken at the current λ.
    """

    name = "iterative"

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system, self._user_options = system, user_options
        self._version, self._lam, self.iterations = -1, 0.0, 0

    @cached_property
    def _preconditioner(self) -> BlockPreconditioner:
        return BlockPreconditioner(self._system, self._user_options)

    def solve(self, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        """Solve for each column of `right` (2, N, k), from `guess` if that is better than zero."""
        system = self._system
        if self._version != system.version:
            self._scales = system.scales(self._preconditioner.update())
            if self._lam != system.lam:
                self.iterations = 0
            self._version, self._lam = system.version, system.lam
        ksp, solution = self._krylov(), np.empty_like(right)
        try:
            for column in range(right.shape[2]):
                one = np.s_[:, :, column : column + 1]
                solution[one] = self._solve_one(
                    ksp, right[one], None if guess is None else guess[one], tolerance
                )
                progress.solved(1)
        finally:
            ksp.destroy()
        return solution

    def _solve_one(self, ksp: PETSc.KSP, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        system, scales, preconditioner = self._system, self._scales, self._preconditioner
        size = system.norms(right, scales)[0]
        solution, residual, miss = np.zeros_like(right), right, size
        if guess is not None:
            left = right - system.product(guess)
            if (left_size := system.norms(left, scales)[0]) < size:
                solution, residual, miss = guess.copy(), left, left_size
        source, target = ksp.getOperators()[0].createVecs()
        most, used = ksp.getTolerances()[3], 0
        for _ in range(_RESTARTS):
            # Slow convergence means a large condition number, which multiplies the residual into the error.
            wanted = tolerance * size / np.clip((used / _BRISK) ** 2, 1, 100 if tolerance <= TOLERANCE else 1)
            if miss <= wanted or used >= most or not np.isfinite(miss):
                break
            if used >= _BRISK and preconditioner.has_reserve:
                preconditioner.use_reserve()
            source.getArray()[:] = (residual * scales).ravel()
            ksp.setTolerances(
                atol=(0.9 if used == 0 else 0.3) * wanted,
                max_it=min(most - used, _BRISK if preconditioner.has_reserve else most),
            )
            ksp.solve(source, target)
            used += ksp.getIterationNumber()
            solution += target.getArray(readonly=True).reshape(right.shape)
            residual = right - system.product(solution)
            miss = system.norms(residual, scales)[0]
        ksp.setTolerances(max_it=most)
        source.destroy()
        target.destroy()
        self.iterations = max(self.iterations, used)
        if miss <= tolerance * size or miss <= system.allowance(right, solution, scales, tolerance)[0]:
            return solution
        raise ConvergenceError(
            f"The iterative solver left a relative residual of {miss / size:.1e} after {used} iterations at "
            f"λ = {system.lam:.3g}; it needs {tolerance:.0e}. Use solver='direct', a larger λ, a finer mesh "
            "where the transport is strong, or petsc_options with a larger ksp_max_it."
        )

    def _krylov(self) -> PETSc.KSP:
        system, scales, preconditioner = self._system, self._scales, self._preconditioner
        comm, count = petsc_comm(system.rows.comm), 2 * system.coefficients.count
        size = (2 * system.coefficients.size, count)
        matrix = PETSc.Mat().createPython(
            (size, size), _Shell(lambda x: system.product(x) * scales), comm=comm
        )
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
        return ksp

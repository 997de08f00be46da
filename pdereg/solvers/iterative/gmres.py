"""GMRES on the mixed system, with a multigrid preconditioner.

A block of columns is solved for as one long vector. One polynomial then serves them all, for about the iterations
of the slowest, and each pass over a matrix serves them all too.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.communicators import lasting
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import TOLERANCE, block_width
from pdereg.solvers.iterative.escalation import BRISK, Escalation, Pace
from pdereg.solvers.matrix import options, starting_with
from pdereg.solvers.system import MixedSystem

_OPTIONS = {
    "ksp_type": "gmres",
    # On the left, a poor preconditioner can shrink the measured residual and hide a wrong answer.
    "ksp_pc_side": "right",
    "ksp_max_it": 2000,
}
_BASIS_BYTES = 2e9  # for the Krylov vectors over all ranks; PETSc allocates them only as it needs them
_USUAL_BASIS = 150  # vectors, which must fit beside each other for every column of a block
_SHORT_BASIS = 9
_HEAD_START = 36  # iterations
_RESTARTS = 10
_TINY = np.finfo(float).tiny
_UNDISTURBED = 3  # the last restarts, which keep their preconditioner to the end

type _Method = Callable[[PETSc.KSP, Floats, Floats | None, float], tuple[Floats, int]]


class _Shell:
    """Lets PETSc call a function, which fills a (2, N, k) array from another, as a matrix or a preconditioner."""

    def __init__(self, function: Callable[[Floats, Floats], Any], width: int) -> None:
        self._function = function
        self._shape = (2, -1, width)

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self._function(
            source.getArray(readonly=True).reshape(self._shape), target.getArray().reshape(self._shape)
        )

    apply = mult


class _Iterate(NamedTuple):
    """`misses` (k,) are the norms of the residual's columns."""

    solution: Floats
    residual: Floats
    misses: Floats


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
        self._is_quick = True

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
        # The basis of a hard solve is long, which leaves a large system no room for a wide block.
        widest = block_width(system.coefficients.count)
        roomy = int(np.clip(_BASIS_BYTES / (16 * _USUAL_BASIS * system.coefficients.count), 1, widest))
        spent = 0
        if min(widest, right.shape[2]) > roomy and self._is_quick:
            guess, spent = self._by_blocks(self._head_start, widest, right, guess, tolerance)
        solution, used = self._by_blocks(self._solve_block, roomy, right, guess, tolerance)
        self.iterations = max(self.iterations, spent + used)
        self._is_quick = spent + used <= _HEAD_START
        progress.solved(right.shape[2])
        return solution

    def release(self) -> None:
        """Drop the preconditioner. The next solve makes it again. Not collective."""
        self.__dict__.pop("preconditioner", None)
        self._version = -1

    def _by_blocks(
        self, method: _Method, width: int, right: Floats, guess: Floats | None, tolerance: float
    ) -> tuple[Floats, int]:
        """The solutions, and the most iterations that a block of at most that `width` took."""
        solution = np.empty_like(right)
        most = 0
        for block in np.array_split(np.arange(right.shape[2]), -(-right.shape[2] // width)):
            columns = np.s_[:, :, block[0] : block[-1] + 1]
            ksp = self._krylov(len(block))
            try:
                start = None if guess is None else guess[columns]
                solution[columns], used = method(ksp, right[columns], start, tolerance)
            finally:
                ksp.destroy()
            most = max(most, used)
        return solution, most

    def _head_start(
        self, ksp: PETSc.KSP, right: Floats, guess: Floats | None, tolerance: float
    ) -> tuple[Floats, int]:
        """A few short cycles, which are all that most solves need. Their result is only a guess."""
        best, sizes = self._first(right, guess)
        self._pace.least = 0.0
        ksp.setGMRESRestart(_SHORT_BASIS)
        ksp.setTolerances(atol=0.9 * tolerance, max_it=min(_HEAD_START, ksp.getTolerances()[3]))
        return best.solution + self._correction(ksp, best.residual, sizes), ksp.getIterationNumber()

    def _first(self, right: Floats, guess: Floats | None) -> tuple[_Iterate, Floats]:
        """The better start for each column, and the sizes (k,) of the right-hand sides."""
        zero = _Iterate(np.zeros_like(right), right, self._system.norms(right, self._scales))
        return zero if guess is None else self._better(zero, guess, right), np.maximum(zero.misses, _TINY)

    def _solve_block(
        self, ksp: PETSc.KSP, right: Floats, guess: Floats | None, tolerance: float
    ) -> tuple[Floats, int]:
        system = self._system
        scales = self._scales
        preconditioner = self.preconditioner
        pace = self._pace
        best, sizes = self._first(right, guess)

        def is_within(factor: float) -> bool:
            """Of the tolerance, or of what rounding allows."""
            if (best.misses <= factor * tolerance * sizes).all():
                return True
            return bool(
                (best.misses <= factor * system.allowance(right, best.solution, scales, tolerance)).all()
            )

        most = ksp.getTolerances()[3]
        used = 0
        for restart in range(_RESTARTS):
            # Slow convergence means a large condition number, which multiplies the residual into the error.
            slowness = np.inf if preconditioner.is_coupled else (used / BRISK) ** 2
            wanted = tolerance / np.clip(slowness, 1, 100 if tolerance <= TOLERANCE else 1)
            is_open = best.misses > wanted * sizes
            if not is_open.any() or used >= most or not np.isfinite(best.misses).all():
                break
            ksp.setTolerances(atol=(0.9 if used == 0 else 0.3) * wanted, max_it=most - used)
            pace.least = preconditioner.rate_to_beat if restart < _RESTARTS - _UNDISTURBED else 0.0
            pace.trial = preconditioner.trial
            step = self._correction(ksp, best.residual, sizes, is_open)
            steps = max(ksp.getIterationNumber(), 1)
            before = best
            used += steps
            best = self._better(best, best.solution + step, right)
            if pace.least and used < most and not is_within(10):
                fall = np.max(before.misses / sizes) / np.max(best.misses / sizes)
                preconditioner.review(min(pace.rate, np.log(fall) / steps))
            elif best is before:
                break
        if is_within(1):
            return best.solution, used
        self.iterations = max(self.iterations, used)
        self.shortfall = (
            f"The iterative solver left a relative residual of {np.max(best.misses / sizes):.1e} after {used} "
            f"iterations at λ = {system.lam:.3g}; it needs {tolerance:.0e}."
        )
        raise ConvergenceError(
            f"{self.shortfall} Use solver='direct', a larger λ, a finer mesh where the transport is strong, "
            "or petsc_options with a larger ksp_max_it."
        )

    def _correction(
        self, ksp: PETSc.KSP, residual: Floats, sizes: Floats, is_open: Booleans | bool = True
    ) -> Floats:
        """What GMRES makes of the open columns of the `residual`, each measured against its size."""
        source, target = ksp.getOperators()[0].createVecs()
        np.multiply(residual * self._scales, is_open / sizes, out=source.getArray().reshape(residual.shape))
        ksp.solve(source, target)
        correction = target.getArray(readonly=True).reshape(residual.shape) * sizes
        source.destroy()
        target.destroy()
        return correction

    def _better(self, best: _Iterate, candidate: Floats, right: Floats) -> _Iterate:
        """The columns of `candidate` whose true residual is the smaller; a breakdown spoils nothing."""
        with np.errstate(all="ignore"):
            residual = right - self._system.product(candidate)
            found = _Iterate(candidate, residual, self._system.norms(residual, self._scales))
        is_better = found.misses < best.misses
        if is_better.all() or not is_better.any():
            return found if is_better.all() else best
        return _Iterate(*(np.where(is_better, new, old) for new, old in zip(found, best, strict=True)))

    def _krylov(self, width: int) -> PETSc.KSP:
        system = self._system
        scales = self._scales
        unscales = 1 / scales
        preconditioner = self.preconditioner
        comm = lasting(system.rows.comm)
        count = 2 * system.coefficients.count
        size = (2 * system.coefficients.size * width, count * width)
        product = _Shell(lambda x, out: np.multiply(system.product(x), scales, out=out), width)
        inverse = _Shell(lambda x, out: np.copyto(out, preconditioner(x * unscales)), width)
        matrix = PETSc.Mat().createPython((size, size), product, comm=comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        matrix.destroy()
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)
        ksp.setTolerances(rtol=1e-12)
        restart = int(np.clip(_BASIS_BYTES / (8 * count * width), 50, 300))
        # Orthogonalising twice costs little on a small system, and lets even the worst of them converge.
        careful = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"} if count < 20_000 else {}
        chosen = starting_with(self._user_options, "ksp")
        with options({**_OPTIONS, "ksp_gmres_restart": restart, **careful, **chosen}) as prefix:
            ksp.setOptionsPrefix(prefix)
            ksp.setFromOptions()
        ksp.addConvergenceTest(self._pace, prepend=True)
        return ksp

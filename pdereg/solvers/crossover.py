"""Which solver `solver="auto"` takes. All of it is collective."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.communicators import Lease
from pdereg.base.errors import ConvergenceError, warn
from pdereg.geometry.meshed import cell_kind
from pdereg.smoother import MOST_EXACT_TRACE
from pdereg.solvers.direct import DirectSolver
from pdereg.solvers.iterative.gmres import IterativeSolver
from pdereg.solvers.matrix import Matrix, sparse_product
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.field import FieldTerm

_SLOW = 150  # iterations; ten times the usual
_QUICK_FRONT = 2500  # unknowns that the factors couple all with all
_FEASIBLE_FRONT = 12_000


type Job = Literal["fit", "search", "likelihood", "pilot"]
"""One fit, many solves, a search by REML for more than λ, or any search on a coarser level of the mesh."""


class Crossover:
    """Holds the `solver`, and with "auto" changes to the direct one where the iterative one is slow or fails."""

    def __init__(self, system: MixedSystem, name: str, job: Job, options: Mapping[str, Any]) -> None:
        self._system = system
        self._options = options
        self._lease = Lease(system.rows.comm, self)
        self._may_switch = name == "auto"
        kind = cell_kind(system.operators.domain)
        self._limits = kind.direct_with_time if system.operators.has_time else kind.direct
        self._size = sum(
            term.coefficients.count for term in system.stack.terms if isinstance(term, FieldTerm)
        )
        if self._may_switch:
            self._front = _dense_front(system, self._size)
            is_small = self._size <= self._most_direct(job)
            name = "direct" if is_small and self._front <= _QUICK_FRONT else "iterative"
        self.solver = (DirectSolver if name == "direct" else IterativeSolver)(system, options)

    def solve(self, right: Floats, start: Floats | None, tolerance: float) -> Floats:
        self._lease.renew()
        if self.solver.iterations > _SLOW and self._may_factorise(
            2 * self._limits.repeated, 2 * _QUICK_FRONT
        ):
            self.solver = DirectSolver(self._system, self._options)
        try:
            return self.solver.solve(right, start, tolerance)
        except ConvergenceError:
            is_iterative = isinstance(self.solver, IterativeSolver)
            if not (is_iterative and self._may_factorise(self._limits.feasible, _FEASIBLE_FRONT)):
                raise
            warn(f"{self.solver.shortfall} The direct solver took over.")  # type: ignore[union-attr]
        self.solver = DirectSolver(self._system, self._options)
        return self.solver.solve(right, start, tolerance)

    def log_determinant(self) -> float:
        """That of the direct solver."""
        assert isinstance(self.solver, DirectSolver)
        self._lease.renew()
        return self.solver.log_determinant()

    def release(self) -> None:
        """See `Holder`."""
        self.solver.release()

    def _most_direct(self, job: Job) -> int:
        limits = self._limits
        terms = self._system.stack.terms
        if job == "fit":
            return limits.single
        is_plain = len(terms) == 1 and self._system.operators.penalty.is_symmetric
        needs_probes = self._system.rows.count > MOST_EXACT_TRACE
        is_probed = job == "pilot" or (job == "search" and is_plain)
        return limits.probed if is_probed and needs_probes else limits.repeated

    def _may_factorise(self, size: int, front: int) -> bool:
        return self._may_switch and self._size <= size and self._front <= front


def _dense_front(system: MixedSystem, field_size: int) -> int:
    """About how many unknowns the random effects couple all with all.

    A level whose rows lie apart links their places, and many such links leave the mesh no separators. The
    factorisation then eliminates the largest family of unknowns first, and the others fill in.
    """
    comm = system.rows.comm
    first = system.stack.terms[0]
    effects = [term for term in system.stack.terms if not isinstance(term, FieldTerm)]
    if sum(term.coefficients.count for term in effects) <= _QUICK_FRONT:
        return 0
    field = Matrix(comm, abs(first.psi), first.coefficients.size)
    longest_row = system.rows.max(np.diff(first.psi.indptr).astype(float))
    sizes = [2 * field_size]
    for term in effects:
        levels = Matrix(comm, abs(term.psi), term.coefficients.size)
        meetings = sparse_product(PETSc.Mat.transposeMatMult, levels, field)
        sizes.append(term.coefficients.sum(np.diff(meetings.rows.indptr) > longest_row))
    return int(sum(sizes) - max(sizes))

"""The mixed system as one PETSc matrix, factorised by MUMPS."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import ConvergenceError
from pdereg.base.rows import Rows
from pdereg.solvers.matrix import dense, options, petsc_comm, take_dense, to_rows
from pdereg.solvers.system import MixedSystem

_OPTIONS = {
    "pc_type": "lu",  # faster than LDLᵀ, whose dense kernels in MUMPS are slow
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,  # no permutation by the values, which change while the analysis is kept
    "mat_mumps_icntl_7": 5,  # METIS
    "mat_mumps_icntl_14": 50,
}
_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_REFINEMENTS = 4

type _Entries = tuple[Integers, Integers, Floats]


class DirectSolver:
    """Analyses the pattern once, and refactors when the system has changed. All of it is collective.

    f and g alternate in the unknowns. Where H would be dense, μ = WΨf joins them, with the rows [Ψ, −W⁻¹].
    """

    name = "direct"
    iterations = 0

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self._options = {**_OPTIONS, **user_options}
        self._pairs = 2 * system.coefficients.size
        self._unknowns = Rows(
            system.rows.comm, self._pairs + (0 if system.has_sparse_gram else system.rows.size)
        )
        self._matrix: PETSc.Mat | None = None
        self._version = -1

    def solve(self, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        """Solve for the columns of `right` (2, N, k), refining until the true residual is small."""
        system = self._system
        if self._version != system.version:
            self._factorise()
            self._version = system.version
        solution = np.zeros_like(right)
        residual = right
        sizes = system.norms(right, self._scales)
        for _ in range(_REFINEMENTS):
            solution += self._substitute(residual)
            residual = right - system.product(solution)
            misses = system.norms(residual, self._scales)
            if (misses <= tolerance * sizes).all():
                return solution
        if (misses <= system.allowance(right, solution, self._scales, tolerance)).all():
            return solution
        raise ConvergenceError(
            f"The direct solver left a relative residual of {np.max(misses / np.maximum(sizes, 1e-300)):.1e} "
            f"at λ = {system.lam:.3g}. The system is nearly singular: look at λ, the PDE and flat cells."
        )

    def _substitute(self, right: Floats) -> Floats:
        columns = right.shape[2]
        block = np.zeros((self._unknowns.size, columns))
        block[0 : self._pairs : 2], block[1 : self._pairs : 2] = right * self._scales
        source = dense(self._pc.comm, block)
        target = source.duplicate()
        self._pc.matApply(source, target)
        source.destroy()
        block = take_dense(target)
        return np.stack([block[0 : self._pairs : 2], block[1 : self._pairs : 2]]) * self._scales

    def _factorise(self) -> None:
        system = self._system
        first = self._matrix is None
        rows, columns, values = zip(*self._entries(), strict=True)
        if self._matrix is None:
            size = (self._unknowns.size, self._unknowns.count)
            self._matrix = PETSc.Mat().createAIJ((size, size), comm=petsc_comm(system.rows.comm))
            self._matrix.setPreallocationCOO(
                *(np.concatenate(part, dtype=PETSc.IntType) for part in (rows, columns))
            )
        self._matrix.setValuesCOO(np.concatenate(values))
        del rows, columns, values

        self._scales = system.scales(system.density)
        scales = self._matrix.createVecLeft()
        scales.getArray()[: self._pairs] = self._scales[:, :, 0].T.ravel()
        scales.getArray()[self._pairs :] = np.sqrt(system.weights[: self._unknowns.size - self._pairs])
        self._matrix.diagonalScale(scales, scales)
        scales.destroy()
        fixed = self._unknowns.offset + np.flatnonzero(np.repeat(system.fixed, 2))
        self._matrix.zeroRowsColumns(fixed.astype(PETSc.IntType), 1.0)
        if first:
            self._pc = PETSc.PC().create(self._matrix.comm)
        self._set_up(first)

    def _set_up(self, first: bool) -> None:
        """Factorise, and start again with more workspace if pivoting used up MUMPS's estimate."""
        for _ in range(5):
            self._pc.setOperators(self._matrix)
            if first:
                with options(self._options) as prefix:
                    self._pc.setOptionsPrefix(prefix)
                    self._pc.setFromOptions()
                    self._pc.setUp()
            else:
                self._pc.setUp()
            status = (
                self._pc.getFactorMatrix().getMumpsInfog(1)
                if self._pc.getFactorSolverType() == "mumps"
                else 0
            )
            if status >= 0:
                return
            self._pc.destroy()
            self._pc = PETSc.PC().create(self._matrix.comm)  # type: ignore[union-attr]
            first = True
            if status not in _OUT_OF_WORKSPACE:
                break
            self._options["mat_mumps_icntl_14"] = 3 * int(self._options["mat_mumps_icntl_14"])
        self._matrix = None
        cause = (
            "the system is singular"
            if status in (-6, -10)
            else "it ran out of memory; try solver='iterative'"
        )
        raise ConvergenceError(f"MUMPS failed with status {status} at λ = {self._system.lam:.3g}: {cause}.")

    def _entries(self) -> Iterator[_Entries]:
        """The triplets of every block. Their pattern does not depend on the setting."""
        system = self._system
        operators = self._system.operators
        time = operators.time
        mass = operators.penalty.mass
        own = system.coefficients.indices
        yield from self._both_sides(self._kron(operators.stiffness_rows, time.gram, system.root, 1, 0))
        yield self._kron(mass, time.gram, -1.0, 1, 1)
        # Zeros give f and g one pattern, so that MUMPS can pivot within a node's pair.
        yield self._kron(mass, time.gram, 0.0, 0, 0)
        if operators.has_drift:
            yield from self._both_sides(
                self._kron(mass, time.drift, system.root * operators.time_factor, 1, 0)
            )
        if operators.has_roughness:
            dofs = operators.dofs
            identity = csr_array((np.ones(dofs.size), dofs.indices, np.arange(dofs.size + 1)), mass.shape)
            space = identity if time.on_coefficients else mass
            yield self._kron(space, time.roughness, system.lam * operators.time_factor, 0, 0)
        springs = self._place(own[system.springs], 0)
        yield springs, springs, np.full(len(springs), system.spring_strength)
        if system.has_sparse_gram:
            gram = to_rows(system.gram.mat).tocoo()
            yield self._place(own[gram.row], 0), self._place(gram.col, 0), gram.data
        else:
            psi = to_rows(system.psi.mat).tocoo()
            multipliers = self._unknowns.indices[self._pairs :]
            yield from self._both_sides((multipliers[psi.row], self._place(psi.col, 0), psi.data))
            yield multipliers, multipliers, -1 / system.weights

    @staticmethod
    def _both_sides(entries: _Entries) -> list[_Entries]:
        return [entries, (entries[1], entries[0], entries[2])]

    def _kron(
        self, space: csr_array, time: Floats, factor: float, row_part: int, column_part: int
    ) -> _Entries:
        """factor·space⊗time in the block of f (part 0) or g (part 1)."""
        steps = len(time)
        band = coo_array(time)
        nodes = np.repeat(self._system.operators.dofs.indices, np.diff(space.indptr))
        rows = (nodes[:, None] * steps + band.row).ravel()
        columns = (space.indices[:, None].astype(np.int64) * steps + band.col).ravel()
        values = np.outer(space.data, factor * band.data).ravel()
        return self._place(rows, row_part), self._place(columns, column_part), values

    def _place(self, coefficients: Integers, part: int) -> Integers:
        """The unknown that holds f or g of each global coefficient."""
        places = 2 * coefficients + part
        if self._system.has_sparse_gram:
            return places
        return places + self._system.rows.offsets[self._system.coefficients.owners(coefficients)]

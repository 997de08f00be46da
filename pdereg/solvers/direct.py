"""The mixed system as one PETSc matrix, factorised by MUMPS."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from pdereg.base.arrays import Floats, Integers
from pdereg.base.communicators import lasting
from pdereg.base.errors import ConvergenceError
from pdereg.base.parallel import anywhere
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, same_theta
from pdereg.solvers.factors import FOR_SMALL_FRONTS, Factors
from pdereg.solvers.matrix import (
    require_indexable,
    require_own_indexable,
    starting_with,
)
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.field import FieldTerm

_COMES_SCALED = {"mat_mumps_icntl_8": 0}
_MOST_WITH_SMALL_FRONTS = 50_000  # coefficients
_REFINEMENTS = 4

type _Entries = tuple[Integers, Integers, NDArray[Any]]


def penalty_entries(system: MixedSystem) -> Iterator[_Entries]:
    """This rank's triplets of the penalty's blocks, whose pattern does not depend on the setting.

    Coefficient i has its f at 2i and its g at 2i + 1.
    """
    for matrix, first, second, values in system.stack.entries():
        rows, columns = 2 * first, 2 * second
        if matrix == "operator":
            yield from _both_sides((rows + 1, columns, system.root * values))
        elif matrix == "roughness":
            yield rows, columns, system.lam * values
        else:
            yield rows + 1, columns + 1, -values
            # Zeros give f and g one pattern, so that MUMPS can pivot within a node's pair.
            yield rows, columns, np.zeros_like(values)


def data_entries(system: MixedSystem, gram_factor: complex = 1.0) -> Iterator[_Entries]:
    """Likewise those that depend on the weights: the springs, and H times a factor unless H is dense."""
    springs = 2 * system.coefficients.indices[system.springs]
    yield springs, springs, np.full(len(springs), system.spring_strength)
    if system.has_sparse_gram:
        rows, columns, values = system.gram_entries()
        yield 2 * rows, 2 * columns, gram_factor * values


def _both_sides(entries: _Entries) -> list[_Entries]:
    return [entries, (entries[1], entries[0], entries[2])]


def _has_small_fronts(system: MixedSystem) -> bool:
    """Whether it has only steady fields on a modest mesh that is no solid, and no row that joins many nodes."""
    operators = system.operators
    is_flat = operators.domain.cell_dim < 3 and not operators.has_time
    is_local = system.has_sparse_gram and all(isinstance(term, FieldTerm) for term in system.stack.terms)
    return is_flat and is_local and system.coefficients.count <= _MOST_WITH_SMALL_FRONTS


class DirectSolver:
    """Analyses the pattern once, and refactors when the system has changed. All of it is collective.

    f and g alternate in the unknowns. Where H would be dense, μ = WΨf joins them, with the rows [Ψ, −W⁻¹].
    """

    name = "direct"
    iterations = 0

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        is_tuned = _has_small_fronts(system) and not starting_with(user_options, "pc_")
        self._factors = Factors({**(FOR_SMALL_FRONTS | _COMES_SCALED if is_tuned else {}), **user_options})
        self._pairs = 2 * system.coefficients.size
        self._unknowns = Rows(
            system.rows.comm, self._pairs + (0 if system.has_sparse_gram else system.rows.size)
        )
        self._matrix: PETSc.Mat | None = None
        self._entry_count = 0
        self._version = -1
        self._penalty_setting: Setting | None = None

    @property
    def has_determinant(self) -> bool:
        return self._factors.has_determinant

    def solve(self, right: Floats, guess: Floats | None, tolerance: float) -> Floats:
        """Solve for the columns of `right` (2, N, k), refining until the true residual is small."""
        system = self._system
        self._update()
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

    def log_determinant(self) -> float:
        """log |det| of the mixed matrix, without its fixed entries."""
        self._update()
        # The rows of μ are scaled so that they leave the determinant as it is.
        scaling = self._system.coefficients.sum(np.log(self._scales[:, ~self._system.fixed, 0]).sum(axis=0))
        return self._factors.log_determinant() - 2 * scaling

    def release(self) -> None:
        """Drop the factors. The next solve makes them again. Not collective."""
        self._matrix = None
        self._factors.release()
        self._version = -1

    def _update(self) -> None:
        if self._version != self._system.version:
            self._factorise()
            self._version = self._system.version

    def _substitute(self, right: Floats) -> Floats:
        columns = right.shape[2]
        block = np.zeros((self._unknowns.size, columns))
        block[0 : self._pairs : 2], block[1 : self._pairs : 2] = right * self._scales
        block = self._factors(block)
        return np.stack([block[0 : self._pairs : 2], block[1 : self._pairs : 2]]) * self._scales

    def _factorise(self) -> None:
        system = self._system
        of_data = list(self._entries_of_data())
        values = np.concatenate([self._values_of_penalty(), *(part[2] for part in of_data)])
        count = len(values)
        if anywhere(system.rows.comm, count != self._entry_count):  # an entry of H can cancel to nothing
            self._matrix = None
        self._entry_count = count
        if self._matrix is None:
            self._factors.release()
            require_indexable(self._unknowns.count, "unknowns")
            require_own_indexable(system.rows.comm, count, "entries of the mixed matrix")
            rows, columns, _ = zip(*map(self._placed, penalty_entries(system)), *of_data, strict=True)
            size = (self._unknowns.size, self._unknowns.count)
            self._matrix = PETSc.Mat().createAIJ((size, size), comm=lasting(system.rows.comm))
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._matrix.setPreallocationCOO(
                *(np.concatenate(part, dtype=PETSc.IntType) for part in (rows, columns))
            )
            del rows, columns, _
        self._matrix.setValuesCOO(values)
        del of_data, values

        self._scales = system.scales(system.densities())
        scales = self._matrix.createVecLeft()
        scales.getArray()[: self._pairs] = self._scales[:, :, 0].T.ravel()
        scales.getArray()[self._pairs :] = np.sqrt(system.weights[: self._unknowns.size - self._pairs])
        self._matrix.diagonalScale(scales, scales)
        scales.destroy()
        fixed = self._unknowns.offset + np.flatnonzero(np.repeat(system.fixed, 2))
        self._matrix.zeroRowsColumns(fixed.astype(PETSc.IntType), 1.0)
        self._factors.factorise(self._matrix, f"at λ = {system.lam:.3g}")

    def _entries_of_data(self) -> Iterator[_Entries]:
        system = self._system
        yield from map(self._placed, data_entries(system))
        if not system.has_sparse_gram:
            psi = system.psi.rows.tocoo()
            multipliers = self._unknowns.indices[self._pairs :]
            yield from _both_sides((multipliers[psi.row], self._place(2 * psi.col), psi.data))
            yield multipliers, multipliers, -1 / system.weights

    def _values_of_penalty(self) -> Floats:
        """They are kept while only the weights change."""
        setting = self._system.setting
        assert setting is not None
        known = self._penalty_setting
        if known is None or known.lam != setting.lam or not same_theta(known.theta, setting.theta):
            self._penalty_values = np.concatenate([part[2] for part in penalty_entries(self._system)])
            self._penalty_setting = setting
        return self._penalty_values

    def _placed(self, entries: _Entries) -> _Entries:
        return self._place(entries[0]), self._place(entries[1]), entries[2]

    def _place(self, paired: Integers) -> Integers:
        """The unknowns for those that are numbered as in `penalty_entries`."""
        system = self._system
        if system.has_sparse_gram:
            return paired
        return paired + system.rows.offsets[system.coefficients.owners(paired // 2)]

"""Sparse factors by MUMPS. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.solvers.matrix import Matrix, dense, options, take_dense

_LU = {
    "pc_type": "lu",  # faster than LDLᵀ, whose dense kernels in MUMPS are slow
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,  # no permutation by the values, which change while the analysis is kept
    "mat_mumps_icntl_7": 5,  # METIS
    "mat_mumps_icntl_14": 50,  # percent of workspace over MUMPS's estimate
    "mat_mumps_icntl_33": 1,  # the determinant
}
FOR_SMALL_FRONTS = {
    "pc_type": "cholesky",  # LDLᵀ has half the work, and on these its slow kernels hardly run
    "mat_mumps_icntl_7": 2,  # minimum fill: METIS takes longer than its ordering saves
}
_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_ATTEMPTS = 5


class Factors:
    """LU, unless the PETSc options in `changes` say otherwise."""

    def __init__(self, changes: Mapping[str, Any] | None = None) -> None:
        self._options = {**_LU, **{name.lstrip("-"): value for name, value in (changes or {}).items()}}
        self._pc: Any = None

    @classmethod
    def of(cls, matrix: PETSc.Mat, where: str) -> "Factors":
        """They take the `matrix` over."""
        factors = cls()
        try:
            factors.factorise(matrix, where)
        finally:
            matrix.destroy()
        return factors

    @property
    def has_determinant(self) -> bool:
        """Whether the options have left MUMPS in charge."""
        return self._options["pc_factor_mat_solver_type"] == "mumps" and self._options["pc_type"] in (
            "lu",
            "cholesky",
        )

    def factorise(self, matrix: PETSc.Mat, where: str) -> None:
        """Until they are dropped, it must be the same `matrix` with other values. An error says `where` it was."""
        for _ in range(_ATTEMPTS):
            if (status := self._attempt(matrix)) >= 0:
                return
            self.destroy()
            if status not in _OUT_OF_WORKSPACE:  # which pivoting can use up
                break
            self._options["mat_mumps_icntl_14"] = 3 * int(self._options["mat_mumps_icntl_14"])
        cause = (
            "the system is singular"
            if status in _SINGULAR
            else "it ran out of memory; try solver='iterative'"
        )
        raise ConvergenceError(f"MUMPS failed with status {status} {where}: {cause}.")

    def __call__(self, right: Floats, transposed: bool = False) -> Floats:
        """Solve for (N, k)."""
        source = dense(self._pc.comm, right)
        target = source.duplicate()
        (self._pc.matApplyTranspose if transposed else self._pc.matApply)(source, target)
        source.destroy()
        return take_dense(target)

    def log_determinant(self) -> float:
        """log |det|."""
        factors = self._pc.getFactorMatrix()
        return float(np.log(abs(factors.getMumpsRinfog(12))) + np.log(2) * factors.getMumpsInfog(34))

    def release(self) -> None:
        """Drop them, for the next collective clean-up to free. Not collective."""
        self._pc = None

    def destroy(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._pc = None

    def _attempt(self, matrix: PETSc.Mat) -> int:
        """MUMPS's status. The pattern is analysed only the first time."""
        if self._pc is None:
            self._pc = PETSc.PC().create(matrix.comm)
            self._pc.setOperators(matrix)
            with options(self._options) as prefix:
                self._pc.setOptionsPrefix(prefix)
                self._pc.setFromOptions()
                self._pc.setUp()
        else:
            self._pc.setOperators(matrix)
            self._pc.setUp()
        return self._pc.getFactorMatrix().getMumpsInfog(1) if self._pc.getFactorSolverType() == "mumps" else 0


class Cholesky:
    """`Factors` as a solver for a symmetric second-order operator, whose values change while its pattern does not."""

    def __init__(self, cell_dim: int) -> None:
        self._factors = Factors(FOR_SMALL_FRONTS if cell_dim < 3 else {"pc_type": "cholesky"})
        self._matrix: PETSc.Mat | None = None

    def update(self, matrix: Matrix) -> None:
        if self._matrix is not None:
            matrix.fill(self._matrix)
        else:
            self._matrix = matrix.to_petsc()
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._factors.factorise(self._matrix, "on the PDE's own matrix")

    def solve(self, right: Floats) -> Floats:
        return self._factors(right)

    def log_determinant(self) -> float:
        return self._factors.log_determinant()

"""Exact factors, as parts of a preconditioner. All of it is collective."""

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.solvers.direct import MUMPS_OPTIONS, OUT_OF_WORKSPACE
from pdereg.solvers.iterative.paired import Parts, alternating, separated
from pdereg.solvers.matrix import dense, options, take_dense

_WORKSPACES = (50, 150, 450, 1350)  # percent over MUMPS's estimate, which pivoting can use up
FEASIBLE_SHARE = 0.5  # of the direct solver's largest size, since the iterative solver's own arrays stay


class Factors:
    """MUMPS's LU of a `matrix`, which they take over."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        for workspace in _WORKSPACES:
            self._pc = PETSc.PC().create(matrix.comm)
            self._pc.setOperators(matrix)
            with options(MUMPS_OPTIONS | {"mat_mumps_icntl_14": workspace}) as prefix:
                self._pc.setOptionsPrefix(prefix)
                self._pc.setFromOptions()
                self._pc.setUp()
            status = self._pc.getFactorMatrix().getMumpsInfog(1)
            if status < 0:
                self._pc.destroy()
            if status not in OUT_OF_WORKSPACE:
                break
        matrix.destroy()
        if status < 0:
            raise ConvergenceError(f"MUMPS failed with status {status} in the preconditioner.")

    def __call__(self, right: Floats, transposed: bool = False) -> Floats:
        """Solve for (N, k)."""
        source = dense(self._pc.comm, right)
        target = source.duplicate()
        (self._pc.matApplyTranspose if transposed else self._pc.matApply)(source, target)
        source.destroy()
        return take_dense(target)

    def destroy(self) -> None:
        self._pc.destroy()


class PairFactors:
    """The exact inverse of a mixed system, whose `parts` it destroys."""

    def __init__(self, parts: Parts) -> None:
        gram, penalty, mass = parts.diagonals()
        self._scales = alternating(np.stack([gram + penalty, mass])[:, :, None]) ** -0.5
        matrix = parts.paired()
        parts.destroy()
        scales = matrix.createVecLeft()
        scales.getArray()[:] = self._scales[:, 0]
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        self._factors = Factors(matrix)

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return separated(self._scales * self._factors(self._scales * alternating(residual)))

    def destroy(self) -> None:
        self._factors.destroy()

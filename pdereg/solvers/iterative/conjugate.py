"""A symmetric second-order operator, solved by conjugate gradients with multigrid."""

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.solvers.matrix import options

_OPTIONS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-6,
    "ksp_max_it": 1000,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class ConjugateGradients:
    """Keeps its interpolations while the values change. All of it is collective."""

    def __init__(self) -> None:
        self._ksp: PETSc.KSP | None = None

    def update(self, matrix: PETSc.Mat) -> None:
        """Take up `matrix`, which is the same object every time."""
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(matrix.comm)
            self._ksp.setOperators(matrix)
            with options(_OPTIONS) as prefix:
                self._ksp.setOptionsPrefix(prefix)
                self._ksp.setFromOptions()
                self._ksp.setUp()

    def solve(self, right: Floats) -> Floats:
        assert self._ksp is not None
        source, target = self._ksp.getOperators()[0].createVecs()
        solution = np.empty_like(right)
        for column in range(right.shape[1]):
            source.getArray()[:] = right[:, column]
            self._ksp.solve(source, target)
            if self._ksp.getConvergedReason() < 0:
                raise ConvergenceError(
                    "Multigrid did not converge on the PDE's own matrix. Use solver='direct'."
                )
            solution[:, column] = target.getArray(readonly=True)
        return solution

    def log_determinant(self) -> float:
        raise NotImplementedError("Only a factorisation has a determinant.")

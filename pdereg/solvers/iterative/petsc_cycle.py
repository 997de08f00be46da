"""PETSc's own V-cycle, for matrices in blocks."""

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.solvers.matrix import options

_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "redundant",
}


class Cycle:
    """One V-cycle with Gauss–Seidel smoothing on `levels`, the finest first. All of it is collective."""

    def __init__(self, levels: list[PETSc.Mat], interpolations: list[PETSc.Mat]) -> None:
        self.levels = levels
        self._right, self._solution = levels[0].createVecs()
        self._pc = pc = PETSc.PC().create(levels[0].comm)
        pc.setOperators(levels[0])
        if not interpolations:
            pc.setType("redundant")
            pc.setUp()
            return
        with options(_CYCLE) as prefix:
            pc.setOptionsPrefix(prefix)
            pc.setType("mg")
            pc.setMGLevels(len(levels))
            for level, operator in enumerate(reversed(levels)):
                pc.getMGSmoother(level).setOperators(operator)
                if level > 0:
                    pc.setMGInterpolation(level, interpolations[-level])
            pc.setFromOptions()
            pc.setUp()

    def __call__(self, right: Floats) -> Floats:
        """Apply to each column of (N, k)."""
        solution = np.empty(right.shape)
        for column in range(right.shape[1]):
            self._right.getArray()[:] = right[:, column]
            self._pc.apply(self._right, self._solution)
            solution[:, column] = self._solution.getArray(readonly=True)
        return solution

    def destroy(self) -> None:
        """Free the cycle and its levels."""
        for owned in (self._pc, self._right, self._solution, *self.levels):
            owned.destroy()

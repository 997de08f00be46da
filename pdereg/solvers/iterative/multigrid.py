"""Algebraic multigrid for second-order operators that change while their mesh does not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.solvers.matrix import from_rows, options, starting_with, to_rows

_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "redundant",
}


def upwinded(operator: PETSc.Mat, symmetric: bool = False) -> PETSc.Mat:
    """The operator plus the least diffusion that cancels the positive entries its transport makes.

    Gauss–Seidel diverges on central differences once the cell Péclet number passes 1, and on coarse levels
    it always does. If `symmetric`, the transport is dropped and all of its upwind diffusion is added. Row sums
    are kept. The pattern must be symmetric. Collective.
    """
    flipped = operator.transpose(PETSc.Mat())
    rows = to_rows(operator)
    mirrored = to_rows(flipped).data
    flipped.destroy()
    added = np.maximum(np.abs(rows.data - mirrored) + np.minimum(rows.data + mirrored, 0), 0) / 2
    if symmetric:
        added = np.maximum(rows.data - mirrored, 0)
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    values = rows.data - added
    diagonal = rows.indices == row + operator.getOwnershipRange()[0]
    values[diagonal] += np.bincount(row, added, rows.shape[0])[row[diagonal]]
    stable = csr_array((values, rows.indices, rows.indptr), rows.shape)
    return from_rows(operator.comm.tompi4py(), stable, rows.shape[0])


class Cycle:
    """One V-cycle with Gauss–Seidel smoothing on `levels`, the finest first. All of it is collective."""

    def __init__(
        self, levels: list[PETSc.Mat], interpolations: list[PETSc.Mat], user_options: Mapping[str, Any]
    ) -> None:
        self.levels = levels
        self._right, self._solution = levels[0].createVecs()
        self._pc = pc = PETSc.PC().create(levels[0].comm)
        pc.setOperators(levels[0])
        if not interpolations:
            pc.setType("redundant")
            pc.setUp()
            return
        with options({**_CYCLE, **starting_with(user_options, "mg_")}) as prefix:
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
        self._right.getArray()[:] = right
        self._pc.apply(self._right, self._solution)
        return self._solution.getArray(readonly=True).copy()

    def refresh(self) -> None:
        """Take up new values in the same levels."""
        self._pc.setUp()

    def destroy(self, keep: PETSc.Mat | None = None) -> None:
        """Free the cycle and its levels, other than `keep`."""
        for owned in (self._pc, self._right, self._solution, *self.levels):
            if owned is not keep:
                owned.destroy()


class Multigrid:
    """A `Cycle` for a second-order operator, on fixed interpolations. All of it is collective."""

    def __init__(
        self, interpolations: list[PETSc.Mat], symmetric: bool, user_options: Mapping[str, Any]
    ) -> None:
        self._interpolations = interpolations
        self._symmetric = symmetric
        self._user_options = user_options
        self._cycle: Cycle | None = None

    def update(self, operator: PETSc.Mat) -> None:
        """Take up `operator`: a new one at first, and afterwards the same object with new values."""
        if self._symmetric and self._cycle is not None:
            levels = self._cycle.levels
            for fine, interpolation, coarse in zip(levels, self._interpolations, levels[1:], strict=False):
                fine.ptap(interpolation, result=coarse)
            self._cycle.refresh()
            return
        if self._cycle is not None:
            self._cycle.destroy(keep=operator)
        levels = [operator if self._symmetric or not self._interpolations else upwinded(operator)]
        for interpolation in self._interpolations:
            coarse = levels[-1].ptap(interpolation)
            levels.append(coarse if self._symmetric else upwinded(coarse))
            if not self._symmetric:
                coarse.destroy()
        self._cycle = Cycle(levels, self._interpolations, self._user_options)

    def __call__(self, right: Floats) -> Floats:
        assert self._cycle is not None
        return self._cycle(right)

"""Algebraic multigrid for second-order operators that change while their mesh does not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.arrays import Floats
from pdereg.solvers.matrix import from_rows, options, starting_with, to_rows

_SMALL = 2000  # rows; such an operator is factorised on every rank
_COARSENING = {
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 400,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_pc_type": "jacobi",
}
_CYCLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "redundant",
}


def coarsen(symmetric: PETSc.Mat, selective: bool, user_options: Mapping[str, Any]) -> list[PETSc.Mat]:
    """GAMG's interpolations for a positive definite operator, the finest first. Collective.

    If `selective`, aggregates follow only the strong couplings. Flat cells need that, but in 3D it triples
    the cost of the set-up.
    """
    if symmetric.getSize()[0] <= _SMALL:
        return []
    pc = PETSc.PC().create(symmetric.comm)
    symmetric.setOption(PETSc.Mat.Option.SPD, True)
    pc.setOperators(symmetric)
    threshold = {"pc_gamg_threshold": 0.02 if selective else -1.0}
    with options(
        {"pc_type": "gamg", **_COARSENING, **threshold, **starting_with(user_options, "pc_gamg")}
    ) as prefix:
        pc.setOptionsPrefix(prefix)
        pc.setFromOptions()
        pc.setUp()
    interpolations = [pc.getMGInterpolation(level).copy() for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return interpolations


def upwinded(operator: PETSc.Mat, symmetric: bool = False) -> PETSc.Mat:
    """The operator plus the least diffusion that cancels the positive entries its transport makes.

    Gauss–Seidel diverges on central differences once the cell Péclet number passes 1, and on coarse levels
    it always does. If `symmetric`, the transport is dropped and all of its upwind diffusion is added. Row sums
    are kept. The pattern must be symmetric. Collective.
    """
    flipped = operator.transpose(PETSc.Mat())
    rows, mirrored = to_rows(operator), to_rows(flipped).data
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


class Multigrid:
    """One V-cycle with Gauss–Seidel smoothing on fixed interpolations. All of it is collective."""

    def __init__(
        self, interpolations: list[PETSc.Mat], symmetric: bool, user_options: Mapping[str, Any]
    ) -> None:
        self._interpolations, self._symmetric = interpolations, symmetric
        self._options = {**_CYCLE, **starting_with(user_options, "mg_")}
        self._levels: list[PETSc.Mat] = []
        self._pc: PETSc.PC | None = None
        self._right: PETSc.Vec = None
        self._solution: PETSc.Vec = None

    def update(self, operator: PETSc.Mat) -> None:
        """Take up `operator`: a new one at first, and afterwards the same object with new values."""
        if self._symmetric and self._pc is not None:
            for fine, interpolation, coarse in zip(
                self._levels, self._interpolations, self._levels[1:], strict=False
            ):
                fine.ptap(interpolation, result=coarse)
            self._pc.setUp()
            return
        if self._pc is not None:
            for old in (
                self._pc,
                self._right,
                self._solution,
                *(m for m in self._levels if m is not operator),
            ):
                old.destroy()
        self._levels = [operator if self._symmetric or not self._interpolations else upwinded(operator)]
        for interpolation in self._interpolations:
            coarse = self._levels[-1].ptap(interpolation)
            self._levels.append(coarse if self._symmetric else upwinded(coarse))
            if not self._symmetric:
                coarse.destroy()
        self._right, self._solution = operator.createVecs()
        self._pc = self._cycle()

    def __call__(self, right: Floats) -> Floats:
        assert self._pc is not None
        self._right.getArray()[:] = right
        self._pc.apply(self._right, self._solution)
        return self._solution.getArray(readonly=True).copy()

    def _cycle(self) -> PETSc.PC:
        pc = PETSc.PC().create(self._levels[0].comm)
        pc.setOperators(self._levels[0])
        if not self._interpolations:
            pc.setType("redundant")
            pc.setUp()
            return pc
        with options(self._options) as prefix:
            pc.setOptionsPrefix(prefix)
            pc.setType("mg")
            pc.setMGLevels(len(self._levels))
            for level, operator in enumerate(reversed(self._levels)):
                pc.getMGSmoother(level).setOperators(operator)
                if level > 0:
                    pc.setMGInterpolation(level, self._interpolations[-level])
            pc.setFromOptions()
            pc.setUp()
        return pc

"""The interpolations of algebraic multigrid, the finest first. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.solvers.matrix import from_rows, options, starting_with, to_rows

_SMALL = 2000  # rows; such an operator is factorised on every rank
_COARSEST = 400
_MOST_SQUARED = 400_000  # rows. Squaring the graph saves a few iterations, but doubles the time of the set-up
_STRONG = 0.25  # of the strongest coupling in a row
_COARSENING = {
    "pc_gamg_threshold": -1.0,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_esteig_ksp_max_it": 5,
    "pc_gamg_coarse_eq_limit": _COARSEST,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_pc_type": "jacobi",
}
_ONLY_AGGREGATES = {"pc_gamg_agg_nsmooths": 0}


def fewest_rows(copies: int) -> int:
    """Up to so many rows, an operator of which that many `copies` are solved at once needs no coarser level."""
    return max(_COARSEST, _SMALL // copies)


def coarsen(symmetric: PETSc.Mat, selective: bool, user_options: Mapping[str, Any]) -> list[PETSc.Mat]:
    """GAMG's interpolations for a positive definite operator.

    If `selective`, the first aggregates follow only the strong couplings. Cells that are somewhat flat need
    that, but in 3D it triples the cost of the set-up.
    """
    size = symmetric.getSize()[0]
    if selective:
        return _by_gamg(symmetric, {"pc_gamg_threshold": 0.02}, user_options)
    return _by_gamg(symmetric, {"pc_gamg_aggressive_square_graph": size <= _MOST_SQUARED}, user_options)


def coarsen_across(symmetric: PETSc.Mat, user_options: Mapping[str, Any]) -> list[PETSc.Mat]:
    """The same for very flat cells: each level is coarsened only across them, until they are round or gone.

    Relaxation smooths only in the direction of the strong couplings. GAMG can choose its aggregates by those,
    but would smooth them along the weak ones too, and so fill the coarse levels. Here it never sees them.
    """
    interpolations = []
    level = symmetric.copy()
    while level.getSize()[0] > _SMALL:
        strong = _strong_part(level)
        aggregates = _by_gamg(strong, _ONLY_AGGREGATES, user_options, most_levels=2)
        if not aggregates:
            strong.destroy()
            break
        interpolations.append(_smoothed(aggregates[0], strong))
        coarse = level.ptap(interpolations[-1])
        for used in (level, strong, *aggregates):
            used.destroy()
        level = coarse
    level.destroy()
    return interpolations


def _smoothed(aggregates: PETSc.Mat, strong: PETSc.Mat) -> PETSc.Mat:
    """(I − ⅔D⁻¹S)T, for the `strong` part S with diagonal D, and T the indicators of the aggregates.

    GAMG scales T's columns. With ones in them, a constant is a constant on the next level too.
    """
    rows = to_rows(aggregates)
    indicators = from_rows(strong.comm.tompi4py(), abs(rows.sign()), aggregates.getLocalSize()[1])
    product = strong.matMult(indicators)
    smoothed = product.copy()  # the product itself holds on to both factors
    steps = strong.getDiagonal()
    steps.reciprocal()
    steps.scale(-2 / 3)
    smoothed.diagonalScale(L=steps)
    smoothed.axpy(1.0, indicators, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    for temporary in (indicators, product, steps):
        temporary.destroy()
    return smoothed


def _by_gamg(
    symmetric: PETSc.Mat,
    settings: Mapping[str, Any],
    user_options: Mapping[str, Any],
    most_levels: int | None = None,
) -> list[PETSc.Mat]:
    pc = PETSc.PC().create(symmetric.comm)
    pc.setType("gamg")
    if most_levels is not None:
        pc.setGAMGLevels(most_levels)
    symmetric.setOption(PETSc.Mat.Option.SPD, True)
    pc.setOperators(symmetric)
    with options({**_COARSENING, **settings, **starting_with(user_options, "pc_gamg")}) as prefix:
        pc.setOptionsPrefix(prefix)
        pc.setFromOptions()
        pc.setUp()
    interpolations = [pc.getMGInterpolation(level).copy() for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return interpolations


def _strong_part(symmetric: PETSc.Mat) -> PETSc.Mat:
    """The couplings that are strong for either of their ends, with a diagonal that keeps constants smooth."""
    comm = symmetric.comm.tompi4py()
    rows = to_rows(symmetric)
    count = rows.shape[0]
    row = np.repeat(np.arange(count), np.diff(rows.indptr))
    is_diagonal = rows.indices == row + symmetric.getOwnershipRange()[0]
    pulls = np.where(is_diagonal, 0.0, np.maximum(-rows.data, 0.0))
    strongest = np.zeros(count)
    np.maximum.at(strongest, row, pulls)
    kept = np.where(pulls >= _STRONG * strongest[row], pulls, 0.0)

    one_way = from_rows(comm, csr_array((kept, rows.indices, rows.indptr), rows.shape), count)
    other_way = one_way.transpose(PETSc.Mat())
    values = -np.maximum(kept, to_rows(other_way).data)
    one_way.destroy()
    other_way.destroy()
    sums = -np.bincount(row, values, count)
    values[is_diagonal] = np.where(sums > 0, sums, rows.data[is_diagonal])
    strong = csr_array((values, rows.indices, rows.indptr), rows.shape, copy=True)
    strong.eliminate_zeros()
    return from_rows(comm, strong, count)

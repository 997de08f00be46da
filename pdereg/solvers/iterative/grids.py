"""The levels of multigrid for the operators sA + D, where D is the mass matrix weighted by any ω.

A and M are each carried to the coarse levels, and ω is averaged. So a new λ or new weights cost no product of
matrices. All of it is collective.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from pdereg.base.arrays import Booleans, Floats
from pdereg.solvers.kernels import Pattern
from pdereg.solvers.matrix import Matrix, to_rows


class Part(NamedTuple):
    """Some entries of a matrix, their positions among its values, and the local number of their column 0."""

    pattern: Pattern
    positions: NDArray[np.int32]
    first_column: int = 0


class Grid:
    """One level: its mass matrix, whose symmetric pattern all its operators share, split for Gauss–Seidel.

    Attributes:
        lower, diagonal, upper: The entries in this rank's own columns.
        foreign: Those in the halo.
    """

    def __init__(self, mass: Matrix) -> None:
        self.mass = mass
        size = mass.columns.size
        columns = mass.pattern.columns
        rows = mass.pattern.row_numbers()
        self.lower = self._part(columns < rows, 0, size)
        self.diagonal = self._part(columns == rows, 0, size)
        self.upper = self._part((columns > rows) & (columns < size), 0, size)
        self.foreign = self._part(columns >= size, size, mass.halo.size)

    @property
    def whole(self) -> Part:
        return Part(self.mass.pattern, np.arange(len(self.mass.values), dtype=np.int32))

    def _part(self, is_chosen: Booleans, first_column: int, column_count: int) -> Part:
        whole = self.mass.pattern
        positions = np.flatnonzero(is_chosen)
        starts = np.searchsorted(positions, whole.starts)
        pattern = Pattern(starts, whole.columns[is_chosen] - first_column, column_count)
        return Part(pattern, positions.astype(np.int32), first_column)


class Screened:
    """sA + √ω·M·√ω on a `grid`, for the values of A and each row of ω (groups, N)."""

    def __init__(self, grid: Grid, stiffness: Floats, root: float, omega: Floats) -> None:
        self.grid = grid
        self._stiffness = stiffness
        self._root = root
        self._scales = grid.mass.halo.extended(np.sqrt(omega, order="C")[:, :, None])[:, :, 0]

    def values(self, part: Part) -> Floats:
        """(groups, entries). Not collective."""
        rows, columns = part.pattern.shape
        left, right = self._scales[:, :rows], self._scales[:, part.first_column :][:, :columns]
        return part.pattern.blended(
            part.positions, self._root, self._stiffness, self.grid.mass.values, left, right
        )


class Grids:
    """`levels` has the finest first, and `transfers` interpolate to each from the next."""

    def __init__(self, mass: Matrix, interpolations: list[PETSc.Mat]) -> None:
        comm = mass.comm
        self.interpolations = interpolations
        self.transfers = [Matrix(comm, to_rows(one), one.getLocalSize()[1]) for one in interpolations]
        self._multiply(mass)
        self.levels = [Grid(mass)]
        self.levels += [Grid(Matrix(comm, to_rows(one), one.getLocalSize()[1])) for one in self._products[1:]]
        self._is_first_use = True
        self._spreads = [transfer.with_values(np.abs(transfer.values)) for transfer in self.transfers]

    def coarsened(self, stiffness: Floats, has_transport: bool) -> list[Floats]:
        """The values of A on every level, from those on the finest."""

        def stable(level: int, values: Floats) -> Floats:
            # A lone level is factorised, and needs no upwinding.
            if has_transport and self.interpolations:
                return upwinded(self.levels[level].mass.with_values(values))
            return values

        if not self._products:
            self._multiply(self.levels[0].mass)
        by_level = [stable(0, stiffness)]
        for level, interpolation in enumerate(self.interpolations):
            fine, coarse = self._products[level : level + 2]
            self.levels[level].mass.with_values(by_level[level]).fill(fine)
            fine.ptap(interpolation, result=coarse)
            by_level.append(stable(level + 1, coarse.getValuesCSR()[2]))
        # Most fits have only one A, and the products hold several times its memory.
        while self._is_first_use and self._products:
            self._products.pop().destroy()
        self._is_first_use = False
        return by_level

    def averaged(self, omega: Floats) -> list[Floats]:
        """ω (groups, N) on every level."""
        by_level = [omega]
        for grid, spread in zip(self.levels, self._spreads, strict=False):
            weights = grid.mass.values[grid.diagonal.positions]
            sums = spread.transposed((weights * by_level[-1])[:, :, None])[:, :, 0]
            by_level.append(sums / np.maximum(spread.transposed(weights[:, None]).T, np.finfo(float).tiny))
        return by_level

    def _multiply(self, mass: Matrix) -> None:
        """PETSc keeps the pattern of each product, and later ones only fill it."""
        self._products = [mass.to_petsc()] if self.interpolations else []
        for interpolation in self.interpolations:
            self._products.append(self._products[-1].ptap(interpolation))


def mirrored(matrix: Matrix) -> Floats:
    """The values of the transpose, for a symmetric pattern."""
    mat = matrix.to_petsc()
    flipped = mat.transpose(PETSc.Mat())
    values = flipped.getValuesCSR()[2]
    mat.destroy()
    flipped.destroy()
    return values


def upwinded(operator: Matrix, symmetric: bool = False) -> Floats:
    """The values of the operator plus the least diffusion that cancels the positive entries its transport makes.

    Gauss–Seidel diverges on central differences once the cell Péclet number passes 1, and on coarse levels
    it always does. If `symmetric`, the transport is dropped and all of its upwind diffusion is added. Row sums
    are kept. The pattern must be symmetric.
    """
    here = operator.values
    there = mirrored(operator)
    if symmetric:
        added = np.maximum(here - there, 0)
    else:
        added = np.maximum(np.abs(here - there) + np.minimum(here + there, 0), 0) / 2
    rows = operator.pattern.row_numbers()
    values = here - added
    values[operator.pattern.columns == rows] += np.bincount(rows, added, operator.rows.shape[0])
    return values

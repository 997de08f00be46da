"""The levels of multigrid for the operators sA + D, where D is the mass matrix weighted by any ω.

A and M are each carried to the coarse levels, and ω is averaged. So a new λ or new weights cost no product of
matrices. All of it is collective.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.solvers.kernels import Pattern
from pdereg.solvers.matrix import Matrix, to_rows


class Part(NamedTuple):
    """Some entries of a matrix, and their positions among its values."""

    pattern: Pattern
    positions: Integers


class Grid:
    """One level: its mass matrix, whose symmetric pattern all its operators share, split for Gauss–Seidel.

    Attributes:
        lower, upper: The entries on either side of the diagonal, in this rank's own columns.
        foreign: Those in the halo.
        diagonal: The positions of the others.
    """

    def __init__(self, mass: Matrix) -> None:
        self.mass = mass
        size = mass.columns.size
        columns = mass.pattern.columns
        rows = mass.pattern.row_numbers()
        self.lower = self._part(columns < rows, 0, size)
        self.upper = self._part((columns > rows) & (columns < size), 0, size)
        self.foreign = self._part(columns >= size, size, mass.halo.size)
        self.diagonal = np.flatnonzero(columns == rows)

    def operator(self, stiffness: Floats, root: float, omega: Floats) -> Floats:
        """The values of sA + √ω·M·√ω, for those of A and ω (N,)."""
        mass = self.mass
        scales = np.sqrt(omega)
        values = mass.halo.extended(scales[:, None])[:, 0].take(mass.pattern.columns)
        values *= np.repeat(scales, np.diff(mass.pattern.starts))
        values *= mass.values
        values += root * stiffness
        return values

    def _part(self, is_chosen: Booleans, first_column: int, column_count: int) -> Part:
        whole = self.mass.pattern
        positions = np.flatnonzero(is_chosen).astype(np.int32)
        starts = np.searchsorted(positions, whole.starts)
        return Part(Pattern(starts, whole.columns.take(positions) - first_column, column_count), positions)


class Grids:
    """`levels` has the finest first, and `transfers` interpolate to each from the next."""

    def __init__(self, mass: Matrix, interpolations: list[PETSc.Mat]) -> None:
        comm = mass.comm
        self.interpolations = interpolations
        self.transfers = [Matrix(comm, to_rows(one), one.getLocalSize()[1]) for one in interpolations]
        # PETSc keeps the pattern of each product, and later ones only fill it.
        self._products = [mass.to_petsc()] if interpolations else []
        self.levels = [Grid(mass)]
        for interpolation in interpolations:
            self._products.append(self._products[-1].ptap(interpolation))
            self.levels.append(
                Grid(Matrix(comm, to_rows(self._products[-1]), interpolation.getLocalSize()[1]))
            )
        self._spreads = [transfer.with_values(np.abs(transfer.values)) for transfer in self.transfers]

    def coarsened(self, stiffness: Floats, has_transport: bool) -> list[Floats]:
        """The values of A on every level, from those on the finest."""

        def stable(level: int, values: Floats) -> Floats:
            # A lone level is factorised, and needs no upwinding.
            if has_transport and self.interpolations:
                return upwinded(self.levels[level].mass.with_values(values))
            return values

        by_level = [stable(0, stiffness)]
        for level, interpolation in enumerate(self.interpolations):
            fine, coarse = self._products[level : level + 2]
            self.levels[level].mass.with_values(by_level[level]).fill(fine)
            fine.ptap(interpolation, result=coarse)
            by_level.append(stable(level + 1, coarse.getValuesCSR()[2]))
        return by_level

    def averaged(self, omega: Floats) -> list[Floats]:
        """ω (groups, N) on every level."""
        by_level = [omega]
        for grid, spread in zip(self.levels, self._spreads, strict=False):
            weights = grid.mass.values[grid.diagonal]
            sums = spread.transposed((weights * by_level[-1])[:, :, None])[:, :, 0]
            by_level.append(sums / np.maximum(spread.transposed(weights[:, None]).T, np.finfo(float).tiny))
        return by_level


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

"""Random loads whose covariance is an assembled matrix, made from the roots of its cells' matrices.

The normals of a cell depend on its original index, and so not on the number of ranks.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from dolfinx import la

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import together
from pdereg.geometry.distribution import cell_numbers, owned_cells
from pdereg.geometry.meshed import cell_kind
from pdereg.geometry.simplices import measures
from pdereg.physics.penalty import Penalty
from pdereg.smoother import Theta

_MOST_KEPT = 2**25  # normals, over all ranks


class CellNoise:
    """Each method gives columns (N, len(draws)), and is collective."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._basis = penalty.basis
        # A search asks for the same draws at every step.
        self._kept: dict[tuple[int, str, int], Floats] = {}

    def of_misfit(self, seed: int, purpose: str, draws: Integers) -> Floats:
        """With the penalty's `norm` as their covariance."""
        return self.white(seed, purpose, draws, self._penalty.weight.inverses)

    def white(self, seed: int, purpose: str, draws: Integers, by_cell: Floats | None = None) -> Floats:
        """With the covariance M, or the mass matrix of a function that has those values (cells,)."""
        # Basix expands the basis in polynomials that are orthonormal on the reference cell.
        root = self._basis.space.element.basix_element.coefficient_matrix
        sizes = self._cell_sizes if by_cell is None else self._cell_sizes * np.sqrt(by_cell)[:, None]
        return self._summed((sizes * (self._normals(seed, purpose, j) @ root.T) for j in draws), len(draws))

    def independent(self, seed: int, purpose: str, draws: Integers) -> Floats:
        """With the identity as their covariance."""
        scale = self._summed([np.ones(self._basis.cell_dofs.shape)], 1) ** -0.5
        return scale * self._summed((self._normals(seed, purpose, j) for j in draws), len(draws))

    def of_energy(self, theta: Theta, seed: int, purpose: str, draws: Integers) -> Floats:
        """With the covariance E, the matrix that the tension multiplies."""
        roots = self._energy_roots(theta)
        shares = (np.einsum("cij,cj->ci", roots, self._normals(seed, purpose, j)) for j in draws)
        return self._summed(shares, len(draws))

    def forget(self) -> None:
        self._kept.clear()

    @cached_property
    def _cell_sizes(self) -> Floats:
        """(cells, 1) the root of each cell's measure over the reference cell's."""
        domain = self._basis.domain
        volumes = measures(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh))
        return np.sqrt(volumes / cell_kind(domain).reference_measure)[:, None]

    def _energy_roots(self, theta: Theta) -> Floats:
        blocks = self._penalty.cell_energies(theta)
        blocks = blocks + 1e-13 * np.trace(blocks, axis1=1, axis2=2)[:, None, None] * np.eye(blocks.shape[1])
        with together(self._basis.domain.comm):
            try:
                return np.linalg.cholesky(blocks)
            except np.linalg.LinAlgError:
                raise InputError(
                    "A tension needs a reaction and Robin coefficients that are nowhere negative."
                ) from None

    @cached_property
    def _cell_numbers(self) -> Integers:
        return cell_numbers(self._basis.domain.mesh).astype(np.int64, copy=False)

    def _normals(self, seed: int, purpose: str, draw: int) -> Floats:
        """(cells, dofs of a cell)."""
        key = (seed, purpose, int(draw))
        if key in self._kept:
            return self._kept[key]
        domain = self._basis.domain
        count, width = self._basis.cell_dofs.shape
        keys = (self._cell_numbers[:, None] * width + np.arange(width)).ravel()
        normals = noise.normal(seed, purpose, keys, np.array([draw])).reshape(count, width)
        if (len(self._kept) + 1) * domain.num_cells * width <= _MOST_KEPT:
            self._kept[key] = normals
        return normals

    def _summed(self, shares: Iterable[Floats], count: int) -> Floats:
        """(N, count) from so many arrays (cells, dofs of a cell), in one exchange between the ranks."""
        basis = self._basis
        vector = la.vector(basis.space.dofmap.index_map, count)
        columns = vector.array.reshape(-1, count)
        for index, share in enumerate(shares):
            columns[:, index] = np.bincount(basis.cell_dofs.ravel(), share.ravel(), len(columns))
        vector.scatter_reverse(la.InsertMode.add)
        return columns[: basis.dofs.size].copy()

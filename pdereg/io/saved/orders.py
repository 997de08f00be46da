"""Orders of the dofs, of the cells and of a matrix's entries that do not depend on the partition."""

from typing import Any

import basix
import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Integers
from pdereg.base.parallel import collected
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import cell_numbers, owned_cells


class SavedOrder:
    """Between the ranks' `rows` and one array on rank 0, whose items are theirs at `order`. All of it is collective."""

    def __init__(self, rows: Rows, order: Integers | None) -> None:
        self.rows = rows
        self._order = order

    @classmethod
    def of_dofs(cls, basis: Basis) -> "SavedOrder":
        return cls(basis.dofs, _dof_order(basis))

    @classmethod
    def of_cells(cls, basis: Basis) -> "SavedOrder":
        """That of `Domain.to_arrays`."""
        comm = basis.domain.comm
        shares = collected(comm, cell_numbers(basis.domain.mesh))
        return cls(
            Rows(comm, len(basis.cell_dofs)), None if shares is None else np.argsort(np.concatenate(shares))
        )

    def of_entries(self, matrix: csr_array) -> "SavedOrder":
        """For a matrix on these dofs: by row and then by column."""
        entries = Rows(self.rows.comm, matrix.nnz)
        shares = collected(self.rows.comm, (np.diff(matrix.indptr), matrix.indices))
        if shares is None or self._order is None:
            return SavedOrder(entries, None)
        position = np.argsort(self._order)
        lengths, columns = (np.concatenate(part) for part in zip(*shares, strict=True))
        return SavedOrder(entries, np.lexsort((position[columns], np.repeat(position, lengths))))

    def gathered(self, own: Any) -> Any:
        """None on the other ranks, and for None."""
        shares = collected(self.rows.comm, own)
        return None if shares is None or own is None else np.concatenate(shares)[self._order]

    def scattered(self, whole: Any) -> Any:
        """This rank's share of what rank 0 passes."""
        return self.rows.scatter(None if self._order is None else whole[np.argsort(self._order)])


def _dof_order(basis: Basis) -> Integers | None:
    """On rank 0, the global dofs in the order of a saved fit; None on the others. Collective.

    The nodes come first, as `Domain.to_arrays` has them, and then for degree 2 the edges, sorted by their
    lower node and then by their higher one.
    """
    mesh = basis.domain.mesh
    element = basis.space.element.basix_element
    ends = np.empty((element.dim, 2), dtype=int)
    topology = basix.topology(mesh.basix_cell())
    for dim in range(basis.degree):
        for corners, dofs in zip(topology[dim], element.entity_dofs[dim], strict=True):
            ends[dofs] = corners[0], corners[-1]
    found_at = np.full(len(basis.global_dofs), -1)
    found_at[basis.cell_dofs.ravel()] = np.arange(basis.cell_dofs.size)
    dofs = basis.global_dofs[found_at >= 0]
    cells, slots = np.divmod(found_at[found_at >= 0], element.dim)
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    nodes = np.sort(numbers[owned_cells(mesh)[cells[:, None], ends[slots]]], axis=1)
    shares = collected(mesh.comm, (dofs, nodes))
    if shares is None:
        return None
    pairs = np.empty((basis.dofs.count, 2), dtype=np.int64)
    for dofs, nodes in shares:
        pairs[dofs] = nodes
    lower, higher = pairs.T
    return np.lexsort((higher, lower, lower != higher))

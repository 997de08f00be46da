"""An order of the degrees of freedom that does not depend on the partition."""

import basix
import numpy as np

from pdereg.base.arrays import Integers
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells


def dof_order(basis: Basis) -> Integers | None:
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
    dofs, first = np.unique(basis.global_dofs[basis.cell_dofs], return_index=True)
    cells, slots = np.divmod(first, element.dim)
    numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    nodes = np.sort(numbers[owned_cells(mesh)[cells[:, None], ends[slots]]], axis=1)
    shares = mesh.comm.gather((dofs, nodes))
    if shares is None:
        return None
    pairs = np.empty((basis.dofs.count, 2), dtype=np.int64)
    for dofs, nodes in shares:
        pairs[dofs] = nodes
    lower, higher = pairs.T
    return np.lexsort((higher, lower, lower != higher))

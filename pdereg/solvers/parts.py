"""The separate parts of a domain."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from pdereg.base.arrays import Integers
from pdereg.base.rows import Rows


def connected_parts(dofs: Rows, pattern: csr_array) -> tuple[Integers, int]:
    """The part that each of this rank's dofs belongs to, and the number of parts. Collective.

    Each rank labels its own block, and only the links between those labels are shared.
    """
    if dofs.comm.size == 1:
        count, labels = connected_components(pattern, connection="strong")
        return labels, count
    own = pattern[:, dofs.offset : dofs.offset + dofs.size]
    count, labels = connected_components(own, connection="strong") if dofs.size else (0, np.zeros(0, int))
    pieces = Rows(dofs.comm, count)
    labels = labels + pieces.offset
    outward = np.flatnonzero((pattern.indices < dofs.offset) | (pattern.indices >= dofs.offset + dofs.size))
    near = labels[np.searchsorted(pattern.indptr, outward, side="right") - 1]
    far = dofs.fetch(lambda rows: labels[rows], pattern.indices[outward])
    links = np.concatenate(dofs.comm.allgather(np.unique(near.astype(np.int64) * pieces.count + far)))
    graph = coo_array((np.ones(len(links)), np.divmod(links, pieces.count)), shape=(pieces.count,) * 2)
    count, merged = connected_components(graph, directed=False)
    return merged[labels], count

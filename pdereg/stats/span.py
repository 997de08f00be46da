"""Projections on the unpenalised directions. There is one for every island, so those are kept sparse."""

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.rows import Rows

_NULL = 1e-13  # of the greatest eigenvalue of a Gram matrix whose diagonal is 1


def orthonormal(rows: Rows, block: Floats) -> Floats:
    """An orthonormal basis of the columns of a distributed block, without its null directions. Collective."""
    for _ in range(2 if block.shape[1] else 0):  # the second pass removes what squaring the condition left
        sizes = rows.norms(block)
        block = block[:, sizes > 0] / sizes[sizes > 0]
        block = block @ _whitening(rows, rows.dot(block, block))
    return block


def scaled_rows(factors: Floats | Booleans, sparse: csr_array) -> csr_array:
    """diag(`factors`) times a matrix."""
    values = sparse.data * np.repeat(factors, np.diff(sparse.indptr))
    return csr_array((values, sparse.indices, sparse.indptr), sparse.shape)


class Span:
    """An orthonormal basis Q = [S·mix, D] of sparse columns S (n, m) and dense ones (n, q). All of it is collective.

    S·mix is never formed. Its columns must be far from dependent, as levels of different islands are.

    Attributes:
        size: The number of Q's columns.
        log_volume: log |XᵀX| for the columns X as they were given, if they are independent.
    """

    def __init__(self, rows: Rows, sparse: csr_array, dense: Floats | None = None) -> None:
        self._rows = rows
        self._sparse = sparse
        self._flipped = sparse.T
        self._mix, self.log_volume = _sparse_whitening(rows, rows.sparse_sum(self._flipped @ sparse))
        self._dense = np.zeros((rows.size, 0))
        if dense is not None and dense.shape[1]:
            rest = self.without(self.without(dense))
            self._dense = orthonormal(rows, rest[:, rows.norms(rest) > _NULL * rows.norms(dense)])
            self.log_volume += np.linalg.slogdet(rows.dot(rest, rest))[1]
        self.size = self._mix.shape[1] + self._dense.shape[1]

    def coordinates(self, vectors: Floats | csr_array) -> Floats:
        """Qᵀ times `vectors` (n, k)."""
        along = self._flipped @ vectors
        own = np.vstack(
            [along if isinstance(along, np.ndarray) else along.toarray(), self._dense.T @ vectors]
        )
        both = self._rows.sum(own[None])
        count = self._sparse.shape[1]
        return np.vstack([self._mix.T @ both[:count], both[count:]])

    def combined(self, coordinates: Floats) -> Floats:
        """Q times `coordinates` (size, k). Not collective."""
        count = self._mix.shape[1]
        return self._sparse @ (self._mix @ coordinates[:count]) + self._dense @ coordinates[count:]

    def without(self, vectors: Floats) -> Floats:
        """(I − QQᵀ) times `vectors` (n, k)."""
        return vectors - self.combined(self.coordinates(vectors))

    def leverages(self) -> Floats:
        """The diagonal (n,) of QQᵀ. Not collective."""
        inverse = csr_array(self._mix @ self._mix.T)
        sparse = self._sparse
        found = np.sum(self._dense**2, axis=1)
        # A product of the two would be dense wherever one column, such as a smooth's slope, joins the islands.
        lengths = np.diff(sparse.indptr)
        for first in range(lengths.max(initial=0)):
            for second in range(first + 1):
                reaching = np.flatnonzero(lengths > first)
                left, right = sparse.indptr[reaching] + first, sparse.indptr[reaching] + second
                between = inverse[sparse.indices[left], sparse.indices[right]]
                found[reaching] += (1 + (second < first)) * sparse.data[left] * sparse.data[right] * between
        return found


def _whitening(rows: Rows, gram: Floats) -> Floats:
    values, vectors = rows.eigh(gram)
    kept = values > _NULL * values.max(initial=0.0)
    return vectors[:, kept] / np.sqrt(values[kept])


def _sparse_whitening(rows: Rows, gram: csr_array) -> tuple[csr_array, float]:
    """T with TᵀGT = I, and log |G|. Only the columns that overlap others need a decomposition."""
    squares = gram.diagonal()
    overlaps = np.diff(gram.indptr)
    alone = np.flatnonzero((squares > 0) & (overlaps == 1))
    joined = np.flatnonzero((squares > 0) & (overlaps > 1))
    order = np.concatenate([alone, joined])
    positions = np.arange(len(order))
    scaling = csr_array((squares[order] ** -0.5, (order, positions)), (len(squares), len(order)))
    log_volume = float(np.log(squares[order]).sum())
    if not len(joined):
        return scaling, log_volume
    of_joined = scaling[:, len(alone) :]
    whitening = _whitening(rows, (of_joined.T @ gram @ of_joined).toarray())
    log_volume -= np.log(np.sum(whitening**2, axis=0)).sum()
    return csr_array(scaling @ block_diag([eye_array(len(alone)), csr_array(whitening)])), log_volume

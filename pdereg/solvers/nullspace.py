"""The parts of a domain, and the fields that cost nothing under the penalty."""

import copy

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse import coo_array, csr_array, kron
from scipy.sparse.csgraph import connected_components

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import total
from pdereg.base.rows import Rows
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.system import MixedSystem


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


class FreeFields:
    """The fields that are constant on a part (and linear in time, for splines) and have no penalty.

    They are handled exactly, outside the solver, so that a large mean or a huge λ costs no accuracy.
    The constructor and the methods are collective.

    Attributes:
        at_data: (n, m) the values at the data of those that the data tell apart.
        undetermined: How many more there are: a part that splines see at only one time has one.
        unseen: (N, undetermined) those fields.
        springs: Entries of f whose tying to 0 removes those from the system.
    """

    def __init__(self, system: MixedSystem, labels: Integers, is_free: Booleans) -> None:
        self._rows = system.rows
        operators = system.operators
        in_time = operators.time.free
        entries = (np.arange(len(labels)), labels)
        parts = csr_array((np.ones(len(labels)), entries), (len(labels), len(is_free)))
        every = csr_array(kron(parts[:, np.flatnonzero(is_free)], csr_array(in_time)))
        count = every.shape[1]
        at_data = np.empty((system.rows.size, count))
        for column in range(count):
            at_data[:, [column]] = system.psi @ every[:, [column]].toarray()

        gram = self._rows.dot(at_data, at_data)
        kept = np.arange(count)
        if count > 1:
            triangle, order = qr(gram / np.trace(gram), mode="r", pivoting=True)
            kept = np.sort(order[np.abs(np.diag(triangle)) > 1e-13])
        self._fields = every[:, kept]
        self.at_data = at_data[:, kept]
        self.undetermined = count - len(kept)
        dropped = np.setdiff1d(np.arange(count), kept)
        self.springs = np.array([entry for column in dropped for entry in self._anchor(every, column)], int)
        self.unseen = np.zeros((every.shape[0], 0))
        if self.undetermined:
            self._prepare_levelling(every, gram[kept], operators.spread(operators.lumped))

    def seen_by(self, psi: Matrix) -> "FreeFields":
        """The same fields under another Ψ."""
        other = copy.copy(self)
        other.at_data = np.empty_like(self.at_data)
        for column in range(self.at_data.shape[1]):
            other.at_data[:, [column]] = psi @ self._fields[:, [column]].toarray()
        return other

    def absorb(self, weights: Floats, values: Floats, load: Floats | None = None) -> tuple[Floats, Floats]:
        """The free field that best fits `values` (n, k) under a `load` on f, and its values at the data."""
        weighted = weights[:, None] * self.at_data
        right = self._rows.dot(weighted, values)
        if load is not None:
            right += total(self._rows.comm, self._fields.T @ load)
        mix = np.linalg.solve(self._rows.dot(weighted, self.at_data), right)
        return self._fields @ mix, self.at_data @ mix

    def level(self, f: Floats) -> Floats:
        """Among the fields that fit equally well, the one whose parts have the most alike means."""
        if not self.undetermined:
            return f
        return f + self._every @ (self._levelling @ total(self._rows.comm, self._averages @ f))

    def _anchor(self, every: csr_array, column: int) -> list[int]:
        """One entry, on one rank, where this free field is 1."""
        entries = np.flatnonzero(every[:, [column]].toarray() > 1 - 1e-12)
        holder = self._rows.comm.allgather(len(entries) > 0).index(True)
        return [int(entries[0])] if self._rows.comm.rank == holder else []

    def _prepare_levelling(self, every: csr_array, seen: Floats, mass: Floats) -> None:
        self._every = every
        self._averages = csr_array(every.multiply(mass).T)
        gram = total(self._rows.comm, (self._averages @ every).toarray())
        unseen = null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True))
        self.unseen = every @ unseen
        # Minimise the mass-weighted distance from one common constant, over the unseen fields.
        both = np.column_stack([unseen, np.ones(len(gram))])
        self._levelling = -unseen @ np.linalg.solve(both.T @ gram @ both, both.T)[:-1]

"""The coefficients that cost nothing under the penalty."""

import copy

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse import csr_array

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.smoother import Observer
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.system import MixedSystem


def anchors(coefficients: Rows, free: csr_array) -> Integers:
    """This rank's part of one entry for each column of `free`, at which that column is 1. Collective."""
    comm = coefficients.comm
    found = []
    for column in range(free.shape[1]):
        entries = np.flatnonzero(free[:, [column]].toarray() > 1 - 1e-12)
        if comm.allgather(len(entries) > 0).index(True) == comm.rank:
            found.append(entries[0])
    return np.array(found, dtype=int)


class FreeFields:
    """What has no penalty: fields that are constant on a part (and linear in time, for splines), and the slopes of
    smooth effects.

    They are handled exactly, outside the solver, so that a large mean or a huge λ costs no accuracy. One that
    an earlier term already has is given the mean 0. The constructor and the methods are collective.

    Attributes:
        at_data: (n, m) the values at the data of those that the data tell apart.
        term_of: (m,) the term that each belongs to.
        repeating: The terms that have lost one to an earlier term.
        undetermined: How many more the first field has: a part that splines see at only one time has one.
        unseen: (N, undetermined) those fields.
        springs: Entries of f whose tying to 0 removes all that were dropped from the system.
    """

    def __init__(self, system: MixedSystem) -> None:
        self._rows = system.rows
        stack = system.stack
        self._every = every = stack.free
        self._averages = csr_array(every.multiply(stack.lumped).T)
        term_of = np.repeat(np.arange(len(stack.terms)), [term.free.shape[1] for term in stack.terms])
        at_data = _seen(system.psi, every)
        gram = self._rows.dot(at_data, at_data)
        kept = _independent(gram, term_of)
        self._fields = every[:, kept]
        self.at_data = at_data[:, kept]
        self.term_of = term_of[kept]
        dropped = np.setdiff1d(np.arange(len(term_of)), kept)
        self.springs = anchors(system.coefficients, every[:, dropped])

        repeated = dropped[term_of[dropped] > 0]
        self.repeating = np.unique(term_of[repeated])
        self.undetermined = len(dropped) - len(repeated)
        self.unseen = np.zeros((every.shape[0], 0))
        if len(dropped):
            self._means = total(self._rows.comm, (self._averages @ every).toarray())
        if self.undetermined:
            self._prepare_levelling(gram, kept[term_of[kept] == 0], int(np.sum(term_of == 0)))
        if len(repeated):
            unseen = np.eye(len(term_of))[:, repeated]
            unseen[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, repeated)])
            self._centring = -unseen @ np.linalg.solve(
                self._means[repeated] @ unseen, np.eye(len(gram))[repeated]
            )

    def seen_by(self, psi: Matrix) -> "FreeFields":
        """The same fields under another Ψ."""
        other = copy.copy(self)
        other.at_data = _seen(psi, self._fields)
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
        comm = self._rows.comm
        if len(self.repeating):
            f = f + self._every @ (self._centring @ total(comm, self._averages @ f))
        if self.undetermined:
            f = f + self._every @ (self._levelling @ total(comm, self._averages @ f))
        return f

    def are_levelled_in(self, observer: Observer) -> bool:
        """Whether `level` changes what the `observer` sees."""
        if not (len(self.repeating) or self.undetermined):
            return False
        free = self._every @ noise.uniform(0, "levels", np.arange(self._every.shape[1]), np.arange(1))
        return anywhere(self._rows.comm, np.abs(observer @ (self.level(free) - free)) > 1e-9)

    def centred(self, load: Floats) -> Floats:
        """The `load` (N, k) that the system feels, given that repeated directions are held at the mean 0."""
        if not len(self.repeating):
            return load
        return load + self._averages.T @ (self._centring.T @ total(self._rows.comm, self._every.T @ load))

    def _prepare_levelling(self, gram: Floats, kept: Integers, count: int) -> None:
        """The first field has the first `count` columns, of which the data tell those `kept` apart."""
        seen = gram[kept, :count]
        unseen = null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True))
        self.unseen = self._every[:, :count] @ unseen
        # Minimise the mass-weighted distance from one common constant, over the unseen fields.
        both = np.column_stack([unseen, np.ones(count)])
        levelling = -unseen @ np.linalg.solve(both.T @ self._means[:count, :count] @ both, both.T)[:-1]
        self._levelling = np.pad(levelling, (0, len(gram) - count))


def _seen(psi: Matrix, fields: csr_array) -> Floats:
    """Ψ times each column, one at a time, since a dense block of many islands would be large."""
    at_data = np.empty((psi.rows.shape[0], fields.shape[1]))
    for column in range(fields.shape[1]):
        at_data[:, [column]] = psi @ fields[:, [column]].toarray()
    return at_data


def _independent(gram: Floats, term_of: Integers) -> Integers:
    """The columns to keep, term by term: those that add something to the ones before."""
    kept = np.zeros(0, dtype=int)
    for term in np.unique(term_of):
        own = np.flatnonzero(term_of == term)
        block = gram[np.ix_(own, own)]
        size = np.trace(block)
        across = gram[np.ix_(kept, own)]
        block = block - across.T @ np.linalg.solve(gram[np.ix_(kept, kept)], across)
        triangle, order = qr(block, mode="r", pivoting=True)
        least = 1e-11 if len(kept) else 1e-13
        kept = np.append(kept, own[np.sort(order[np.abs(np.diag(triangle)) > least * size])])
    return kept

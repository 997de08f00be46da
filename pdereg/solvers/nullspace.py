"""The coefficients that cost nothing under the penalty."""

import copy

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import null_space, qr
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.smoother import Observer
from pdereg.solvers.matrix import Matrix, sparse_product
from pdereg.solvers.system import MixedSystem
from pdereg.stats.span import scaled_rows

_FEW = 4


def anchors(coefficients: Rows, free: csr_array) -> Integers:
    """This rank's part of one entry for each column of `free`, at which that column is 1. Collective."""
    comm = coefficients.comm
    entries = free.tocoo()
    is_one = entries.data > 1 - 1e-12
    first = np.full(free.shape[1], np.inf)
    np.minimum.at(first, entries.col[is_one], coefficients.offset + entries.row[is_one].astype(float))
    first = total(comm, first, MPI.MIN) - coefficients.offset
    return first[(first >= 0) & (first < coefficients.size)].astype(int)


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
        unseen: (N, 1) a random combination of those fields.
        springs: Entries of f whose tying to 0 removes all that were dropped from the system.
    """

    def __init__(self, system: MixedSystem) -> None:
        self._rows = system.rows
        self._weights: Floats | None = None
        stack = system.stack
        self._every = every = stack.free
        self._averages = csr_array(every.multiply(stack.lumped).T)
        term_of = np.repeat(np.arange(len(stack.terms)), [term.free.shape[1] for term in stack.terms])
        at_data = _seen(system.psi, every)
        gram = self._rows.sparse_sum(at_data.T @ at_data)
        kept = _independent(gram, term_of)
        self._fields = every[:, kept]
        self._see(at_data[:, kept])
        self.term_of = term_of[kept]
        dropped = np.setdiff1d(np.arange(len(term_of)), kept)
        self.springs = anchors(system.coefficients, every[:, dropped])

        repeated = dropped[term_of[dropped] > 0]
        self.repeating = np.unique(term_of[repeated])
        self.undetermined = len(dropped) - len(repeated)
        self.unseen = np.zeros((every.shape[0], 1))
        if len(dropped):
            gram = gram.toarray()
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
        other._see(_seen(psi, self._fields))
        return other

    def absorb(self, weights: Floats, values: Floats, load: Floats | None = None) -> tuple[Floats, Floats]:
        """The free field that best fits `values` (n, k) under a `load` on f, and its values at the data."""
        if not self.at_data.shape[1]:
            return np.zeros((self._fields.shape[0], values.shape[1])), np.zeros_like(values)
        if weights is not self._weights:
            self._weighted = scaled_rows(weights, self.at_data).T
            self._normal = splu(self._rows.sparse_sum(self._weighted @ self.at_data).tocsc())
            self._weights = weights
        right = self._weighted @ values
        if load is not None:
            right += self._fields.T @ load
        mix = self._normal.solve(total(self._rows.comm, right))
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

    def _see(self, at_data: csr_array) -> None:
        self.at_data = at_data
        self.at_data.sort_indices()
        self._weights = None

    def _prepare_levelling(self, gram: Floats, kept: Integers, count: int) -> None:
        """The first field has the first `count` columns, of which the data tell those `kept` apart."""
        seen = gram[kept, :count]
        unseen = null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True))
        self.unseen = self._every[:, :count] @ (
            unseen @ (1 + noise.uniform(0, "unseen", np.arange(unseen.shape[1]), np.arange(1)))
        )
        # Minimise the mass-weighted distance from one common constant, over the unseen fields.
        both = np.column_stack([unseen, np.ones(count)])
        levelling = -unseen @ np.linalg.solve(both.T @ self._means[:count, :count] @ both, both.T)[:-1]
        self._levelling = np.pad(levelling, (0, len(gram) - count))


def _seen(psi: Matrix, fields: csr_array) -> csr_array:
    """Ψ times the `fields`. A dense block of many islands would be large."""
    if fields.shape[1] <= _FEW:
        return csr_array(psi @ fields.toarray())
    own_columns = Rows.evenly(psi.comm, fields.shape[1]).size
    return sparse_product(PETSc.Mat.matMult, psi, Matrix(psi.comm, fields, own_columns)).rows


def _independent(gram: csr_array, term_of: Integers) -> Integers:
    """The columns to keep, term by term: those that add something to the ones before."""
    kept = np.zeros(0, dtype=int)
    squares = gram.diagonal()
    for term in np.unique(term_of):
        own = np.flatnonzero(term_of == term)
        least = (1e-11 if len(kept) else 1e-13) * squares[own].sum()
        is_alone = np.diff(gram.indptr)[own] <= 1  # as most islands are
        alone, joined = own[is_alone], own[~is_alone]
        found = alone[squares[alone] > least]
        if len(joined):
            block = gram[joined][:, joined].toarray()
            if len(kept):
                across = gram[kept][:, joined].toarray()
                block -= across.T @ splu(gram[kept][:, kept].tocsc()).solve(across)
            triangle, order = qr(block, mode="r", pivoting=True)
            found = np.union1d(found, joined[order[np.abs(np.diag(triangle)) > least]])
        kept = np.append(kept, found)
    return kept

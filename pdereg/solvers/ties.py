"""Islands that are seen only through regions that they share with other land.

The penalty leaves an island's level free, so it would take up the whole misfit of such a region, divided by
its small share of it. Instead it is given the mean of f over the rest of those regions: f = Tf₀.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csc_array, csr_array, eye_array, kron, vstack

from pdereg.base import noise
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import total
from pdereg.base.rows import Rows
from pdereg.solvers.matrix import Matrix, sparse_product

_LEAST_INFORMATION = 0.3  # Σ share² over distinct regions; a region of its own gives 1
_LEAST_OWN_SHARE = 0.95  # of a total of exp f, which the other land may exceed by itself


class Ties:
    """The map T from the coefficients that are solved for to all of them. All of it is collective.

    Attributes:
        count: How many parts are tied.
        dofs: Whether each of this rank's dofs in space lies on one.
        levels: (N, count) the fields that are 1 on one of them.
        straddling: (n,) the rows that reach several parts that are not tied.
    """

    def __init__(
        self, dofs: Rows, labels: Integers, is_free: Booleans, psi: csr_array, *, steps: int, curved: bool
    ) -> None:
        """`labels` are the parts of this rank's dofs, and `is_free` says which parts have a free level.

        `psi` has `steps` columns for each dof. Its rows are totals of exp f if `curved`.
        """
        self._comm = comm = dofs.comm
        self.count = 0
        self.dofs = np.zeros(dofs.size, dtype=bool)
        self.levels = csr_array((dofs.size * steps, 0))
        self.straddling = np.zeros(psi.shape[0], dtype=bool)
        if len(is_free) == 1 or not is_free.any():
            return
        in_space = csr_array((psi.data, psi.indices // steps, psi.indptr), (psi.shape[0], dofs.count))
        means = Matrix(comm, _as_means(in_space), dofs.size)
        entries = (means.values, means.at_columns(labels).astype(np.int64), means.rows.indptr)
        shares = csr_array(entries, (psi.shape[0], len(is_free)), copy=True)
        shares.sum_duplicates()
        shares.eliminate_zeros()
        tied = _barely_seen(_distinct_shares(comm, means.rows, shares), is_free, curved)
        self.straddling = (shares[:, ~tied] > 1e-9).sum(axis=1) > 1
        self.count = int(tied.sum())
        if not self.count:
            return

        self.dofs = tied[labels]
        self._kept = np.repeat(~self.dofs, steps)
        own_islands = Rows.evenly(comm, self.count).size
        on_land = means.with_values(means.values * means.at_columns(~self.dofs))
        hosts = sparse_product(
            PETSc.Mat.transposeMatMult, Matrix(comm, shares[:, tied], own_islands), on_land
        )
        parts = csr_array((np.ones(dofs.size), (np.arange(dofs.size), labels)), (dofs.size, len(tied)))
        islands = parts[:, tied]
        self._islands = Matrix(comm, _at_each_step(islands, steps), own_islands * steps)
        self._hosts = Matrix(comm, _at_each_step(_as_means(hosts.rows), steps), dofs.size * steps)
        self.levels = csr_array(kron(islands, np.ones((steps, 1))))

    def observed(self, psi: csr_array) -> csr_array:
        """ΨT."""
        if not self.count:
            return psi
        whole = Matrix(self._comm, psi, len(self._kept))
        on_islands = sparse_product(PETSc.Mat.matMult, whole, self._islands)
        on_land = whole.with_values(whole.values * whole.at_columns(self._kept)).rows
        moved = sparse_product(PETSc.Mat.matMult, on_islands, self._hosts).rows
        tied = csr_array(on_land + moved)
        tied.eliminate_zeros()
        tied.sort_indices()
        return tied

    def extended(self, f: Floats) -> Floats:
        """Tf, for (N, k)."""
        if not self.count:
            return f
        return self.without_islands(f) + self._islands @ (self._hosts @ f)

    def gathered(self, load: Floats) -> Floats:
        """Tᵀ times a load (N, k)."""
        if not self.count:
            return load
        return self.without_islands(load) + self._hosts.transposed(self._islands.transposed(load))

    def without_islands(self, block: Floats) -> Floats:
        """`block` (N, k) with zeros on the tied parts. Not collective."""
        return block * self._kept[:, None] if self.count else block


def _as_means(rows: csr_array) -> csr_array:
    values = rows.data / np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
    return csr_array((values, rows.indices, rows.indptr), rows.shape)


def _at_each_step(rows: csr_array, steps: int) -> csr_array:
    return csr_array(kron(rows, eye_array(steps), format="csr"))


def _distinct_shares(comm: MPI.Comm, means: csr_array, shares: csr_array) -> csr_array:
    """(r, parts) on every rank: each shared region once, and a row for each part that has one to itself.

    A region that is observed again tells its parts apart no better than before.
    """
    is_shared = np.diff(shares.indptr) > 1
    alone = total(comm, shares[~is_shared].sum(axis=0)) > 0
    marks, first = np.unique(np.round(noise.row_marks("regions", means[is_shared]), 11), return_index=True)
    every_mark, shared = zip(*comm.allgather((marks, shares[is_shared][first])), strict=True)
    first = np.unique(np.concatenate(every_mark), return_index=True)[1]
    return csr_array(
        vstack([eye_array(len(alone), format="csr")[alone], vstack(shared, format="csr")[first]])
    )


def _barely_seen(shares: csr_array, is_free: Booleans, curved: bool) -> Booleans:
    """Which parts the regions do not place. Where such parts fill a region together, the largest stays free."""

    def places(share: Floats) -> bool:
        if curved:
            return bool(share.max(initial=0.0) >= _LEAST_OWN_SHARE)
        return bool(share @ share >= _LEAST_INFORMATION)

    by_part = csc_array(shares)
    regions = np.split(by_part.indices, by_part.indptr[1:-1])
    own_shares = np.split(by_part.data, by_part.indptr[1:-1])
    weak = is_free & np.array([share.sum() > 0 and not places(share) for share in own_shares])
    unspent = np.ones(shares.shape[0], dtype=bool)
    for part in np.argsort(-np.round((shares**2).sum(axis=0), 9), kind="stable"):
        reaching = regions[part][unspent[regions[part]] & (own_shares[part] > 0)]
        if weak[part] and places(shares[reaching] @ weak.astype(float)):
            weak[part] = False
            unspent[reaching] = False
    return weak

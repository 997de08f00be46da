"""Islands that are seen only through regions that they share with other land.

The penalty leaves an island's level free, so it would take up the whole misfit of such a region, divided by
its small share of it. Instead it is given the mean of f over the rest of those regions: f = Tf₀.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from pdereg.base import noise
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import total
from pdereg.base.rows import Rows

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
        self._comm = dofs.comm
        self.count = 0
        self.dofs = np.zeros(dofs.size, dtype=bool)
        self.levels = csr_array((dofs.size * steps, 0))
        self.straddling = np.zeros(psi.shape[0], dtype=bool)
        if len(is_free) == 1 or not is_free.any():
            return
        means = csr_array(psi @ kron(eye_array(dofs.count), np.ones((steps, 1))))
        means = csr_array(means / means.sum(axis=1)[:, None])
        every_label = dofs.gather(labels)
        parts = csr_array(
            (np.ones(dofs.count), (np.arange(dofs.count), every_label)), (dofs.count, len(is_free))
        )
        shares = csr_array(means @ parts)
        distinct = _distinct_shares(dofs, means, shares)
        tied = _barely_seen(distinct, is_free, curved)
        untied_shares = shares.toarray()[:, ~tied]
        self.straddling = np.sum(untied_shares > 1e-9, axis=1) > 1
        self.count = int(tied.sum())
        if not self.count:
            return
        self.dofs = tied[labels]
        kept = ~tied[every_label]
        hosts = csr_array((shares[:, tied].T @ means).multiply(kept))
        hosts = dofs.comm.allreduce(hosts)
        hosts = csr_array(hosts / hosts.sum(axis=1)[:, None])
        self._kept = np.repeat(kept, steps)
        self._islands = csr_array(kron(parts[:, tied], eye_array(steps), format="csr"))
        self._hosts = csr_array(kron(hosts, eye_array(steps), format="csr"))
        own = slice(dofs.offset * steps, (dofs.offset + dofs.size) * steps)
        self._own_kept = self._kept[own, None]
        self._own_islands = self._islands[own]
        self._own_hosts = self._hosts[:, own]
        self.levels = csr_array(kron(parts[dofs.indices][:, tied], np.ones((steps, 1))))

    def observed(self, psi: csr_array) -> csr_array:
        """ΨT. Not collective."""
        if not self.count:
            return psi
        tied = csr_array(psi.multiply(self._kept) + psi @ self._islands @ self._hosts)
        tied.eliminate_zeros()
        tied.sort_indices()
        return tied

    def extended(self, f: Floats) -> Floats:
        """Tf, for (N, k)."""
        if not self.count:
            return f
        return self.without_islands(f) + self._own_islands @ total(self._comm, self._own_hosts @ f)

    def gathered(self, load: Floats) -> Floats:
        """Tᵀ times a load (N, k)."""
        if not self.count:
            return load
        return self.without_islands(load) + self._own_hosts.T @ total(self._comm, self._own_islands.T @ load)

    def without_islands(self, block: Floats) -> Floats:
        """`block` (N, k) with zeros on the tied parts. Not collective."""
        return block * self._own_kept if self.count else block


def _distinct_shares(dofs: Rows, means: csr_array, shares: csr_array) -> Floats:
    """(r, parts) on every rank: each shared region once, and a row for each part that has one to itself.

    A region that is observed again tells its parts apart no better than before.
    """
    is_shared = np.diff(shares.indptr) > 1
    alone = total(dofs.comm, shares[~is_shared].sum(axis=0)) > 0
    marks = means[is_shared] @ noise.uniform(0, "regions", np.arange(dofs.count), np.arange(1))[:, 0]
    marks = np.concatenate(dofs.comm.allgather(marks))
    shared = np.vstack(dofs.comm.allgather(shares[is_shared].toarray()))
    first = np.unique(np.round(marks, 11), return_index=True)[1]
    return np.vstack([np.eye(len(alone))[alone], shared[first]])


def _barely_seen(shares: Floats, is_free: Booleans, curved: bool) -> Booleans:
    """Which parts the regions do not place. Where such parts fill a region together, the largest stays free."""

    def places(share: Floats) -> Booleans:
        if curved:
            return share.max(axis=0, initial=0.0) >= _LEAST_OWN_SHARE
        return np.sum(share**2, axis=0) >= _LEAST_INFORMATION

    weak = is_free & (shares.sum(axis=0) > 0) & ~places(shares)
    unspent = np.ones(len(shares), dtype=bool)
    for part in np.argsort(-np.round(np.sum(shares**2, axis=0), 9), kind="stable"):
        reaching = unspent & (shares[:, part] > 0)
        if weak[part] and places(shares[reaching][:, weak].sum(axis=1)):
            weak[part] = False
            unspent &= ~reaching
    return weak

"""Arrays whose rows are spread over the ranks in consecutive blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers, counted, listing
from pdereg.base.errors import InputError
from pdereg.base.parallel import Exchange, bulky, from_root, total


class Rows:
    """Which rows this rank holds: `size` of the `count` there are, from `offset` on.

    The constructor and every method are collective.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm = comm
        self.size = int(size)
        self.sizes = np.array(comm.allgather(self.size), dtype=np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.offset = int(self.offsets[comm.rank])
        self.count = int(self.offsets[-1])

    @classmethod
    def evenly(cls, comm: MPI.Comm, count: int) -> "Rows":
        """`count` rows in equal shares."""
        return cls(comm, count * (comm.rank + 1) // comm.size - count * comm.rank // comm.size)

    @property
    def indices(self) -> Integers:
        """The global numbers of this rank's rows. Not collective."""
        return np.arange(self.offset, self.offset + self.size)

    def owners(self, indices: Integers) -> Integers:
        """The rank that holds each global row. Not collective."""
        return np.searchsorted(self.offsets, indices, side="right") - 1

    def sum(self, values: NDArray[Any]) -> Any:
        """The sum over all rows."""
        return total(self.comm, np.sum(values, axis=0))

    def sparse_sum(self, matrix: Any) -> csr_array:
        """The sum of a small sparse matrix over the ranks, without its zeros, and the same to the last bit on all."""
        if self.comm.size > 1:
            matrix = self.comm.bcast(self.comm.reduce(matrix))
        matrix = csr_array(matrix)
        matrix.eliminate_zeros()
        return matrix

    def max(self, values: NDArray[Any]) -> Any:
        """The maximum over all rows."""
        return total(self.comm, np.max(values, axis=0, initial=-np.inf), MPI.MAX)

    def dot(self, left: NDArray[Any], right: NDArray[Any]) -> Any:
        """leftᵀ right."""
        return total(self.comm, left.T @ right)

    def norms(self, block: Floats) -> Floats:
        """The Euclidean norm of each column of (size, k)."""
        return np.sqrt(total(self.comm, np.einsum("ij,ij->j", block, block)))

    def eigh(self, symmetric: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of a matrix that all ranks hold, with the same signs on all."""
        return from_root(self.comm, lambda: np.linalg.eigh((symmetric + symmetric.T) / 2))

    def identity(self, columns: Integers) -> Floats:
        """This rank's rows of some columns of the identity matrix. Not collective."""
        return (self.indices[:, None] == columns).astype(float)

    def gather(self, local: NDArray[Any]) -> NDArray[Any]:
        """The whole array, on every rank."""
        if self.comm.size == 1:
            return local
        whole = np.empty((self.count, *local.shape[1:]), dtype=local.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(local), [whole, self.sizes * int(np.prod(local.shape[1:]))])
        return whole

    def scatter(self, whole: Any) -> Any:
        """This rank's share of rank 0's array, or of anything else that can be sliced."""
        if self.comm.size == 1:
            return whole
        shares = None
        if self.comm.rank == 0:
            shares = [whole[start:stop] for start, stop in zip(self.offsets, self.offsets[1:], strict=False)]
        return bulky(self.comm).scatter(shares)

    def fetch(self, lookup: Callable[[Integers], NDArray[Any]], indices: Integers) -> NDArray[Any]:
        """The rows with the given global numbers; their holders find them with `lookup(local rows)`."""
        if self.comm.size == 1:
            return lookup(indices)
        order, exchange = self._route(indices)
        answers = exchange.back(lookup(exchange.forward(indices[order].astype(np.int64)) - self.offset))
        fetched = np.empty_like(answers)
        fetched[order] = answers
        return fetched

    def send(self, indices: Integers, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
        """Move entries to the ranks that hold their rows; returns their local rows, then the arrays."""
        order, exchange = self._route(indices)
        moved = [exchange.forward(array[order]) for array in (indices.astype(np.int64), *arrays)]
        return [moved[0] - self.offset, *moved[1:]]

    def describe(self, flagged: Booleans, names: Any = None) -> str:
        """'3 rows (4, 9, 17)' for the rows flagged on all ranks, or '' when there is none."""
        count = int(self.sum(flagged))
        if count == 0:
            return ""
        first = np.flatnonzero(flagged)[:5]
        mine = [str(self.offset + row if names is None else names[row]) for row in first]
        shown = [name for names in self.comm.allgather(mine) for name in names]
        return f"{counted(count, 'row')} ({listing(shown, count)})"

    def refuse(self, flagged: Booleans, message: str) -> None:
        """Raise `message` on every rank if any row is flagged; '{rows}' in it names them."""
        if rows := self.describe(flagged):
            raise InputError(message.replace("{rows}", rows))

    def _route(self, indices: Integers) -> tuple[Integers, Exchange]:
        owners = self.owners(indices)
        order = np.argsort(owners, kind="stable")
        return order, Exchange(self.comm, np.bincount(owners, minlength=self.comm.size))


class Sharing:
    """How a caller's arrays map to the ranks: all of them on rank 0, or each rank with its own rows."""

    def __init__(self, comm: MPI.Comm, length: int, distributed: bool) -> None:
        """`length` is the number of rows that this rank passed. Collective."""
        self.distributed = distributed
        self.rows = Rows(comm, length) if distributed else Rows.evenly(comm, comm.bcast(length))

    def take(self, passed: Any) -> Any:
        """This rank's rows of an argument, or None if it was not given. Collective."""
        comm = self.rows.comm
        if not self.distributed:
            return self.rows.scatter(passed) if comm.bcast(passed is not None) else None
        empties = comm.allgather(None if passed is None else passed[:0])
        empty = next((empty for empty in empties if empty is not None), None)
        if empty is None:
            return None
        return empty if passed is None else passed

    def give(self, local: NDArray[Any]) -> NDArray[Any]:
        """A result in the caller's layout: whole on every rank, or each rank's own rows. Collective."""
        return local if self.distributed else self.rows.gather(local)

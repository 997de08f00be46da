"""Keeping ranks in step: shared errors, work on rank 0, sums and exchanges."""

import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from pdereg.base.arrays import Integers
from pdereg.base.communicators import lasting
from pdereg.base.errors import held_back, warn


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any (the lowest such rank's error), and warn alike. Collective.

    The block itself must make no collective call.
    """
    failure = None
    with held_back() as notes:
        try:
            yield
        except Exception as error:
            failure = error
    # One reduction tells of both, as there is seldom either.
    first = comm.allreduce(comm.rank if failure is not None else comm.size + (not notes), op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
        raise failure if comm.rank == first and failure is not None else shared
    if first == comm.size:
        for note in dict.fromkeys(note for share in comm.allgather(notes) for note in share):
            warn(note)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 alone, and share its error if it fails. Other ranks get None. Collective."""
    with together(comm):
        return work() if comm.rank == 0 else None


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone, and give its result or its error to every rank. Collective."""
    result = on_root(comm, work)
    return bulky(comm).bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def first_given[T](comm: MPI.Comm, able: bool, work: Callable[[], T]) -> T | None:
    """The result of `work` on the lowest rank that is `able`, on every rank; None if none is. Collective."""
    first = comm.allreduce(comm.rank if able else comm.size, op=MPI.MIN)
    with together(comm):
        result = work() if comm.rank == first else None
    return comm.bcast(result, root=first) if first < comm.size else None


def bulky(comm: MPI.Comm) -> MPI.Comm:
    """The same ranks, for pickled messages that may pass 2 GB, where an MPI before version 4 fails. Collective."""
    return pkl5.Intracomm(lasting(comm))


def collected[T](comm: MPI.Comm, share: T) -> list[T] | None:
    """Every rank's `share` on rank 0, however large; None on the others. Collective."""
    return bulky(comm).gather(share) if comm.size > 1 else [share]


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over the ranks, in floating point. Collective."""
    result = np.array(local, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result if result.ndim else float(result)


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether any entry of `condition` is true on any rank. Collective."""
    return bool(comm.allreduce(bool(np.any(condition)), op=MPI.LOR))


def memory(comm: MPI.Comm) -> float:
    """The bytes of the machines that the ranks run on. Collective."""
    own = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float(sum(dict(comm.allgather((MPI.Get_processor_name(), own))).values()))


class Exchange:
    """Sends rows of arrays to other ranks, and their answers back. Every method is collective."""

    def __init__(self, comm: MPI.Comm, counts: Integers) -> None:
        """The rows to send are sorted by destination, with `counts[r]` of them for rank r."""
        self._comm = comm
        self._sent = np.asarray(counts, dtype=np.int64)
        self.received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self.received)

    def forward(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows that were sent to this rank, sorted by source."""
        return self._move(rows, self._sent, self.received)

    def back(self, answers: NDArray[Any]) -> NDArray[Any]:
        """One answer for each row that this rank sent, given one for each that it received."""
        return self._move(answers, self.received, self._sent)

    def _move(self, rows: NDArray[Any], sent: Integers, received: Integers) -> NDArray[Any]:
        if self._comm.size == 1:
            return rows
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((int(received.sum()), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result

"""The rows of a distributed block that a rank reads but does not own. Only neighbours exchange messages."""

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import Exchange
from pdereg.base.rows import Rows


class Halo:
    """The ghosts among some global row numbers. Blocks are (…, rows, k), and all of it is collective.

    Attributes:
        size: The number of ghosts.
    """

    def __init__(self, rows: Rows, wanted: Integers) -> None:
        self._rows = rows
        self._ghosts: Integers = np.zeros(0, dtype=np.int64)
        self._owners: dict[int, slice] = {}
        self._readers: dict[int, Integers] = {}
        if rows.comm.size > 1:
            self._connect(np.unique_counts(wanted[self._is_foreign(wanted)]).values.astype(np.int64))
        self.size = len(self._ghosts)

    def local_numbers(self, wanted: Integers) -> Integers:
        """Where each of the global numbers stands in an `extended` block. Not collective."""
        if self._rows.comm.size == 1:
            return wanted
        numbers = wanted - self._rows.offset
        is_foreign = self._is_foreign(wanted)
        numbers[is_foreign] = self._rows.size + np.searchsorted(self._ghosts, wanted[is_foreign])
        return numbers

    def fetched(self, block: Floats) -> Floats:
        """The ghost rows."""
        outgoing = {rank: block.take(shared, axis=-2) for rank, shared in self._readers.items()}
        counts = {rank: part.stop - part.start for rank, part in self._owners.items()}
        return np.concatenate([block[..., :0, :], *self._swapped(block, outgoing, counts)], axis=-2)

    def extended(self, block: Floats) -> Floats:
        """This rank's own rows, and then the ghosts."""
        if not (self._owners or self._readers):
            return block
        return np.concatenate([block, self.fetched(block)], axis=-2)

    def summed(self, extended: Floats) -> Floats:
        """The transpose of `extended`: each ghost row is added to its owner's."""
        if not (self._owners or self._readers):
            return extended
        own = np.ascontiguousarray(extended[..., : self._rows.size, :])
        ghosts = extended[..., self._rows.size :, :]
        outgoing = {rank: np.ascontiguousarray(ghosts[..., part, :]) for rank, part in self._owners.items()}
        counts = {rank: len(shared) for rank, shared in self._readers.items()}
        for shared, rows in zip(self._readers.values(), self._swapped(own, outgoing, counts), strict=True):
            own[..., shared, :] += rows
        return own

    def _is_foreign(self, numbers: Integers) -> Booleans:
        return (numbers < self._rows.offset) | (numbers >= self._rows.offset + self._rows.size)

    def _connect(self, ghosts: Integers) -> None:
        rows = self._rows
        self._ghosts = ghosts
        ends = np.searchsorted(ghosts, rows.offsets)
        counts = np.diff(ends)
        self._owners = {int(rank): slice(ends[rank], ends[rank + 1]) for rank in np.flatnonzero(counts)}
        exchange = Exchange(rows.comm, counts)
        shared = np.split(exchange.forward(ghosts) - rows.offset, np.cumsum(exchange.received))
        self._readers = {int(rank): shared[rank] for rank in np.flatnonzero(exchange.received)}

    def _swapped(self, like: Floats, outgoing: dict[int, Floats], counts: dict[int, int]) -> list[Floats]:
        """Send the `outgoing` rows, and receive so many from each rank of `counts`."""
        comm = self._rows.comm
        incoming = [np.empty((*like.shape[:-2], count, like.shape[-1])) for count in counts.values()]
        requests = [comm.Irecv(rows, rank) for rank, rows in zip(counts, incoming, strict=True)]
        requests += [comm.Isend(rows, rank) for rank, rows in outgoing.items()]
        MPI.Request.Waitall(requests)
        return incoming

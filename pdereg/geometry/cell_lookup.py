"""Finding the cells that regions name by number or by tag. No rank sees more than its share of the names."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Integers, runs
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, first_given
from pdereg.geometry.distribution import cell_numbers, owned_cells
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.pieces import sent_to

_NO_TAG = 2**62  # stands for a name that the domain lacks


def cells_by_number(domain: MeshedDomain, lists: Mapping[int, Integers]) -> Integers:
    """Pairs (2, k) of a row and an owned cell that it lists, for the rows of all ranks. Collective."""
    if not anywhere(domain.comm, len(lists)):
        return np.empty((2, 0), dtype=np.int64)
    return _looked_up(domain.comm, lists, cell_numbers(domain.mesh))[0]


def cells_by_tag(domain: MeshedDomain, tagged: Mapping[int, tuple[str, tuple[int | str, ...]]]) -> Integers:
    """The same for rows that each have a label for messages, and tags or their names. Collective."""
    comm = domain.comm
    if not anywhere(comm, len(tagged)):
        return np.empty((2, 0), dtype=np.int64)
    named = {name: value for name, (dim, value) in domain.tag_names.items() if dim == domain.cell_dim}
    lists = {}
    for row, (_, tags) in tagged.items():
        wanted = [named.get(tag, _NO_TAG) if isinstance(tag, str) else tag for tag in tags]
        lists[row] = np.unique([value if abs(value) < _NO_TAG else _NO_TAG for value in wanted])
    cells = values = np.empty(0, dtype=np.int64)
    if domain.cell_tags is not None:
        is_owned = domain.cell_tags.indices < len(owned_cells(domain.mesh))
        cells, values = domain.cell_tags.indices[is_owned], domain.cell_tags.values[is_owned]
    (rows, positions), unanswered = _looked_up(comm, lists, values)

    first = comm.allreduce(int(unanswered.min(initial=_NO_TAG)), op=MPI.MIN)
    if missing := first_given(comm, first in tagged, lambda: tagged[first]):
        try:
            for tag in missing[1]:
                domain.tagged(tag, domain.cell_dim)
        except InputError as error:
            raise InputError(f"{missing[0]} cannot be found. {error}") from None
    return np.array([rows, cells[positions]])


def _looked_up(
    comm: MPI.Comm, lists: Mapping[int, Integers], own_keys: Integers
) -> tuple[Integers, Integers]:
    """Pairs (2, k) of a row and a position in `own_keys` that it lists; and some rows with a key that no rank has.

    The rank `key % size` learns who has a key and who wants it, and passes the wishes on.
    """
    rows: Integers = np.repeat(np.array(list(lists), dtype=np.int64), [len(keys) for keys in lists.values()])
    keys: Integers = np.concatenate([rows[:0], *lists.values()]).astype(np.int64)
    held: Integers = np.unique(own_keys).astype(np.int64)
    keys, rows = sent_to(comm, keys % comm.size, keys, rows)
    held, holders = sent_to(comm, held % comm.size, held, np.full(len(held), comm.rank))
    wishes, offers = _matches(keys, held)
    unanswered = np.delete(rows, wishes)
    keys, rows = sent_to(comm, holders[offers], keys[wishes], rows[wishes])
    wishes, positions = _matches(keys, own_keys)
    return np.array([rows[wishes], positions]), unanswered


def _matches(left: Integers, right: Integers) -> tuple[Integers, Integers]:
    """All pairs of positions at which the two have the same value."""
    order = np.argsort(right, kind="stable")
    starts, ends = (np.searchsorted(right[order], left, side=side) for side in ("left", "right"))
    in_left, in_order = runs(starts, ends - starts)
    return in_left, order[in_order]

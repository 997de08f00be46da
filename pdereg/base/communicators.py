"""Living within MPI's stock of communicators: MPICH has 2,048 for each process.

DOLFINx takes some for every mesh, space, function and matrix, and MUMPS for every factorisation.
"""

import gc
import threading
from collections import OrderedDict, defaultdict
from typing import Protocol
from weakref import ref

from mpi4py import MPI

from pdereg.base.errors import InputError

_MOST_SOLVERS = 32  # that keep their factors; a search over ten folds uses 22
_RESERVE = 64  # communicators, which are more than a mesh and one fit on it take

_lasting: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]


class Holder(Protocol):
    def release(self) -> None:
        """Drop what holds communicators, to be rebuilt on the next use. Not collective."""


_recent: dict[tuple[int, int], OrderedDict[object, ref[Holder]]] = defaultdict(OrderedDict)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The one communicator of the same ranks that is never freed. Collective.

    Every mesh has a duplicate of its own. PETSc would take another for each, and could not clean up after it.
    """
    for known in _lasting:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


class Lease:
    """Lets a `holder` keep its communicators while it is among the last that were used."""

    def __init__(self, comm: MPI.Comm, holder: Holder) -> None:
        """Collective."""
        self._group = id(lasting(comm))
        self._holder = ref(holder)

    def renew(self) -> None:
        """Call it on all ranks before each use."""
        # Holders that have been collected keep their places, since ranks collect at different times.
        recent = _recent[threading.get_ident(), self._group]
        recent[self] = self._holder
        recent.move_to_end(self)
        if len(recent) > _MOST_SOLVERS and (oldest := recent.popitem(last=False)[1]()) is not None:
            oldest.release()


def make_room(comm: MPI.Comm) -> None:
    """Before a new mesh: collect the dropped ones if communicators are short, or refuse. Collective."""
    if comm.allreduce(_has_reserve(), op=MPI.LAND):
        return
    gc.collect()
    if not comm.allreduce(_has_reserve(), op=MPI.LAND):
        raise InputError(
            "MPI has run out of communicators, since hundreds of meshes are still in use. Let the fits share one "
            "Domain (for autofit, pass domain=), or keep only the figures that you need of each fit."
        )


def _has_reserve() -> bool:
    taken = []
    try:
        for _ in range(_RESERVE):
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return False
    finally:
        for spare in taken:
            spare.Free()
    return True

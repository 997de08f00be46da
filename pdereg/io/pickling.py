"""Domains and fits as plain objects that pickle can hold, for joblib and caches.

Packing is collective, and gives every rank the whole. What was spread over all ranks is unpacked by all ranks
together, and anything else by each process on its own.
"""

from dataclasses import replace
from io import BytesIO
from typing import Any, NamedTuple

from mpi4py import MPI

from pdereg.base.parallel import from_root
from pdereg.geometry.meshed import MeshedDomain
from pdereg.io.saved.archive import pack, unpack
from pdereg.io.saved.loading import Encoding, restored_result
from pdereg.io.saved.places import checked_crs, checked_saved_mesh, describe_mesh, restored_domain
from pdereg.io.saved.saving import document_of
from pdereg.results.result import Result


class Packed(NamedTuple):
    """`archive` is in the format of a saved fit, so a later release can read it."""

    archive: bytes
    is_spread: bool

    @classmethod
    def of(cls, comm: MPI.Comm, document: dict[str, Any]) -> "Packed":
        def archive() -> bytes:
            pack(stream := BytesIO(), document)
            return stream.getvalue()

        return cls(from_root(comm, archive), 1 < comm.size == MPI.COMM_WORLD.size)

    @property
    def comm(self) -> MPI.Comm:
        return MPI.COMM_WORLD if self.is_spread or MPI.COMM_WORLD.size == 1 else MPI.COMM_SELF

    def document(self) -> dict[str, Any]:
        return unpack(BytesIO(self.archive))


def packed_domain(domain: MeshedDomain) -> Packed:
    return Packed.of(domain.comm, {"mesh": describe_mesh(domain)})


def unpacked_domain[D: MeshedDomain](packed: Packed, kind: type[D]) -> D:
    saved = packed.document()["mesh"]
    mesh = checked_saved_mesh(saved) if packed.comm.rank == 0 else None
    return restored_domain(packed.comm, mesh, checked_crs(saved["crs"]), kind)


def packed_result(result: Result) -> tuple[Packed, Encoding, Any]:
    """Unlike a saved fit, it may hold the user's own functions and rasters."""
    comm = result.domain.comm
    packed = Packed.of(comm, document_of(result))
    return packed, (result.encoder, result.roles), from_root(comm, lambda: dict(result.rasters))


def unpacked_result(packed: Packed, encoding: Encoding, rasters: Any, kind: type[MeshedDomain]) -> Result:
    return replace(
        restored_result(packed.document, "the pickle", packed.comm, kind, encoding), rasters=rasters
    )

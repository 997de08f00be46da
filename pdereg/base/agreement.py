"""Refusing options that differ between the ranks, which would otherwise part ways and hang."""

import dataclasses
import datetime
import os
import zlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import together

_MOST_SHOWN = 12  # entries


def agreed(comm: MPI.Comm, /, **arguments: Any) -> None:
    """Raise on all ranks unless every rank has the same `arguments`. Collective."""
    if comm.size == 1:
        return
    mine = {name: _described(value) for name, value in arguments.items()}
    first = comm.bcast(mine)
    with together(comm):
        for name in first | mine:
            here, there = (side.get(name, "not given") for side in (mine, first))
            if here != there:
                raise InputError(
                    f"{name} must be the same on every rank, but is {there} on rank 0 and {here} on rank {comm.rank}."
                )


def _described(value: Any) -> str:
    """The same text for equal values, whatever their container, their addresses and their last digits."""
    if value is None or isinstance(value, bool | str):
        return repr(value)
    if isinstance(value, int):
        return str(value)
    if isinstance(value, Real):
        return f"{float(value) + 0.0:.12g}"
    if isinstance(value, datetime.date | datetime.timedelta | os.PathLike):
        return str(value)
    if isinstance(value, Mapping) and not hasattr(value, "dims"):
        return "{" + ", ".join(sorted(f"{key}: {_described(item)}" for key, item in value.items())) + "}"
    if isinstance(value, list | tuple | range):
        return _listed([_described(item) for item in value])
    # A function or a field may hold each rank's own part of the mesh.
    if callable(value) or len(getattr(value, "dims", ())) > 1:
        return "a function"
    if hasattr(value, "__array__"):
        return _described(np.asarray(value).tolist())
    if dataclasses.is_dataclass(value):
        parts = (f"{one.name}={_described(getattr(value, one.name))}" for one in dataclasses.fields(value))
        return f"{type(value).__name__}({', '.join(parts)})"
    return f"a {type(value).__name__}"


def _listed(items: list[str]) -> str:
    text = f"[{', '.join(items)}]"
    if len(items) <= _MOST_SHOWN:
        return text
    return f"{len(items):,} values (checksum {zlib.crc32(text.encode(errors='replace')):08x})"

"""What a search has reached, kept in a file so that it can go on after it was killed. All of it is collective.

A search is a fixed sequence of steps on any number of ranks. So a second run meets the same steps in the same order,
and takes from the file what each had reached.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root

_FORMAT = "pdereg checkpoint 1"


class Step:
    """`reached` is what it last kept, in an earlier run, or None."""

    def __init__(self, entry: dict[str, Any], write: Callable[[], None]) -> None:
        self.reached = entry.get("reached")
        self._entry = entry
        self._write = write

    def keep(self, reached: Any) -> None:
        """Numbers, text and arrays, in any lists and dicts."""
        self._entry["reached"] = reached
        self._write()


class Journal:
    """Until it is `opened`, and afterwards, it keeps nothing."""

    def __init__(self) -> None:
        self._file: tuple[MPI.Comm, Path] | None = None
        self._entries: list[dict[str, Any]] = []
        self._position = 0

    @property
    def is_open(self) -> bool:
        return self._file is not None

    @contextmanager
    def opened(self, comm: MPI.Comm, path: Any) -> Iterator[None]:
        """A `path` of None leaves it closed."""
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a file, but is a {type(path).__name__}.")
        if path is not None:
            target = Path(path).expanduser().resolve()
            self._entries = from_root(comm, lambda: _read(target))
            self._file = comm, target
        try:
            yield
        finally:
            self._file = None

    def step(self, name: str, marks: Sequence[float], tolerance: float = 1e-3) -> Step:
        """The next one. If the file has another there, the runs have parted ways, and its later steps are dropped.

        The first step says what is being fitted, so there that is an error.
        """
        if self._file is None:
            return Step({}, lambda: None)
        comm, path = self._file
        known = self._entries[self._position : self._position + 1]
        is_same = all(
            entry["name"] == name
            and len(entry["marks"]) == len(marks)
            and np.allclose(entry["marks"], marks, rtol=tolerance, atol=0.0)
            for entry in known
        )
        if not (is_same := comm.bcast(is_same)) and not self._position:
            raise InputError(
                f"{path} is the checkpoint of other data or another model. Delete it, or name another."
            )
        if not (known and is_same):
            self._entries[self._position :] = [{"name": name, "marks": marks}]
            self._write()
        self._position += 1
        return Step(self._entries[self._position - 1], self._write)

    def remembered(self, name: str, marks: Sequence[float], work: Callable[[], Any]) -> Any:
        """The result of `work`, which must take no step of its own."""
        step = self.step(name, marks)
        if step.reached is not None:
            return step.reached
        step.keep(result := work())
        return result

    def _write(self) -> None:
        assert self._file is not None
        comm, path = self._file
        on_root(comm, lambda: _write(path, self._entries))


def _read(path: Path) -> list[dict[str, Any]]:
    """A file that is empty, as those of `mktemp` are, holds nothing to lose."""
    try:
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return []
        return [{"name": str(one["name"]), **one} for one in json.loads(path.read_bytes())[_FORMAT]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a checkpoint that can be read, and was left as it is. Name another."
        ) from None


def _write(path: Path, entries: list[dict[str, Any]]) -> None:
    """A run may be killed at any moment, so the file is replaced whole."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.write_text(json.dumps({_FORMAT: entries}, default=lambda array: array.tolist()))
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write the checkpoint {path}: {error.strerror}.") from None

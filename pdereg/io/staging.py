"""The one way to write a file: it appears whole or not at all, and nothing else is lost."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root, together
from pdereg.io.companions import companions_of, strangers_beside
from pdereg.tables.sidecars import sidecar_of


@contextmanager
def replacing(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_SELF, *, crs: Any = None, room: int = 0
) -> Iterator[Path]:
    """Yield `path` in a new folder. If the block succeeds, its files replace `path` and that one's companions.

    They keep the earlier permissions, and a symbolic link is written through. Collective over `comm`.

    Args:
        crs: For a format that has no place for one. It goes into a file beside it.
        room: Bytes that must fit first. The compiled writers abort the process on a full disk.
    """
    target = Path(path).expanduser()
    with _explaining(target):
        folder = from_root(comm, lambda: _new_folder(target))
        try:
            with together(comm):
                if not folder.is_dir():
                    raise InputError(
                        f"Cannot write {path}: rank {comm.rank} cannot see it. Name a shared folder."
                    )
            on_root(comm, lambda: _require_room(folder, room))
            yield folder / target.name
            comm.barrier()
            on_root(comm, lambda: _publish(folder, target, crs))
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)


def require_writable(path: str | os.PathLike[str]) -> None:
    """What can be said before the work that a file takes. Not collective."""
    target = Path(path).expanduser()
    is_adios = target.suffix.lower() == ".bp" and (target / "md.idx").is_file()
    if str(path).endswith(os.sep) or (target.exists() and not (target.is_file() or is_adios)):
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    folder = target.resolve().parent
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        problem = "the folder is not writable" if folder.is_dir() else "there is no such folder"
        raise InputError(f"Cannot write {path}: {problem}. Name a folder that exists and is writable.")
    if strangers := strangers_beside(target):
        raise InputError(
            f"Cannot write {path}: it would overwrite {strangers[0]}, which is not a part of it. Choose another name."
        )


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = re.sub(r"\.pdereg-\w+/", "", error.strerror or str(error))
        raise InputError(
            f"Cannot write {path}: {reason}. Name a folder that is writable and has room."
        ) from None


def _new_folder(path: Path) -> Path:
    require_writable(path)
    return Path(tempfile.mkdtemp(prefix=".pdereg-", dir=path.resolve().parent))


def _require_room(folder: Path, size: int) -> None:
    if size:
        with tempfile.TemporaryFile(dir=folder) as trial:
            os.posix_fallocate(trial.fileno(), 0, size)


def _publish(folder: Path, path: Path, crs: Any) -> None:
    """All that can run out of room comes before the first file is moved."""
    if crs is not None:
        sidecar_of(folder / path.name).write_text(crs.to_wkt(), encoding="utf-8")
    for entry in folder.rglob("*"):
        _flush(entry)
    # The file that names the others comes last.
    entries = sorted(folder.iterdir(), key=lambda entry: entry.name == path.name)
    stale = [one for one in companions_of(path) if not (folder / one.name).exists()]
    for entry in entries:
        target = path.with_name(entry.name).resolve()
        if target.is_file() and entry.is_file():
            shutil.copymode(target, entry)
        elif target.exists():  # a folder cannot be replaced in one step
            target.rename(folder / f"{entry.name}.earlier")
        shutil.move(entry, target)
    for one in stale:
        one.unlink(missing_ok=True)
    with suppress(OSError):  # some network file systems cannot flush a folder
        _flush(path.resolve().parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

"""Writing several files from all ranks, so that a failure leaves the earlier ones whole."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root, together


@contextmanager
def staging(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Yield `path` in a new folder, whose entries move beside `path` if the block succeeds. Collective.

    The compiled writers abort or hang on a path that they cannot open, so they only ever see this one.
    """
    folder = from_root(comm, lambda: _new_folder(path))
    try:
        with together(comm):
            if not folder.is_dir():
                raise InputError(
                    f"Cannot write {path}: rank {comm.rank} cannot see it. Name a shared folder."
                )
        yield folder / path.name
        comm.barrier()
        on_root(comm, lambda: _move_out(folder, path))
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`. Not collective."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Name a folder that exists, is writable and has room."
        ) from None


def _new_folder(path: Path) -> Path:
    with explaining(path):
        _require_replaceable(path)
        return Path(tempfile.mkdtemp(prefix=".pdereg-", dir=path.parent)).resolve()


def _require_replaceable(target: Path) -> None:
    is_bp = target.suffix.lower() == ".bp" and (target / "md.idx").is_file()
    if target.exists() and not (target.is_file() or is_bp):
        raise InputError(f"Cannot write {target}: it is a folder or a device. Choose another name.")


def _move_out(folder: Path, path: Path) -> None:
    with explaining(path):
        # The file that names the others comes last.
        entries = sorted(folder.iterdir(), key=lambda entry: entry.name == path.name)
        for entry in entries:
            _require_replaceable(path.with_name(entry.name))
        for entry in entries:
            target = path.with_name(entry.name).resolve()
            if target.is_dir():
                shutil.rmtree(target)
            elif entry.is_dir():
                target.unlink(missing_ok=True)
            shutil.move(entry, target)

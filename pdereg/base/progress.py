"""What rank 0 prints: messages, and on a terminal or in a notebook the progress of long fits."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

_QUIET_SECONDS = 2.0
_bars: list[Any] = []
_headings: list[str] = []


def _wanted() -> bool:
    """PDEREG_PROGRESS=1 or 0 decides; otherwise, whether a person is watching."""
    if "PDEREG_PROGRESS" in os.environ:
        return os.environ["PDEREG_PROGRESS"] not in ("", "0")
    return sys.stderr.isatty() or _is_notebook() or _launcher_has_terminal()


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _launcher_has_terminal() -> bool:
    """mpiexec gives its ranks pipes, so ask where its own errors go (Linux only)."""
    process = Path("/proc", str(os.getppid()))
    with suppress(OSError):
        for _ in range(2):  # MPICH puts a proxy between itself and the ranks
            if (process / "comm").read_text().startswith(("mpiexec", "mpirun", "prterun")):
                return str((process / "fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return False


@contextmanager
def showing(comm: MPI.Comm, task: str) -> Iterator[None]:
    """Count the solves made inside the block, once it has run for a few seconds."""
    if _bars or comm.rank > 0 or not _wanted():
        yield
        return
    from tqdm import tqdm

    layout = "{desc}: {n} solves in {elapsed}"
    with tqdm(desc=task, delay=_QUIET_SECONDS, leave=False, bar_format=layout, miniters=1) as bar:
        _bars.append(bar)
        try:
            yield
        finally:
            _bars.pop()


def echo(*values: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Print on rank 0 alone. Call it on every rank, so that all of them evaluate its arguments."""
    if comm.rank == 0:
        print(*values, flush=True)


def stage(description: str) -> None:
    """Say what the following solves are for."""
    for bar in _bars:
        bar.set_description_str(_headings[-1] if _headings else description, refresh=False)


@contextmanager
def during(heading: str) -> Iterator[None]:
    """Show `heading` in place of the stages inside the block."""
    _headings.append(heading)
    stage(heading)
    try:
        yield
    finally:
        _headings.pop()


def solved(count: int) -> None:
    """Report that `count` more right-hand sides are done."""
    for bar in _bars:
        bar.update(count)

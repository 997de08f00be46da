"""Running gmsh in a child process.

In this process it would reset signal handlers, the locale and the environment, be deaf to Ctrl-C, and share its
one session with other threads and with the user.
"""

import atexit
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

_PROGRAM = Path(__file__).with_name("gmsh_worker.py")
_LONG_JOB = 5.0  # Seconds. A worker holds on to such a job's memory, and a new one costs little beside it.
# These would tell a gmsh that is linked with MPI to take this rank's place.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDI_")


class GmshError(Exception):
    """gmsh refused a job, or crashed on it."""


class _Worker:
    def __init__(self) -> None:
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_VARIABLES)
        }
        environment["PYTHONPATH"] = os.pathsep.join(entry for entry in map(str, sys.path) if entry)
        environment["OPENBLAS_NUM_THREADS"] = "1"
        reading, writing = os.pipe()
        self.answers = os.fdopen(reading, "rb")
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", str(_PROGRAM), str(os.getpid()), str(writing)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[writing],
                env=environment,
                process_group=0,  # A Ctrl-C that is meant for something else must not reach it.
            )
        finally:
            os.close(writing)

    def ask(self, request: Any) -> tuple[Any, Exception | None]:
        assert self.process.stdin is not None
        try:
            pickle.dump(request, self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()
            return pickle.load(self.answers)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise GmshError(f"its process ended with status {self.process.wait()}") from None

    def stop(self) -> None:
        assert self.process.stdin is not None
        self.process.kill()
        self.process.wait()
        self.answers.close()
        with suppress(BrokenPipeError):
            self.process.stdin.close()


# Taking from a list and adding to it are atomic, so each thread has a worker to itself.
_idle: list[_Worker] = []


def run_gmsh(job: str, options: Mapping[str, float], *arguments: Any) -> Any:
    """The result of one of the jobs in `gmsh_worker.py`, in a new gmsh session with these options."""
    worker = _take_worker()
    start = time.monotonic()
    try:
        result, error = worker.ask((job, dict(options), arguments))
    except BaseException:
        worker.stop()
        raise
    if error is None and time.monotonic() - start < _LONG_JOB and not _idle:
        _idle.append(worker)
    else:
        worker.stop()
    if isinstance(error, ImportError | MemoryError):
        raise error
    if error is not None:  # gmsh raises nothing more specific than Exception.
        raise GmshError(str(error))
    return result


def _take_worker() -> _Worker:
    with suppress(IndexError):
        worker = _idle.pop()
        if worker.process.poll() is None:
            return worker
        worker.stop()
    return _Worker()


@atexit.register
def stop_workers() -> None:
    """End the workers that wait for a job."""
    while _idle:
        _idle.pop().stop()


def _forget_workers() -> None:
    """A forked process must not talk to its parent's workers."""
    for worker in _idle:
        worker.process.poll()  # Finds that it is no child of this process, and so will not warn of it.
    _idle.clear()


os.register_at_fork(after_in_child=_forget_workers)

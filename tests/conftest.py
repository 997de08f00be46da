import gc
import json
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI

from pdereg.cli import main

# isort: split
import dolfinx.jit


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    # The modules and the tests live to the end, so the garbage collector need not walk them again and again.
    gc.freeze()


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def run(capfd, comm):
    """Runs a line of the command: its status, and what rank 0 printed."""

    def run(line):
        status, printed = main(shlex.split(line)), capfd.readouterr()
        assert comm.rank == 0 or printed == ("", "")
        return status, *comm.bcast(tuple(printed))

    return run


@pytest.fixture
def report(run):
    def report(line):
        status, out, err = run(f"{line} --json")
        assert (status, err) == (0, "")
        return json.loads(out)

    return report


def pytest_configure():
    # Two workers may want the same new form, and the second waits for the first to compile it.
    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "Seconds to wait for another compilation.")

"""Importing pdereg and meshing leave the host program as it was."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from test_meshing import RING

from pdereg import Domain, InputError
from pdereg.geometry.meshing import gmsh_process

pytestmark = pytest.mark.serial

HOST = """
import ctypes, locale, signal, subprocess

def state():
    handlers = []
    for number in signal.valid_signals():
        action = ctypes.create_string_buffer(512)
        ctypes.CDLL(None).sigaction(number, None, action)
        handlers.append(action.raw[:8])
    return handlers, locale.setlocale(locale.LC_ALL), subprocess.check_output("env")

signal.signal(signal.SIGTERM, print)
before = state()
import pdereg
assert state() == before, "import"
pdereg.Domain.from_polygon([[0, 0], [1, 0], [0, 1]], h=0.5)
assert state() == before, "meshing"

import os, sys
assert "gmsh" not in sys.modules
if os.fork() == 0:  # It must use a worker of its own.
    from pdereg.geometry.meshing import gmsh_process
    os._exit(len(gmsh_process._idle))
assert os.wait()[1] == 0
print("killed", flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def stuck(tmp_path):
    """A job on which gmsh waits for ever, and a function that returns once it does."""
    os.mkfifo(path := tmp_path / "endless.msh")
    opened = []
    yield ("read", {}, str(path)), lambda: opened.append(path.open("w"))
    for file in opened:
        file.close()


def nodes(h=0.3):
    return Domain.from_polygon(RING, h).to_arrays()["nodes"]


def test_signals_locale_and_environment_are_kept():
    # The worker shares the pipe for errors, so this returns only once the worker has ended too.
    done = subprocess.run(
        [sys.executable, "-W", "ignore::DeprecationWarning", "-c", HOST], capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("killed\n", "")


def test_threads_mesh_at_once():
    sizes = [0.3, 0.2] * 3
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_equal(list(pool.map(nodes, sizes)), [nodes(h) for h in sizes])


def test_ctrl_c_ends_the_worker(stuck):
    job, wait_until_stuck = stuck
    expected = nodes()
    worker = gmsh_process._idle[-1]

    def interrupt():
        wait_until_stuck()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            gmsh_process.run_gmsh(*job)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert worker.process.returncode == -signal.SIGKILL
    np.testing.assert_equal(nodes(), expected)


def test_busy_worker_ends_with_its_parent(stuck):
    job, wait_until_stuck = stuck
    code = f"import runpy; runpy.run_path({gmsh_process.__file__!r})['run_gmsh'](*{job!r})"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as parent:
        wait_until_stuck()
        parent.kill()
        assert parent.stderr.read() == b""  # The pipe ends when the worker does.


def test_a_crash_of_gmsh_is_an_error_and_the_next_mesh_works(monkeypatch, tmp_path):
    expected = nodes()
    gmsh_process.stop_workers()
    (tmp_path / "gmsh.py").write_text("import os; os._exit(3)")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        with pytest.raises(InputError, match="ended with status 3"):
            nodes()
    np.testing.assert_equal(nodes(), expected)

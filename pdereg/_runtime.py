"""Start MPI and the numerical libraries in the order that they need, and leave the host program as it was."""

import ctypes
import importlib
import importlib.util
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_ACTION_BYTES = 512  # More than a struct sigaction takes on any system.


@contextmanager
def _host_kept() -> Iterator[None]:
    """Put back the signal handlers and the environment that the block changes.

    PETSc aborts on SIGPIPE and SIGTERM, and MPI's transport takes SIGHUP. Python's `signal` module would not do:
    it knows no handlers but its own, and works only in the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    actions = {int(number): ctypes.create_string_buffer(_ACTION_BYTES) for number in signal.valid_signals()}
    for number, action in actions.items():
        sigaction(number, None, action)
    variables = set(os.environ)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
        for name in set(os.environ) - variables:
            del os.environ[name]


with _host_kept():
    # The wheel of DOLFINx must load MPI before any compiled module. Other installations have no such package.
    if importlib.util.find_spec("dolfinx_solver") is not None:
        importlib.import_module("dolfinx_solver")

    import dolfinx  # starts PETSc
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below reaches it)
    from mpi4py import MPI
    from threadpoolctl import threadpool_limits

# Big meshes are built with DOLFINx's C++ constructors, which change from one release to the next.
if not dolfinx.__version__.startswith("0.11."):
    raise ImportError(
        f"pdereg needs DOLFINx 0.11, but this is {dolfinx.__version__}. See docs/installing.md."
    )

# Ranks already fill the cores: threads on top of them only fight.
if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    threadpool_limits(1)

"""Start MPI and the numerical libraries in the order that they need."""

import importlib
import importlib.util
import os

# The wheel of DOLFINx must load MPI before any compiled module. Other installations have no such package.
if importlib.util.find_spec("dolfinx_solver") is not None:
    importlib.import_module("dolfinx_solver")

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit below reaches it)
from mpi4py import MPI
from threadpoolctl import threadpool_limits

# Ranks already fill the cores: threads on top of them only fight.
if MPI.COMM_WORLD.size > 1 and not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
    threadpool_limits(1)

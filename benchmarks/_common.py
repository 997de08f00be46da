"""What the benchmarks share. Import it first: it keeps every library to one thread."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import pdereg

# isort: split
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
TURN = Rotation.from_euler("zyx", [0.6, -0.5, 0.8]).as_matrix()


def box(cells, dim=3):
    return pdereg.Domain.box([0] * dim, [1] * dim, cells)


def field(points):
    return np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) + points[:, -1] ** 2


def sample(count, dim=3, covariates=0, seed=0):
    """Uniform points in the unit box, the field plus each covariate plus noise 0.2, and the covariates or None."""
    rng = np.random.default_rng(seed)
    points, x = rng.random((count, dim)), rng.normal(size=(count, covariates))
    return points, field(points) + x.sum(axis=1) + 0.2 * rng.normal(size=count), x if covariates else None


def ridges(points):
    """A field whose lengths along the axes `TURN` are as 4 : 2 : 1."""
    rng = np.random.default_rng(0)
    waves = 3 * rng.normal(size=(200, 3)) / [2, 1, 0.5] @ TURN.T
    return np.cos(points @ waves.T + rng.uniform(0, 7, 200)).sum(axis=1) / 10


def timed(work):
    """The result of `work()`, and the seconds that the slowest rank took."""
    WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return result, WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX)


def warm_up(dim=3, pde=None):
    """Load the compiled forms, so that no timing includes the compiler."""
    pdereg.Model(box(2, dim), pde or pdereg.PDE()).fit(*sample(50, dim), lam=1.0)


def poisson(domain):
    """Assemble −Δu + u = cos πx, set up GAMG with PETSc's defaults, and run CG to 1e-8."""
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    matrix = petsc.assemble_matrix(fem.form((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx))
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(ufl.cos(np.pi * x[0]) * v * ufl.dx(degree=1)))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp, solution = PETSc.KSP().create(WORLD), matrix.createVecRight()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(load, solution)
    assert ksp.getConvergedReason() > 0
    for used in (ksp, matrix, load, solution):
        used.destroy()


def peaks():
    """Each rank's peak resident memory so far, in GB."""
    return WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def launch(ranks, script, *arguments, env=None):
    """Run a script in new processes, so that its peak memory is its own, and return what it `reply`s."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, script, "--worker", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | (env or {}))
    return json.loads(done.stdout.splitlines()[-1])


def has_fdapde():
    check = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'fdaPDE')))"]
    return shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0


def run_in_r(script, tables):
    """The numbers that an R script writes to `result`, in a folder that holds those of the `tables` that are given."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            if table is not None:
                np.savetxt(Path(folder) / name, table, fmt="%.17g")
        subprocess.run(["Rscript", script, folder], check=True, capture_output=True)
        return np.loadtxt(Path(folder) / "result")


def worker_arguments():
    """The arguments that `launch` passed, or None in the launching process."""
    return sys.argv[2:] if sys.argv[1:2] == ["--worker"] else None


def reply(**figures):
    pdereg.echo(json.dumps(figures))


def row(*cells):
    """Print a row of a Markdown table."""
    pdereg.echo("| " + " | ".join(map(str, cells)) + " |")


def header(*titles):
    row(*titles)
    pdereg.echo("|" + "---|" * len(titles))

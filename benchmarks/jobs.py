"""What users run on a large cube, in units of one Poisson solve on the same mesh and ranks.

    mpiexec -n 2 python benchmarks/jobs.py CELLS [--holes] [--file] [words that pick jobs]

There is a row for every five nodes, spread evenly or along drill holes of 200 samples. Every job starts from a new
Domain. With --file the cube is gmsh's, read from a file. A job's error is that of the field at 5,000 new places, and
for standard errors their relative one.
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

from _common import WORLD, box, field, header, peaks, poisson, ridges, row, sample, timed

# isort: split
import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull

import pdereg
from pdereg import PDE, Domain, Model, Unknown

NEW = np.random.default_rng(9).random((100_000, 3))
NOISE = 0.2
CHECKED = 32  # standard errors, each by a solve of its own


def cube(cells):
    if "--file" not in sys.argv:
        return box(cells)
    hull = ConvexHull(list(itertools.product([0.0, 1.0], repeat=3)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(WORLD.bcast(folder)) / "cube.xdmf"
        made = Domain.from_surface(hull.points, hull.simplices, h=1 / cells)
        Model(made).fit(*sample(1000)[:2], lam=1.0).write(path)
        read = Domain.read(path)
        WORLD.barrier()
    return read


def survey(count):
    rng = np.random.default_rng(0)
    if "--holes" not in sys.argv:
        return rng.random((count, 3))
    holes = max(count // 200, 2)
    heads = np.repeat(rng.random((holes, 2)), 200, axis=0)
    return np.column_stack([heads, np.tile(np.linspace(0.002, 0.998, 200), holes)])


def noisy(truth, points):
    return truth(points) + NOISE * np.random.default_rng(1).normal(size=len(points))


def two_scales(points):
    rng = np.random.default_rng(1)
    return (
        field(points)
        + np.cos(points @ (8 * rng.normal(size=(3, 100))) + rng.uniform(0, 7, 100)).sum(axis=1) / 40
    )


def folds(points):
    return np.sin(9 * (points[:, 2] + 0.15 * np.sin(4 * points[:, 0]) * np.cos(2 * points[:, 1])))


def fitting(truth, pde, **options):
    def job(mesh, points):
        z = noisy(truth, points)
        fit, seconds = timed(lambda: Model(Domain(mesh), pde).fit(points, z, intercept=True, **options))
        return seconds, np.std(fit.field(NEW[:5000]) - truth(NEW[:5000]))

    return job


def with_summary(mesh, points):
    x = sample(len(points), covariates=2)[2]
    z = noisy(field, points) + x.sum(axis=1)
    fit, seconds = timed(lambda: Model(Domain(mesh)).fit(points, z, x))
    return seconds + timed(fit.summary)[1], np.std(fit.field(NEW[:5000]) - field(NEW[:5000]))


def automatic(mesh, points):
    table = pd.DataFrame(points, columns=["x", "y", "w"]).assign(z=noisy(field, points))
    fit, seconds = timed(lambda: pdereg.autofit(table, "z ~ 1", ("x", "y", "w"), domain=Domain(mesh)))
    return seconds, np.std(fit.field(NEW[:5000]) - field(NEW[:5000]))


def standard_errors(mesh, points):
    fit = Model(Domain(mesh)).fit(points, noisy(field, points))
    errors, seconds = timed(lambda: fit.standard_error(NEW))
    return seconds, np.sqrt(np.mean((errors[:CHECKED] / fit.standard_error(NEW[:CHECKED]) - 1) ** 2))


def refit(mesh, points):
    z, most = noisy(field, points), len(points) * 10 // 11
    earlier = Model(Domain(mesh)).fit(points[:most], z[:most])
    fit, seconds = timed(lambda: Model(Domain(mesh)).fit(points, z, start=earlier))
    return seconds, np.std(fit.field(NEW[:5000]) - field(NEW[:5000]))


JOBS = {
    "A fixed λ": fitting(field, PDE(), lam=0.01),
    "The default with two covariates, and its summary": with_summary,
    "A refit from nine tenths of the rows": refit,
    "An unknown K": fitting(ridges, PDE(Unknown())),
    "Two fields with their ranges": fitting(two_scales, [PDE(reaction=Unknown())] * 2),
    "A K that varies in space": fitting(folds, PDE(Unknown(varying=True))),
    "autofit on that mesh": automatic,
    "Standard errors at 100,000 points": standard_errors,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pdereg.FitWarning)
    cells, *words = (word for word in sys.argv[1:] if not word.startswith("--"))
    picked = {name: job for name, job in JOBS.items() if not words or any(word in name for word in words)}
    poisson(box(2))
    for job in picked.values():  # so that no timing includes the compiler
        job(box(3).mesh, sample(100)[0])
    mesh, points = cube(int(cells)).mesh, survey(int(cells) ** 3 // 5)
    unit = min(timed(lambda: poisson(Domain(mesh)))[1] for _ in range(2))
    pdereg.echo(f"{Domain(mesh).num_nodes:,} nodes and {len(points):,} rows. One solve takes {unit:.2f} s.\n")
    header("Job", "Time", "Solves", "Error", "Peak memory so far")
    for name, job in picked.items():
        seconds, error = job(mesh, points)
        row(name, f"{seconds:.1f} s", f"{seconds / unit:.1f}", f"{error:.4f}", f"{sum(peaks()):.1f} GB")

"""One default fit on a large cube through each interface, and what follows it, in units of one Poisson solve.

mpiexec -n 2 python benchmarks/interfaces.py [cells along a side, 100 by default]
"""

import sys
import tempfile
from pathlib import Path

from _common import WORLD, box, header, peaks, poisson, row, sample, timed, warm_up

# isort: split
import pandas as pd

import pdereg
from pdereg import Domain, Model

COORDS = ("x", "y", "w")


def report(cells, folder):
    mesh = box(cells).mesh
    points, z, _ = sample(cells**3 // 5)
    new = sample(1_000_000, seed=1)[0]
    table, new_table = pd.DataFrame(points, columns=COORDS).assign(z=z), pd.DataFrame(new, columns=COORDS)
    unit = min(timed(lambda: poisson(Domain(mesh)))[1] for _ in range(2))
    pdereg.echo(f"{Domain(mesh).num_nodes:,} nodes and {len(z):,} rows. One solve takes {unit:.1f} s.\n")
    header("Step", "Time", "Solves", "Peak memory so far")

    def step(name, work):
        result, seconds = timed(work)
        row(name, f"{seconds:.1f} s", f"{seconds / unit:.2f}", f"{sum(peaks()):.1f} GB")
        return result

    step("Fit arrays", lambda: Model(Domain(mesh)).fit(points, z).lam)
    fit = step("Fit a table", lambda: Model(Domain(mesh)).fit_table(table, "z ~ 1", COORDS))
    step("Its summary", fit.summary)
    step("Predict a table of a million rows", lambda: fit.predict(new_table))
    step("Write XDMF", lambda: fit.write(folder / "field.xdmf"))
    step("Write VTU", lambda: fit.write(folder / "field.vtu"))
    step("Plot", lambda: fit.plot(folder / "field.png"))
    step("Save", lambda: fit.save(folder / "cube.pdereg"))
    loaded = step("Load", lambda: pdereg.load(folder / "cube.pdereg"))
    step("Predict from the loaded fit", lambda: loaded.predict(new_table))


warm_up()
poisson(box(2))
with tempfile.TemporaryDirectory() as scratch:
    report(int(sys.argv[1]) if len(sys.argv) > 1 else 100, Path(WORLD.bcast(scratch)))
    WORLD.barrier()

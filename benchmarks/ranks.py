"""Weak scaling on 2 to 16 ranks, counted in bytes: every rank has the same share of the mesh and of the rows.

Ranks may outnumber cores, so nothing is timed. The messages are counted below PETSc and DOLFINx too, by
`count_messages.c`.

python benchmarks/ranks.py [nodes for each rank, 30000 by default]
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

from _common import WORLD, field, header, launch, peaks, reply, row, warm_up, worker_arguments

# isort: split
import numpy as np
import shapely

import pdereg

RANKS = (2, 4, 8, 16)
SEARCH = "Fit with the default search"


def steps(nodes, folder):
    """Each yields its name once it is done."""
    rng = np.random.default_rng(WORLD.rank)
    sides = np.array([2, 1, 1]) * [[1, 1, 1], [1, 2, 1], [1, 2, 2], [2, 2, 2]][RANKS.index(WORLD.size)]
    cells = round(nodes ** (1 / 3)) - 1
    solid = pdereg.Domain.box([0, 0, 0], sides, sides * cells)
    points = rng.random((nodes, 3)) * sides
    z = field(points) + 0.2 * rng.normal(size=nodes)
    yield "Mesh a box"
    fit = pdereg.Model(solid).fit(points, z, lam=0.01, distributed=True)
    yield f"Fit at a given λ: {fit.iterations} iterations"
    fit.predict(points, distributed=True)
    yield "Predict"
    points[:, 2] = np.where(np.arange(nodes) % 10, points[:, 2], -0.01)
    fit = pdereg.Model(solid).fit(points, z, lam=0.01, outside="snap", distributed=True)
    yield f"Fit with a tenth of the rows snapped: {fit.iterations} iterations"
    lists = np.array_split(rng.integers(solid.num_cells, size=nodes), 100)
    fit.field(pdereg.Regions(lists), distributed=True)
    yield "Means over lists of cells"
    fit.write(folder / "field.xdmf")
    yield "Write XDMF"
    pdereg.Domain.read(folder / "field.xdmf")
    yield "Read XDMF"

    strip = [WORLD.size, 1]
    plane = pdereg.Domain.box([0, 0], strip, np.multiply(strip, round(nodes**0.5 / 2)))
    discs = shapely.buffer(shapely.points(rng.random((200, 2)) * strip), 0.05, quad_segs=50)
    model = pdereg.Model(plane, solver="iterative")
    fit = model.fit(pdereg.Regions(discs), rng.random(200), lam=1e-4, distributed=True)
    yield f"Fit to polygons on a plane: {fit.iterations} iterations"

    fit = pdereg.Model(solid).fit(points, z, outside="snap", distributed=True)
    yield f"{SEARCH}: {fit.iterations} iterations"
    fit.standard_error(np.abs(points), distributed=True)
    yield "Standard errors at the rows"


def measure(nodes, folder):
    counter = ctypes.CDLL(os.environ["LD_PRELOAD"])
    received = ctypes.c_longlong.in_dll(counter, "received_bytes")
    warm_up()
    before = peaks()
    tracemalloc.start()
    found = []
    received.value = 0
    for name in steps(nodes, folder):
        if not any(one.startswith(SEARCH) for one in [name, *(step[0] for step in found)]):
            memory = max(np.subtract(peaks(), before))
        own = (received.value, tracemalloc.get_traced_memory()[1])
        found.append([name, *np.max(WORLD.allgather(own), axis=0).tolist()])
        tracemalloc.reset_peak()
        received.value = 0
    reply(steps=found, memory=memory)


def counting_library(folder):
    source = Path(__file__).with_name("count_messages.c")
    prefix = Path(sys.prefix)
    library = folder / "count_messages.so"
    mpi = next((prefix / "lib").glob("libmpi.so*"))
    flags = ["-shared", "-fPIC", f"-I{prefix / 'include'}", f"-Wl,-rpath,{mpi.parent}"]
    subprocess.run(["cc", *flags, source, mpi, "-o", library], check=True)
    return library


if (arguments := worker_arguments()) is not None:
    warnings.simplefilter("ignore", pdereg.FitWarning)
    measure(int(arguments[0]), Path(arguments[1]))
else:
    with tempfile.TemporaryDirectory() as scratch:
        preload = {"LD_PRELOAD": str(counting_library(Path(scratch)))}
        runs = [launch(ranks, __file__, *(sys.argv[1:] or [30_000]), scratch, env=preload) for ranks in RANKS]
    print("The most on any rank, in MB: received / held in arrays at the peak")
    header("Step", *(f"{ranks} ranks" for ranks in RANKS))
    for same_step in zip(*(run["steps"] for run in runs), strict=True):
        notes = [f" ({name.partition(': ')[2]})" if ":" in name else "" for name, _, _ in same_step]
        cells = [
            f"{got / 1e6:.1f} / {held / 1e6:.0f}{note}"
            for (_, got, held), note in zip(same_step, notes, strict=True)
        ]
        row(same_step[0][0].partition(":")[0], *cells)
    row(
        "Peak resident memory above start-up, before the search",
        *(f"{1000 * run['memory']:.0f}" for run in runs),
    )

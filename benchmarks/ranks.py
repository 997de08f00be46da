"""Iterations and each rank's share of the memory on 1 to 8 ranks. Ranks may outnumber cores, so nothing is timed.

python benchmarks/ranks.py [cells along a side, 64 by default]
"""

import sys

from _common import WORLD, box, header, launch, peaks, reply, row, sample, warm_up, worker_arguments

# isort: split
import numpy as np

import pdereg

if (arguments := worker_arguments()) is None:
    header("Ranks", "Iterations", "Memory above start-up, all ranks", "Largest rank's share", "Even share")
    for ranks in (1, 2, 4, 8):
        run = launch(ranks, __file__, *(sys.argv[1:] or [64]))
        total = sum(run["memory"])
        row(
            ranks,
            run["iterations"],
            f"{total:.2f} GB",
            f"{max(run['memory']) / total:.1%}",
            f"{1 / ranks:.1%}",
        )
else:
    warm_up()
    before = peaks()
    points, z, _ = sample(200_000 // WORLD.size, seed=WORLD.rank)
    fit = pdereg.Model(box(int(arguments[0]))).fit(points, z, lam=0.01, distributed=True)
    reply(iterations=fit.iterations, memory=np.subtract(peaks(), before).tolist())

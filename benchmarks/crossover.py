"""Where the iterative solver overtakes the direct one: the limits in pdereg/geometry/cell_kinds.py."""

from _common import box, header, row, sample, timed, warm_up

# isort: split
import numpy as np

import pdereg

# Dimension, knots in time, and the cells along a side.
SERIES = [
    (2, 0, (50, 100, 200, 400)),
    (3, 0, (10, 13, 16, 20, 24, 28)),
    (2, 10, (12, 20, 32)),
    (3, 5, (5, 7, 9)),
]


def seconds(dim, knots, cells, solver, search):
    model = pdereg.Model(box(cells, dim), solver=solver, time=pdereg.Splines(knots) if knots else None)
    size = model.domain.num_nodes * (knots + 2 if knots else 1)
    points, z, _ = sample(max(size // 2, 3000), dim)
    times = np.random.default_rng(1).random(len(z)) if knots else None
    lam = "gcv" if search else (0.01, 0.01) if knots else 0.01
    # A number of probes keeps the two solvers on the same job; by default small direct fits are exact.
    return size, timed(
        lambda: model.fit(points, z + np.sin(6 * times) if knots else z, times=times, lam=lam, trace=8)
    )[1]


header("Problem", "Coefficients", "Fixed λ: direct / iterative time", "GCV: direct / iterative time")
for dim, knots, sizes in SERIES:
    warm_up(dim)
    for cells in sizes:
        runs = [
            [seconds(dim, knots, cells, solver, search) for solver in ("direct", "iterative")]
            for search in (0, 1)
        ]
        row(
            f"{dim}D{' and time' * bool(knots)}",
            f"{runs[0][0][0]:,}",
            *(f"{a[1] / b[1]:.2f}" for a, b in runs),
        )

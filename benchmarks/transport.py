"""The iterative solver under a strong transport: its cost near interpolation, and its iterations.

python benchmarks/transport.py [words that pick rows]
"""

import sys
import warnings

from _common import box, header, row, sample, timed, warm_up

# isort: split
import numpy as np
from scipy.spatial.transform import Rotation

import pdereg
from pdereg import PDE, ConvergenceError, Dirichlet, Model, Parabolic, Splines

DIRECTIONS = {2: np.array([0.8, 0.6]), 3: Rotation.from_euler("zyx", [0.6, -0.5, 0.8]).as_matrix()[:, 0]}
PECLETS = (1, 5, 20, 100)
STEPS = 8
CASES = [
    # The dimension, cells along a side, rows, flow and time.
    (3, 24, 200, "constant", "none"),
    (3, 24, 200, "rotating, Dirichlet", "none"),
    (3, 24, 10_000, "constant", "none"),
    (3, 24, 10_000, "rotating, Dirichlet", "none"),
    (2, 120, 200, "constant", "none"),
    (2, 120, 200, "rotating, Dirichlet", "none"),
    (2, 120, 10_000, "constant", "none"),
    (3, 13, 200, "constant", "parabolic"),
    (3, 13, 200, "constant", "splines"),
    (3, 13, 10_000, "constant", "parabolic"),
    (3, 13, 10_000, "constant", "splines"),
    (2, 50, 200, "rotating, Dirichlet", "parabolic"),
    (2, 50, 200, "rotating, Dirichlet", "splines"),
    (2, 50, 10_000, "constant", "parabolic"),
    (2, 50, 10_000, "constant", "splines"),
]


def flowing(dim, speed, flow):
    def rotating(points):
        rising = np.full(len(points), 0.15)
        return 2 * speed * np.column_stack([0.5 - points[:, 1], points[:, 0] - 0.5, rising][:dim])

    pde = PDE(transport=speed * DIRECTIONS[dim])
    if flow != "constant":
        pde = PDE(transport=rotating, boundary=Dirichlet(0.0))
    warm_up(dim, pde)
    return pde


def fit(domain, pde, count, lam, time=None):
    """The fit and its seconds, on a new domain that has cached nothing."""
    points, z, _ = sample(count, domain.mesh.topology.dim)
    times = None if time is None else np.random.default_rng(1).random(count)
    model = Model(pdereg.Domain(domain.mesh), pde, time=time, solver="iterative")
    return timed(lambda: model.fit(points, z, times=times, lam=lam))


def iterations(dim, cells, count, flow, time, peclet):
    """λ falls with the speed, so that the fit resolves the same length along the flow."""
    speed = 2 * peclet * cells
    lam = (0.13 if count < 1000 else 1.0) / speed**2
    basis, lams = {
        "none": (None, lam),
        "parabolic": (Parabolic(STEPS), (lam, speed)),
        "splines": (Splines(STEPS - 2), (lam, 0.01)),
    }[time]
    try:
        result, seconds = fit(box(cells, dim), flowing(dim, speed, flow), count, lams, basis)
    except ConvergenceError:
        return "fails"
    return f"{result.iterations}, {seconds:.1f} s"


def is_picked(name):
    return all(word.lower() in name.lower() for word in sys.argv[1:])


warnings.simplefilter("ignore", pdereg.FitWarning)
if is_picked("ratio"):
    warm_up()
    cube = box(36)
    unit = min(fit(cube, PDE(), 20_000, 0.01)[1] for _ in range(2))
    result, seconds = fit(cube, flowing(3, 2 * 5 * 36, "constant"), 500, 1e-6)
    pdereg.echo(
        f"Cell Péclet number 5, 500 rows, λ = 1e-6, {cube.num_nodes:,} nodes: {result.iterations} iterations in "
        f"{seconds:.1f} s, which is {seconds / unit:.1f} plain fits of 20,000 rows ({unit:.2f} s).\n"
    )

header("Mesh", "Rows", "Flow", "Time", *(f"Péclet {peclet}" for peclet in PECLETS))
for dim, cells, count, flow, time in CASES:
    labels = (f"{dim}D, {(cells + 1) ** dim:,} nodes", f"{count:,}", flow, time)
    if is_picked(" ".join(labels)):
        row(*labels, *(iterations(dim, cells, count, flow, time, peclet) for peclet in PECLETS))

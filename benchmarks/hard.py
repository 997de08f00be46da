"""Problems that are harder than the uniform cube, each as a multiple of that cube's fit.

python benchmarks/hard.py [words that pick cases]
"""

import sys

from _common import TURN, box, field, header, row, sample, timed, warm_up

# isort: split
import numpy as np
import pandas as pd

import pdereg
from pdereg import PDE, Model, Unknown

RNG = np.random.default_rng(0)
CELLS, COUNT, LAM = 46, 50_000, 0.01
STRETCH = np.diag([25, 1, 1]) / 25 ** (1 / 3)
CUBE, (POINTS, Z, _) = box(CELLS), sample(COUNT)


def fit(points=POINTS, pde=None, lam=LAM, domain=CUBE, z=None, **options):
    z = field(points) + 0.2 * RNG.normal(size=len(points)) if z is None else z
    return lambda: Model(pdereg.Domain(domain.mesh), pde or PDE(), **options).fit(points, z, lam=lam)


def graded_brain():
    voxels, nodes, triangles = pdereg.datasets.brain_fmri()
    voxels = voxels[voxels.inside == 1]
    centre = voxels.loc[voxels.stat.idxmax(), ["x", "y", "z"]].to_numpy(float)
    domain = pdereg.Domain.from_surface(
        nodes, triangles, h=lambda p: 0.9 + 0.035 * np.linalg.norm(p - centre, axis=1)
    )
    return fit(voxels[["x", "y", "z"]].to_numpy(), lam=1.0, domain=domain, z=voxels.stat)


def boreholes():
    heads = np.repeat(RNG.random((100, 2)), 200, axis=0)
    return fit(np.column_stack([heads, np.tile(np.linspace(0.2, 1, 200), 100)]))


def transport(peclet):
    speed = 2 * peclet * CELLS
    pde = PDE(transport=speed * TURN[:, 0])
    warm_up(3, pde)
    return fit(pde=pde, lam=LAM * (10 / speed) ** 2)


def terms(formula, lam):
    table = pd.DataFrame(POINTS, columns=["x", "y", "w"]).assign(
        z=Z,
        depth=POINTS[:, 2] + 0.3 * np.sin(3 * POINTS[:, 0]),
        dose=RNG.normal(10, 1, COUNT),
        block=np.floor(8 * POINTS).astype(int) @ [1, 8, 64],
        person=RNG.integers(COUNT // 2, size=COUNT),
    )
    return lambda: Model(pdereg.Domain(CUBE.mesh)).fit_table(table, formula, ("x", "y", "w"), lam=(LAM, lam))


def swiss():
    table = pdereg.datasets.swiss_rainfall()
    points = table[["x", "y"]].to_numpy()
    work = fit(points, PDE(diffusion=Unknown()), "gcv", pdereg.Domain.around(points), table.rainfall)
    work()
    return work


CASES = {
    "Uniform data": fit,
    "Graded gmsh mesh of the brain": graded_brain,
    "100 boreholes of 200 samples": boreholes,
    "95% of the data in one corner": lambda: fit(np.vstack([POINTS[:2500], 0.1 * POINTS[2500:]])),
    "Near interpolation: 500 points, λ = 1e-5": lambda: fit(POINTS[:500], lam=1e-5),
    "γ = 25 along an axis": lambda: fit(pde=PDE(STRETCH)),
    "γ = 25 in general position": lambda: fit(pde=PDE(TURN @ STRETCH @ TURN.T)),
    "Transport, cell Péclet 1": lambda: transport(1),
    "Transport, cell Péclet 5": lambda: transport(5),
    "Poisson counts": lambda: fit(z=RNG.poisson(np.exp(1 + field(POINTS))), lam=0.25, family="poisson"),
    "Tension": lambda: fit(pde=PDE(tension=1e4), lam=LAM / 5),
    "Two fields, ranges 15 times apart": lambda: fit(
        pde=[PDE(reaction=900), PDE(reaction=4)], lam=(LAM, 2.0)
    ),
    "Two fields, the second very stiff": lambda: fit(pde=[PDE(reaction=900), PDE()], lam=(LAM, 1e8)),
    "A varying coefficient of 10 ± 1": lambda: terms("z ~ field(by=dose)", 100.0),
    "s(x), with x smooth in space": lambda: terms("z ~ s(depth)", 0.01),
    "Random intercepts of 512 blocks in space": lambda: terms("z ~ (1|block)", 1.0),
    "Random intercepts of pairs of rows": lambda: terms("z ~ (1|person)", 1.0),
    "Swiss rainfall, cascade for K": swiss,
}

warm_up()
unit = min(timed(fit())[1] for _ in range(2))
header("Case", "Nodes", "Time", "Uniform fits", "Iterations")
for name, prepare in CASES.items():
    if not sys.argv[1:] or any(word.lower() in name.lower() for word in sys.argv[1:]):
        result, seconds = timed(prepare())
        row(
            name,
            f"{result.domain.num_nodes:,}",
            f"{seconds:.1f} s",
            f"{seconds / unit:.1f}",
            result.iterations or "direct",
        )

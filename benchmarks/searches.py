"""Named criteria and covariates on a cube, in units of one fit at a fixed λ on the same mesh and rows.

python benchmarks/searches.py [words that pick cases]
"""

import sys
import warnings

from _common import TURN, box, field, header, ridges, row, sample, timed, warm_up

# isort: split
import numpy as np

import pdereg
from pdereg import PDE, Domain, Model, Unknown

# Cells along a side, rows, covariates, the PDE and λ.
CASES = {
    "GCV with 2 covariates": (64, 100_000, 2, PDE(), "gcv"),
    "A fixed λ with 10 covariates": (46, 50_000, 10, PDE(), 0.01),
    "The cascade for a tensor": (36, 20_000, 0, PDE(Unknown()), "gcv"),
    "REML for a tensor": (36, 20_000, 0, PDE(Unknown()), "reml"),
}


def measure(name, cells, count, covariates, pde, lam):
    mesh = box(cells).mesh
    points, z, x = sample(count, covariates=covariates)
    z = z if covariates else ridges(points) + 2.5 * (z - field(points))

    def unit():
        return timed(lambda: Model(Domain(mesh)).fit(points, z, lam=0.01))[1]

    before = unit()
    fit, seconds = timed(lambda: Model(Domain(mesh), pde).fit(points, z, x, lam=lam))
    least = min(before, unit())
    outcome = "" if lam == 0.01 else f"GCV {fit.gcv:.5f}"
    if not covariates:
        cosines = np.abs(np.sum(fit.anisotropy.axes * TURN.T, axis=1))
        outcome += f"; axes within {np.arccos(cosines.min()):.2f} rad"
    figures = (f"{least:.2f} s", f"{seconds:.1f} s", f"{seconds / least:.1f}")
    row(name, f"{fit.domain.num_nodes:,}", f"{count:,}", *figures, outcome)


warm_up()
with warnings.catch_warnings(action="ignore", category=pdereg.FitWarning):
    warm_up(3, PDE(Unknown()))
header("Job", "Nodes", "Rows", "Unit", "Time", "Units", "Outcome")
for name, case in CASES.items():
    if not sys.argv[1:] or any(word.lower() in name.lower() for word in sys.argv[1:]):
        measure(name, *case)

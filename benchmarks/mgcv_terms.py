"""A field, a smooth, a varying coefficient and a random intercept, beside mgcv. It needs R with mgcv.

    python benchmarks/mgcv_terms.py

The error is the RMSE of the linear predictor at 2,000 new rows, averaged over five samples of 1,000.
"""

import subprocess
import tempfile
from pathlib import Path

from _common import box, header, row, timed, warm_up

# isort: split
import numpy as np
import pandas as pd

import pdereg

ROWS = 1000
FORMULA = "z ~ s(depth) + field(by=a) + (1|g)"


def waves(points, rng):
    return np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])


def matern(points, rng):
    frequencies = 5 * rng.normal(size=(400, 2)) * np.sqrt(3 / rng.chisquare(3, (400, 1)))
    return np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 400)).sum(axis=1) / 30


def simulate(field, family, seed):
    rng = np.random.default_rng(seed)
    count = ROWS + 2000
    points = rng.random((count, 2))
    table = pd.DataFrame(points, columns=["x", "y"])
    table["depth"] = rng.uniform(0, 100, count)
    table["a"] = rng.normal(size=count)
    table["g"] = rng.integers(20, size=count)
    by_group = rng.normal(0, 0.4, 20)[table.g]
    slope = 0.3 + 0.5 * field(points[:, ::-1] / 2, rng)
    table["eta"] = 1 + field(points, rng) + 0.7 * np.sin(table.depth / 15) + table.a * slope + by_group
    table["z"] = rng.poisson(np.exp(table.eta)) if family == "poisson" else rng.normal(table.eta, 0.4)
    return table[:ROWS], table[ROWS:]


def by_mgcv(seen, new, family):
    with tempfile.TemporaryDirectory() as folder:
        seen.to_csv(Path(folder) / "seen.csv")
        new.to_csv(Path(folder) / "new.csv")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, family], check=True)
        seconds, *eta = np.loadtxt(Path(folder) / "result")
    return np.array(eta), seconds


def by_pdereg(seen, new, family):
    fit, seconds = timed(lambda: pdereg.Model(box(30, 2), family=family).fit_table(seen, FORMULA, ("x", "y")))
    return (np.log if family == "poisson" else np.asarray)(fit.predict(new)), seconds


def scores(method, field, family):
    """The mean error and the mean seconds."""
    found = []
    for seed in range(5):
        seen, new = simulate(field, family, seed)
        eta, seconds = method(seen, new, family)
        found.append((np.sqrt(np.mean((eta - new.eta) ** 2)), seconds))
    return np.mean(found, axis=0)


warm_up(2)
header("Fields", "Family", "pdereg's error", "Over mgcv's", "Time over mgcv's")
for name, field in (("Waves", waves), ("Matérn, ν = 1.5", matern)):
    for family in ("gaussian", "poisson"):
        ours = scores(by_pdereg, field, family)
        ratios = ours / scores(by_mgcv, field, family)
        row(name, family, f"{ours[0]:.3f}", f"{ratios[0]:.2f}", f"{ratios[1]:.2f}")

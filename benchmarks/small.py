"""Searches and standard errors in a plane, where the direct solver works, each beside its unit of work.

    python benchmarks/small.py

Times are the least of a few runs. The rows beside mgcv need R with mgcv, and are left out without it.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

from _common import box, field, header, row, sample, timed, warm_up

# isort: split
import numpy as np
import pandas as pd

from pdereg import PDE, Domain, FitWarning, Model, Unknown, autofit

BY_MGCV = """suppressMessages(library(mgcv)); table <- read.csv(commandArgs(TRUE))
cat(min(replicate(3, system.time(gam(n ~ s(x, y, k = 60), nb(), table, method = "REML"))[["elapsed"]])))"""


def seconds(work, runs=3):
    return min(timed(work)[1] for _ in range(runs))


def report(job, taken, unit, unit_taken):
    row(job, f"{taken:.3g} s", unit, f"{unit_taken:.3g} s", f"{taken / unit_taken:.2g}")


def by_mgcv(table):
    """Its seconds, or None."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        table.to_csv(path)
        done = subprocess.run(["Rscript", "-e", BY_MGCV, path], capture_output=True, text=True, check=False)
    return None if done.returncode else float(done.stdout)


def standard_errors():
    fit = Model(box(200, 2)).fit(*sample(60_000, 2), lam=0.01)
    points = sample(40_000, 2, seed=1)[0]
    # A tenth of the draws takes a tenth of the time.
    drawn = 10 * seconds(lambda: fit.standard_error(points, draws=20), 1)
    for variance in ("bayesian", "sampling"):
        taken = seconds(lambda variance=variance: fit.standard_error(points, variance=variance), 1)
        report(f"Exact {variance} errors at 40,000 points, 40,401 nodes", taken, "200 draws", drawn)


def small_glms():
    domain = box(32, 2)
    points, z, _ = sample(500, 2)
    rng = np.random.default_rng(1)
    mean = np.exp(1 + field(points))
    responses = {
        "gaussian": z,
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + mean)),
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-2 * field(points)))),
    }
    taken = {}
    for lam in ("reml", "auto"):
        for family, y in responses.items():
            model = Model(domain, family=family)
            taken[family, lam] = seconds(lambda model=model, y=y, lam=lam: model.fit(points, y, lam=lam))
            if family != "gaussian":
                report(
                    f'{family}, 500 rows, lam="{lam}"', taken[family, lam], "Gaussian", taken["gaussian", lam]
                )
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "n": responses["negative_binomial"]})
    if peer := by_mgcv(table):
        report("negative_binomial by REML", taken["negative_binomial", "reml"], "mgcv, k = 60", peer)
    automatic = seconds(lambda: autofit(table, "n ~ 1", ("x", "y"), family="negative_binomial"), 2)
    report("`autofit` of those counts", automatic, "REML", taken["negative_binomial", "reml"])


def repeated_sites():
    model = Model(box(32, 2), family="binomial")
    sites = sample(50, 2)[0]
    points = np.repeat(sites, 32, axis=0)
    y = np.random.default_rng(1).binomial(1, 1 / (1 + np.exp(-2 * field(points))))
    summed = seconds(lambda: model.fit(sites, y.reshape(50, 32).sum(axis=1), trials=np.full(50, 32)), 5)
    report(
        "1,600 binary rows at 50 sites", seconds(lambda: model.fit(points, y), 5), "Summed by site", summed
    )


def tensor_and_reaction():
    domain = box(200, 2)
    points, smooth, _ = sample(60_000, 2)
    rng = np.random.default_rng(1)
    frequencies = 10 * rng.standard_t(2, (300, 2)) @ [[1.6, 1.2], [-0.3, 0.4]]
    rough = smooth + np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 12
    unit = seconds(lambda: Model(domain).fit(points, smooth, lam=0.01))
    pde = PDE(Unknown(), reaction=Unknown())
    warm_up(2, pde)
    for name, z in (("smooth", smooth), ("rough and anisotropic", rough)):
        taken = seconds(lambda z=z: Model(domain, pde).fit(points, z, lam="reml", intercept=True), 1)
        report(f"REML for K and a reaction, 40,401 nodes, 60,000 rows, {name}", taken, "A fixed λ", unit)


def small_gcv():
    mesh = box(32, 2).to_arrays()
    data = sample(500, 2, covariates=2)

    def fit_at(lam):
        return seconds(lambda: Model(Domain.from_arrays(mesh["nodes"], mesh["cells"])).fit(*data, lam=lam), 7)

    report(
        "GCV with 2 covariates, 1,089 nodes, 500 rows, from arrays", fit_at("gcv"), "A fixed λ", fit_at(0.01)
    )


warnings.simplefilter("ignore", FitWarning)
warm_up(2)
header("Job", "Time", "Beside", "Its time", "Ratio")
for measure in (standard_errors, small_glms, repeated_sites, tensor_and_reaction, small_gcv):
    measure()

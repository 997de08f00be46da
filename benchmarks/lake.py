"""Lake Victoria with both λ chosen by GCV, on one rank and on two, beside another checkout if one is given.

    python benchmarks/lake.py DATA_FOLDER [OTHER_CHECKOUT]

The folder is that of `demos/lake_victoria.py`.
"""

import sys
import warnings
from pathlib import Path

from _common import header, launch, reply, row, timed, warm_up, worker_arguments

# isort: split
import numpy as np
import pandas as pd

import pdereg


def measure(folder):
    warm_up(2)
    wide = pd.read_csv(folder / "temperature_wide.csv")
    values = wide.drop(columns=["lon", "lat"]).to_numpy()
    site, month = np.nonzero(np.isfinite(values))
    is_fitted = np.random.default_rng(0).random(len(site)) >= 0.1
    site, month = site[is_fitted], month[is_fitted]
    points = wide[["lon", "lat"]].to_numpy()[site]
    days = pd.read_csv(folder / "times.csv").day.to_numpy()[month]
    domain = pdereg.Domain.from_polygon(folder / "lake.geojson", h=0.095)
    model = pdereg.Model(domain, time=pdereg.Splines(pd.read_csv(folder / "time_knots.csv").day))
    fit, seconds = timed(
        lambda: model.fit(points, values[site, month], times=days, outside="snap", lam="gcv")
    )
    reply(seconds=seconds, gcv=fit.gcv)


def report(folder, other=None):
    header("Code", "Ranks", "Time", "Over one rank's", "GCV")
    runs = [("This", 1, {}), ("This", 2, {})]
    runs += [("The other", 1, {"PYTHONPATH": other})] if other else []
    unit = None
    for name, ranks, env in runs:
        run = launch(ranks, __file__, folder, env=env)
        unit = unit or run["seconds"]
        row(name, ranks, f"{run['seconds']:.0f} s", f"{run['seconds'] / unit:.2f}", f"{run['gcv']:.6f}")


warnings.simplefilter("ignore", pdereg.FitWarning)
if (arguments := worker_arguments()) is None:
    report(*sys.argv[1:])
else:
    measure(Path(arguments[0]))

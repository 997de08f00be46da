"""autofit beside GPBoost's Vecchia fit on a simulated satellite image, on one core each.

    pip install gpboost
    python benchmarks/gpboost_peer.py FOLDER

FOLDER holds satellite_simulated/pixels.csv.gz. Both are timed from the table to predictions with their 95%
intervals under the clouds. GPBoost is given the true family of the covariance, the exponential.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

from _common import header, row, timed

# isort: split
import numpy as np
import pandas as pd
from scipy.special import ndtri

import pdereg

pixels = pd.read_csv(Path(sys.argv[1]) / "satellite_simulated/pixels.csv.gz")
seen = pixels[pixels.test == 0]
hidden = pixels[pixels.test == 1]


def by_autofit():
    fit = pdereg.autofit(seen, "temp ~ 1", ("x", "y"))
    return fit.predict(hidden), fit.interval(hidden, kind="prediction", draws=200)


def by_gpboost():
    import gpboost

    model = gpboost.GPModel(
        gp_coords=seen[["x", "y"]].to_numpy(),
        cov_function="exponential",
        gp_approx="vecchia",
        num_parallel_threads=1,
    )
    model.fit(y=seen.temp.to_numpy(), X=np.ones((len(seen), 1)))
    found = model.predict(
        gp_coords_pred=hidden[["x", "y"]].to_numpy(), X_pred=np.ones((len(hidden), 1)), predict_var=True
    )
    return found["mu"], found["mu"][:, None] + np.outer(np.sqrt(found["var"]), ndtri([0.025, 0.975]))


methods = {"autofit": by_autofit} | ({"GPBoost": by_gpboost} if find_spec("gpboost") else {})
header("Method", "RMSE", "Coverage", "Time", "Times autofit's")
truth = hidden.temp.to_numpy()
unit = None
for name, method in methods.items():
    (predicted, bounds), seconds = timed(method)
    unit = unit or seconds
    covered = np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))
    error = np.sqrt(np.mean((predicted - truth) ** 2))
    row(name, f"{error:.3f}", f"{covered:.1%}", f"{seconds:.0f} s", f"{seconds / unit:.1f}")

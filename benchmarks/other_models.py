"""The accuracy of Student's errors on simulated data, and of densities and networks on public data.

    python benchmarks/other_models.py FOLDER

FOLDER holds clm_fires/ (fires.csv, window.geojson) and san_jose_roads/ (sensors.csv, roads.geojson).
"""

import sys
import warnings
from pathlib import Path

from _common import box, field, header, row

# isort: split
import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

from pdereg import Domain, FitWarning, Model

FOLDER = Path(sys.argv[1])
warnings.simplefilter("ignore", FitWarning)


def outliers(count, noise, size, replicates=20):
    """Errors as multiples of that of least squares on the clean data."""
    square = box(30, 2)
    probes = np.random.default_rng(99).random((2000, 2))
    ratios = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        points = rng.random((count, 2))
        clean = field(points) + noise * rng.normal(size=count)
        spoiled = clean + size * noise * (np.arange(count) % 20 == 0)
        fits = [
            Model(square, family=family).fit(points, z)
            for family in ("gaussian", "student")
            for z in (clean, spoiled)
        ]
        errors = np.array([np.sqrt(np.mean((fit.field(probes) - field(probes)) ** 2)) for fit in fits])
        ratios.append(errors[1:] / errors[0])
    squares, on_clean, student = np.mean(ratios, axis=0)
    row(
        count,
        noise,
        f"{size:,}",
        f"{squares:,.1f}",
        f"{on_clean:.2f}",
        f"{student:.2f}",
        f"{np.max(ratios, axis=0)[2]:.2f}",
    )


header("Rows", "Noise", "Outliers, in units of it", "Least squares", "Student, clean", "Student", "Its worst")
for case in ((500, 0.2, 10), (500, 0.2, 5000), (200, 0.5, 20), (500, 0.02, 500)):
    outliers(*case)

fires = pd.read_csv(FOLDER / "clm_fires/fires.csv")
window = Domain.from_polygon(FOLDER / "clm_fires/window.geojson")
fires = fires[window.contains(fires[["x", "y"]])]
later = fires.loc[fires.date >= "2007", ["x", "y"]]
header("Fires of 2007, from those since", "pdereg", "A kernel, by Scott's rule")
for year in ("1998", "2004"):
    earlier = fires.loc[fires.date.between(year, "2007"), ["x", "y"]]
    logs = Model(window).density(earlier).log_density(later), gaussian_kde(earlier.T).logpdf(later.T)
    row(year, *(f"{np.exp(one.mean()) * window.measure:.2f}" for one in logs))

sensors = pd.read_csv(FOLDER / "san_jose_roads/sensors.csv")
domains = {
    "The plane": Domain.around(sensors[["lon", "lat"]], crs="local"),
    "The roads": Domain.from_lines(FOLDER / "san_jose_roads/roads.geojson", bridges=True, crs="local"),
}
header("Speeds on", "RMSE in ten folds")
for name, domain in domains.items():
    fit = Model(domain).fit_table(sensors, "speed ~ 1", ("lon", "lat"))
    row(name, f"{fit.cross_validate(10, reselect=True).rmse:.1f}")

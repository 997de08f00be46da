"""Held-out scores of the default fit on public data that are not ours to ship.

python benchmarks/real_data.py FOLDER

FOLDER holds mackerel_eggs/hauls.csv, italy_fires/provinces.csv, jason3_wind/tracks.csv and
satellite_simulated/pixels.csv.gz, each with its column `fold` or `test`.
"""

import sys
import warnings
from pathlib import Path

from _common import header, row

# isort: split
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import ConvexHull
from scipy.special import kl_div

import pdereg

FOLDER = Path(sys.argv[1])


def counts(name, table, model, formula, *, coords, exposure):
    """The mean Poisson deviance over the folds."""
    observed = table[formula.split()[0]].to_numpy(float)
    predicted = np.empty(len(table))
    constant = np.empty(len(table))
    criteria = []
    for fold in sorted(set(table.fold)):
        held = (table.fold == fold).to_numpy()
        fit = model.fit_table(table[~held], formula, coords, offset=f"log({exposure})")
        predicted[held] = fit.predict(table[held])
        constant[held] = table[exposure][held] * observed[~held].sum() / table[exposure][~held].sum()
        criteria.append(fit.criterion)
    scores = (f"{2 * kl_div(observed, guess).mean():.3g}" for guess in (predicted, constant))
    row(f"{name}, {model.family}", "Deviance", *scores, ", ".join(criteria))


def values(name, domain, points, z, held):
    fit = pdereg.Model(domain).fit(points[~held], z[~held])
    guesses = (fit.predict(points[held]), z[~held].mean())
    row(
        name, "RMSE", *(f"{np.sqrt(np.mean((guess - z[held]) ** 2)):.3g}" for guess in guesses), fit.criterion
    )


def on_sphere(longitude, latitude):
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


warnings.filterwarnings("ignore", "The data are overdispersed")
header("Data", "Score", "Default", "A constant", "Criterion")

hauls = pd.read_csv(FOLDER / "mackerel_eggs/hauls.csv")
for family in ("poisson", "negative_binomial"):
    model = pdereg.Model(pdereg.Domain.around(hauls[["x", "y"]]), family=family)
    counts("Mackerel eggs", hauls, model, "egg_count ~ 1", coords=("x", "y"), exposure="net_area")

provinces = pd.read_csv(FOLDER / "italy_fires/provinces.csv")
provinces["geometry"] = shapely.from_wkt(provinces.geometry)
model = pdereg.Model(pdereg.Domain.from_polygon(list(provinces.geometry)), family="negative_binomial")
counts("Fires in Italy", provinces, model, "FIRE_COUNT ~ 1", coords="geometry", exposure="REF_AREA")

tracks = pd.read_csv(FOLDER / "jason3_wind/tracks.csv")
turns = np.arange(10_242) + 0.5
nodes = on_sphere(np.pi * (1 + 5**0.5) * turns, np.arcsin(1 - 2 * turns / len(turns)))
sphere = pdereg.Domain.from_arrays(nodes, ConvexHull(nodes).simplices)
points = on_sphere(np.radians(tracks.lon), np.radians(tracks.lat))
values("Jason-3 wind", sphere, points, tracks.windspeed.to_numpy(), tracks.test.to_numpy() == 1)

pixels = pd.read_csv(FOLDER / "satellite_simulated/pixels.csv.gz")
points = pixels[["x", "y"]].to_numpy()
values(
    "Simulated satellite image",
    pdereg.Domain.around(points),
    points,
    pixels.temp.to_numpy(),
    pixels.test.to_numpy() == 1,
)

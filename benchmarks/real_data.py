"""Held-out scores of the default fit and of autofit, on public data that are not all ours to ship.

python benchmarks/real_data.py FOLDER

FOLDER holds mackerel_eggs/hauls.csv, italy_fires/provinces.csv, jason3_wind/tracks.csv and
satellite_simulated/pixels.csv.gz, each with its column `fold` or `test`.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

from _common import header, row, timed

# isort: split
import numpy as np
import pandas as pd
import shapely
from scipy.special import kl_div

import pdereg

FOLDER = Path(sys.argv[1])


def compare(name, table, formula, coords, *, domain, folds, family="gaussian", exposure=None):
    """`folds` says which rows each fit leaves out. The score of counts is the mean Poisson deviance."""
    observed = table[formula.split()[0]].to_numpy(float)
    sizes = np.ones(len(table)) if exposure is None else table[exposure].to_numpy()
    options = {} if exposure is None else {"offset": f"log({exposure})"}
    constant, default, automatic, covered = np.full((4, len(table)), np.nan)
    seconds = []
    for held in folds:
        constant[held] = sizes[held] * observed[~held].sum() / sizes[~held].sum()
        plain = pdereg.Model(domain, family=family).fit_table(table[~held], formula, coords, **options)
        default[held] = plain.predict(table[held])
        fit, time = timed(partial(pdereg.autofit, table[~held], formula, coords, family=family, **options))
        seconds.append(time)
        automatic[held] = fit.predict(table[held])
        lower, upper = fit.interval(table[held], kind="prediction", draws=200).T
        covered[held] = (lower <= observed[held]) & (observed[held] <= upper)

    def score(guess):
        if family == "gaussian":
            return f"{np.sqrt(np.nanmean((guess - observed) ** 2)):.3g}"
        return f"{2 * kl_div(observed, guess).mean():.3g}"

    scores = map(score, (constant, default, automatic))
    row(name, *scores, f"{np.nanmean(covered):.0%}", f"{np.mean(seconds):.1f} s")


def folds_of(table):
    return [(table.fold == fold).to_numpy() for fold in sorted(set(table.fold))]


def on_sphere(longitude, latitude):
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


warnings.filterwarnings("ignore", "The data are overdispersed")
header("Data", "A constant", "The default", "autofit", "Its coverage", "Its time")
XY = ("x", "y")

stations = pdereg.datasets.swiss_rainfall()
hull = pdereg.Domain.around(stations[list(XY)])
compare("Swiss rainfall", stations, "rainfall ~ 1", XY, domain=hull, folds=[stations.train.to_numpy() == 0])

hauls = pd.read_csv(FOLDER / "mackerel_eggs/hauls.csv")
provinces = pd.read_csv(FOLDER / "italy_fires/provinces.csv")
provinces["geometry"] = shapely.from_wkt(provinces.geometry)
for name, table, formula, coords, domain, exposure in (
    ("Mackerel eggs", hauls, "egg_count ~ 1", XY, pdereg.Domain.around(hauls[list(XY)]), "net_area"),
    (
        "Fires",
        provinces,
        "FIRE_COUNT ~ 1",
        "geometry",
        pdereg.Domain.from_polygon(list(provinces.geometry)),
        "REF_AREA",
    ),
):
    for family in ("poisson", "negative_binomial"):
        options = {"domain": domain, "folds": folds_of(table), "family": family, "exposure": exposure}
        compare(f"{name}, {family}", table, formula, coords, **options)

tracks = pd.read_csv(FOLDER / "jason3_wind/tracks.csv")
tracks[["x", "y", "z"]] = on_sphere(np.radians(tracks.lon), np.radians(tracks.lat))
sphere = pdereg.Domain.graded(tracks[["x", "y", "z"]], 10_242)
compare(
    "Jason-3 wind",
    tracks,
    "windspeed ~ 1",
    ("x", "y", "z"),
    domain=sphere,
    folds=[tracks.test.to_numpy() == 1],
)

pixels = pd.read_csv(FOLDER / "satellite_simulated/pixels.csv.gz")
hull = pdereg.Domain.around(pixels[list(XY)])
compare("Simulated satellite image", pixels, "temp ~ 1", XY, domain=hull, folds=[pixels.test.to_numpy() == 1])

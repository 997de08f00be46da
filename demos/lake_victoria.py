"""Monthly surface temperature of Lake Victoria, with splines in time and both λ chosen by GCV.

A tenth of the values is held out, and predicted by the fit, by five principal components of the months, and by the
mean of its month. The data are not ours to ship: pass their folder (lake.geojson, temperature_wide.csv, times.csv,
time_knots.csv). Without one, a small lake is simulated. Meant for `mpiexec -n 2`.
"""

import resource
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from _common import make_parser, timed

import pdereg

parser = make_parser(__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="the data; simulated if left out")
parser.add_argument(
    "--h", type=float, default=0.095, help="mesh size in degrees; at the equator they are square"
)
options = parser.parse_args()
rng = np.random.default_rng(0)

if options.folder:
    wide = pd.read_csv(options.folder / "temperature_wide.csv")
    sites, values = wide[["lon", "lat"]].to_numpy(), wide.drop(columns=["lon", "lat"]).to_numpy()
    days, knots = (
        pd.read_csv(options.folder / "times.csv").day.to_numpy(),
        pd.read_csv(options.folder / "time_knots.csv").day,
    )
    domain = pdereg.Domain.from_polygon(options.folder / "lake.geojson", h=options.h)
else:
    sites, days = (
        rng.uniform(-0.7, 0.7, (60 if options.quick else 400, 2)),
        30.0 * np.arange(12 if options.quick else 48),
    )
    season = 2 * np.pi * days / 365
    values = 25 + np.sin(season) + np.sin(3 * sites[:, [0]] + season) * sites[:, [1]]
    values += np.where(rng.random(values.shape) < 0.45, np.nan, 0.3 * rng.normal(size=values.shape))
    domain, knots = (
        pdereg.Domain.from_polygon(shapely.Point(0, 0).buffer(1), h=0.4 if options.quick else options.h),
        len(days) // 2,
    )

site, month = np.nonzero(np.isfinite(values))
table = pd.DataFrame({"x": sites[site, 0], "y": sites[site, 1], "day": days[month], "z": values[site, month]})
held_out = rng.random(len(table)) < 0.1
train, test = table[~held_out], table[held_out]

with timed(f"Fitting {len(train):,} of {len(table):,} values"):
    model = pdereg.Model(domain, time=pdereg.Splines(knots))
    fit = model.fit(train[["x", "y"]], train.z, times=train.day, outside="snap", lam="gcv")
pdereg.echo(fit.summary())

# Each month is a subject, with its own clouds as gaps.
values[site[held_out], month[held_out]] = np.nan
has_values = np.isfinite(values).any(axis=0)
with timed("Finding the components"):
    components = pdereg.Model(domain).pca(sites, values.T[has_values], components=5, outside="snap")
pdereg.echo(components.summary())
rebuilt = np.full(values.shape, np.nan)
inside = domain.contains(sites)
rebuilt[np.ix_(inside, has_values)] = components.reconstruct(sites[inside]).T

test = test[domain.contains(test[["x", "y"]])]
rivals = {
    "the fit": fit.predict(test[["x", "y"]], times=test.day),
    "the components": rebuilt[site[test.index], month[test.index]],
    "each month's mean": test.day.map(train.groupby("day").z.mean()),
}
for name, predicted in rivals.items():
    pdereg.echo(
        f"RMSE on {len(test):,} held-out values, {name}: {np.sqrt(np.nanmean((predicted - test.z) ** 2)):.3f} °C"
    )
peak = domain.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
pdereg.echo(f"Peak memory over {domain.comm.size} rank(s): {peak:.2f} GB")
fit.plot(options.output / "lake_victoria.png", times=days[:12:2], data=False, label="°C")

"""Sudden infant deaths in the 100 counties of North Carolina, 1974 to 1978.

A small county's raw rate is mostly noise. Here the deaths are Poisson, and the log of a county's rate is the
mean over it of one smooth field, so that neighbours lend each other strength.
"""

import numpy as np
import shapely
from _common import make_parser, timed
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()


def to_km(degrees):
    """A sinusoidal projection about the state's centre. It keeps areas, and here nearly keeps shapes."""
    east, north = np.radians(degrees - [-79.9, 35.3]).T
    return 6371 * np.column_stack([east * np.cos(np.radians(degrees[:, 1])), north])


counties = pdereg.datasets.nc_sids()
shapes = shapely.transform(counties["geometry"].to_numpy(), to_km)
regions = pdereg.Regions(shapes, names=counties["name"])

# The land has six parts. The fit warns of what it does for the islands, which the data barely see.
domain = pdereg.Domain.from_polygon(shapely.union_all(shapes), h=35 if options.quick else 12)

# With log(births/1000) as the offset, exp(f) is the rate per 1,000 births.
thousands = counties["births"] / 1000
with timed("Fit"):
    fit = pdereg.Model(domain, family="poisson").fit(
        regions, counties["deaths"], offset=np.log(thousands), lam="reml"
    )
echo(fit.summary())

counties["raw"] = counties["deaths"] / thousands
counties["smoothed"] = fit.predict(regions, offset=0)
counties[["low", "high"]] = fit.interval(regions, offset=0)
echo(f"\nDeaths per 1,000 births: {counties['deaths'].sum() / thousands.sum():.2f} in the state.")
echo("The highest smoothed rates, with 95% intervals:")
echo(counties.drop(columns="geometry").nlargest(5, "smoothed").round(2).to_string(index=False))

# The fit draws into axes of our own, below the raw rates in the same colours.
figure = Figure(figsize=(9, 7.4), layout="constrained")
above, below = figure.subplots(2, 1)
cmap, limits = "YlOrRd", (0, 6)
title = "Smoothed rate"
if fit.plot(ax=below, title=title, label="deaths per 1,000 births", cmap=cmap, limits=limits):  # rank 0
    parts, owners = shapely.get_parts(shapes, return_index=True)
    raw = PolyCollection([part.exterior.coords for part in parts], edgecolors="0.3", linewidths=0.3)
    raw.set(array=counties["raw"].to_numpy()[owners], cmap=cmap, clim=limits)
    above.add_collection(raw)
    above.set(title="Raw rate in each county", xlim=below.get_xlim(), ylim=below.get_ylim(), aspect="equal")
    above.set_axis_off()
    below.set(xlabel="km east. Dots: the raw rates.", ylabel="km north")
    figure.savefig(options.output / "nc_sids.png", dpi=150)
echo(f"\nWrote {options.output / 'nc_sids.png'}")

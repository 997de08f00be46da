"""El Niño as the first principal component of the temperature of the equatorial Pacific.

Each of 54 months is a subject. Once the seasons are taken off, the strongest pattern is a warm tongue along the
equator, and its scores follow the Niño 3.4 index, the mean anomaly from 170° W to 120° W.
"""

import numpy as np
from _common import make_parser

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()
# The anomaly of a month is its difference from the mean of that month in all years.
table = pdereg.datasets.equatorial_sst()
sites = table[["lon", "lat"]]
months = table.drop(columns=["lon", "lat"]).T
anomalies = months - months.groupby(months.index.str[5:]).transform("mean")

# The ocean spans 160° of longitude, so it is meshed on the globe.
ocean = pdereg.Domain.globe(
    600 if options.quick else 100, pdereg.datasets.path("equatorial_sst/ocean.geojson")
)
components = pdereg.Model(ocean).pca(sites, anomalies, components=2, outside="snap")
echo(components.summary())
components.plot(options.output / "el_nino.png", title="Patterns of sea temperature, 2006 to 2010")

# The components were told nothing of the index, which makes it a test of the first one.
index = anomalies.loc[:, sites.lon.between(190, 240)].mean(axis=1)
scores = components.scores[:, 0]
echo(f"The first score's correlation with the index is {np.corrcoef(scores, index)[0, 1]:.2f}.")
echo(f"It is highest in {months.index[scores.argmax()]}, and lowest in {months.index[scores.argmin()]}.")

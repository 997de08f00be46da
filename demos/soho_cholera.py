"""John Snow's cholera map of 1854, as deaths per metre of street.

People fetched their water along the streets, so the field lives on them and not on the plane. The raw lines are
joined where they cross, and each address is moved to its nearest street.
"""

import numpy as np
import pandas as pd
from _common import make_parser

import pdereg
from pdereg import datasets, echo

options = make_parser(__doc__).parse_args()
addresses = datasets.soho_cholera()
pumps = pd.read_csv(datasets.path("soho_cholera/pumps.csv"))
streets = pdereg.Domain.from_lines(
    datasets.path("soho_cholera/streets.geojson"), 30 if options.quick else None, snap=30
)

# The deaths at one address count as a cluster, so that no house makes a spike.
deaths = pdereg.Model(streets).density(addresses[["x", "y"]], weights=addresses["deaths"])
echo(deaths.summary())

# The model knows nothing of the pumps. Which of them stands where the deaths are densest?
pumps = pumps[streets.contains(pumps)]
at_pumps = pd.Series(deaths.intensity(pumps), pumps.index).sort_values(ascending=False)
echo(f"Deaths per 100 m of street: {100 * at_pumps[8]:.0f} at the Broad Street pump,")
echo(f"and at most {100 * at_pumps.drop(8).max():.1f} at the others.")

figure = deaths.plot(
    title="Cholera in Soho, 1854", label="deaths per metre of street", cmap="plasma", data=False
)
if figure is not None:  # under MPI, on rank 0
    figure.axes[0].scatter(*np.transpose(pumps.to_numpy()), marker="^", c="white", ec="black", s=90, zorder=5)
    figure.supxlabel("Triangles: the pumps.", fontsize=8.5)
    figure.savefig(options.output / "soho_cholera.png", dpi=150, bbox_inches="tight")

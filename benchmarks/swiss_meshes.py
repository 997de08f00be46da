"""How much the cascade's estimates on the Swiss rainfall depend on the mesh.

python benchmarks/swiss_meshes.py BORDER

BORDER is a GeoJSON outline in the stations' coordinates. Nothing is timed.
"""

import sys

from _common import header, row

import pdereg
from pdereg import PDE, Domain, Model, Unknown

stations = pdereg.datasets.swiss_rainfall()
points, rain = stations[["x", "y"]], stations["rainfall"]

header("h", "Nodes", "Major axis", "γ", "Its 95% interval")
for h in (10, 9, 8, 7.5, 7, 6.5, 6, 5.5, 5):
    domain = Domain.from_polygon(sys.argv[1], h=h)
    fit = Model(domain, PDE(Unknown())).fit(points, rain, lam="gcv", outside="snap")
    shape, ratio = fit.anisotropy, fit.uncertainty()["diffusion ratio"]
    interval = f"{ratio.lower:.1f} to {ratio.upper:.1f}"
    row(f"{h:g}", f"{domain.num_nodes:,}", f"{shape.angle:.2f}", f"{shape.ratio:.1f}", interval)

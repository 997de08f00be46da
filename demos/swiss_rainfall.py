"""Rain in Switzerland on 8 May 1986, at 467 stations.

The rain fell in bands. A Laplacian penalty smooths alike in all directions; an unknown diffusion tensor
finds the bands' direction, and smooths along them.
"""

import numpy as np
from _common import make_parser, timed

import pdereg
from pdereg import echo

parser = make_parser(__doc__)
parser.add_argument("--border", metavar="FILE", help="a GeoJSON outline, in the stations' coordinates (km)")
options = parser.parse_args()


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


stations = pdereg.datasets.swiss_rainfall()
points, altitude = stations[["x", "y"]], stations[["altitude"]]
rain = stations["rainfall"]  # in 0.1 mm

# Without a border, the domain is the stations' convex hull with a margin.
h, border = 25 if options.quick else 7.5, options.border
domain = pdereg.Domain.from_polygon(border, h=h) if border else pdereg.Domain.around(points, h=h)

# rain = β·altitude + f(x, y) + noise, with the penalty λ∫(Δf)² and λ chosen by GCV.
# A station that a simplified border leaves just outside is moved onto it.
with timed("Fit with the Laplacian"):
    isotropic = pdereg.Model(domain).fit(points, rain, altitude, outside="snap", lam="gcv")
echo(isotropic.summary(), "\n")

# The same with λ∫(∇·K∇f)², and K estimated from the data.
model = pdereg.Model(domain, pdereg.PDE(diffusion=pdereg.Unknown()))
with timed("Fit with an unknown diffusion"):
    fit = model.fit(points, rain, altitude, outside="snap", lam="gcv")
echo(fit.summary(), "\n")

echo("Leave-one-out RMSE, at the fitted λ and K (0.1 mm)")
echo(f"  Laplacian          {rmse(isotropic.loo()):.1f}")
echo(f"  unknown diffusion  {rmse(fit.loo()):.1f}\n")

# Altitude varies in space as the rain does, which can mislead the Wald test. The sign-flip test allows for it.
echo("Does altitude matter? (0.1 mm of rain per km of height)")
for method in ("wald", "eigen-sign-flip"):
    test = fit.test(method)
    low, high = 1000 * test.intervals[0]
    echo(f"  {method:<17}  p = {test.pvalues[0]:.2f}, 95% interval {low:.1f} to {high:.1f}")

# The contest of 1997 gave out 100 stations and asked for the rest. With so few, REML is steadier than GCV.
train = stations["train"]
contest = model.fit(points[train], rain[train], lam="reml", outside="snap")
held_out = ~train & domain.contains(points)
errors = contest.predict(points[held_out]) - rain[held_out]
echo(f"\nFrom {train.sum()} stations to the other {held_out.sum()}, by REML with an unknown diffusion")
echo(f"  RMSE {rmse(errors):.1f}; their mean alone gives {rmse(rain[held_out] - rain[train].mean()):.1f}\n")

picture = options.output / "swiss_rainfall.png"
fit.plot(picture, title="Rain in Switzerland, 8 May 1986", label="rain (0.1 mm)", cmap="YlGnBu")
echo(f"Wrote {picture}")

"""Wind speed over the sea, from six days of a satellite's tracks, on the globe.

The wind changes between passes, so the rows of one pass share an error, and a fit that believes them all follows each
track. Leaving whole stretches out shows that, and gives the mean field. The longer scale is stretched east to west.
"""

import numpy as np
from _common import make_parser, timed

import pdereg
from pdereg import echo

parser = make_parser(__doc__)
parser.add_argument(
    "--land", help="a GIS file of the land, such as Natural Earth's, which the field must not cross"
)
options = parser.parse_args()

# Each ten minutes of track are a stretch, and every fifth stretch is kept back for a test.
wind = pdereg.datasets.jason3_wind()[:: 8 if options.quick else 1]
wind["stretch"] = wind["time"] // 600
train, test = wind[~wind["test"]], wind[wind["test"]]

# The groups tell autofit which rows share their errors.
globe = pdereg.Domain.globe(1500 if options.quick else 400, options.land, invert=options.land is not None)
with timed("Fit"):
    fit = pdereg.autofit(
        train, "windspeed ~ 1", ("lon", "lat"), domain=globe, groups="stretch", outside="drop"
    )
echo(fit.summary())

# The stretches that the fit has not seen test the map and its intervals.
errors = fit.predict(test) - test["windspeed"]
echo(f"\nRMSE on the stretches that were held out: {np.sqrt(np.nanmean(errors**2)):.2f} m/s")
echo(f"That of the mean: {np.sqrt(np.mean((train['windspeed'].mean() - test['windspeed']) ** 2)):.2f} m/s")
lower, upper = fit.interval(test, kind="prediction").T
echo(
    f"The 95% intervals cover {np.mean((lower < test['windspeed']) & (test['windspeed'] < upper)):.0%} of them."
)

# The picture is a flat map of the world, and the file is a grid in degrees.
fit.plot(options.output / "jason3_wind.png", title="Wind speed", label="m/s", data=False, physics=False)
fit.write(options.output / "jason3_wind.nc", resolution=5 if options.quick else 1)
echo(f"Wrote jason3_wind.png and jason3_wind.nc to {options.output}")

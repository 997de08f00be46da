"""What a diffusion that varies in space gains on real data, over a constant one, at rows that neither has seen."""

from _common import make_parser
from _studies import rmse

import pdereg
from pdereg import PDE, Unknown, echo

options = make_parser(__doc__).parse_args()


def compare(name, domain, train, test, response, coords):
    """Returns the fit with the varying diffusion."""
    for varying in (False, 12 if options.quick else True):
        model = pdereg.Model(domain, PDE(Unknown(varying=varying), reaction=Unknown()))
        fit = model.fit_table(train, f"{response} ~ 1", coords, lam="reml")
        label = "learnt" if varying else "constant"
        echo(f"{name}, {len(train):,} rows, {label} K: RMSE {rmse(fit.predict(test), test[response]):.4g}")
    echo(f"  It varies: {fit.parameters['diffusion'].varies}")
    return fit


stations = pdereg.datasets.swiss_rainfall()
country = pdereg.Domain.around(stations[["x", "y"]], h=30 if options.quick else 8)
few, many = stations[stations["train"]], stations[~stations["train"]]
fit = compare("Swiss rainfall", country, few, many, "rainfall", ("x", "y"))
if not options.quick:
    fit = compare("Swiss rainfall", country, many, few, "rainfall", ("x", "y"))
    wind = pdereg.datasets.jason3_wind()
    # Neighbours along a track share their error, which REML would take for signal.
    train = wind[~wind["test"]][::10]
    globe = compare(
        "Jason-3 wind", pdereg.Domain.globe(500), train, wind[wind["test"]], "windspeed", ("lon", "lat")
    )
    globe.plot(options.output / "varying_wind.png", label="m/s", data=False)
fit.plot(options.output / "varying_rainfall.png", label="rain (0.1 mm)")

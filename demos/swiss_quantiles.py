"""How wet may it get? Quantiles of the rain in Switzerland on 8 May 1986.

A fifth of the stations is left out in turn. If the 0.9 quantile is right, nine in ten of them fall below it.
"""

import numpy as np
from _common import make_parser

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()
stations = pdereg.datasets.swiss_rainfall()
domain = pdereg.Domain.around(stations[["x", "y"]], h=40 if options.quick else 10)
levels = np.array([0.1, 0.5, 0.9])
model = pdereg.Model(domain, family="quantile", quantile=levels)

# Each quantile gets its own λ, from the pinball loss of rows that are left out.
lam = 1.0 if options.quick else "auto"
fits = model.fit_table(stations, "rainfall ~ 1", ("x", "y"), lam=lam)
echo(fits.summary())
fits.plot(options.output / "swiss_quantiles.png", label="rain (0.1 mm)", cmap="YlGnBu")

# The test repeats all of that, the choice of λ too, without the stations that it predicts.
fold = np.random.default_rng(0).permutation(len(stations)) % 5
predicted = np.empty((len(stations), len(levels)))
for left_out in (fold == index for index in range(5)):
    training = model.fit_table(stations[~left_out], "rainfall ~ 1", ("x", "y"), lam=lam)
    predicted[left_out] = training.predict(stations[left_out])
shares = np.mean(stations[["rainfall"]].to_numpy() < predicted, axis=0)
for level, share in zip(levels, shares, strict=True):
    echo(f"Left-out stations below the {level} quantile: {share:.1%}")

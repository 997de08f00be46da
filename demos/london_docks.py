"""The density of London's cycle docks, on both banks of the Thames.

The river cuts the domain in two, so the crowded north bank lends nothing to the empty east of the south bank.
A kernel estimate knows of neither the river nor the border.
"""

import numpy as np
from _common import make_parser
from scipy.stats import gaussian_kde

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()
docks = pdereg.datasets.london_cycle_hire()[["x", "y"]].to_numpy()
window = pdereg.datasets.path("london_cycle_hire/window.geojson")
domain = pdereg.Domain.from_polygon(window, h=1000 if options.quick else None)

model = pdereg.Model(domain)
density = model.density(docks)
echo(density.summary())
density.plot(options.output / "london_docks.png", title="Cycle docks in London", label="docks per m²")

everywhere = pdereg.Regions([np.arange(domain.num_cells)], kind="integral")
echo(f"It integrates to {density.density(everywhere)[0]:.6f}.")

# Canary Wharf has docks. Rotherhithe, across the river, has none.
banks = {"Canary Wharf": (706_700, 5_709_600), "Rotherhithe": (705_500, 5_709_400)}
kernel = gaussian_kde(docks.T)
for name, place in banks.items():
    ours, theirs = 1e6 * density.intensity([place])[0], 1e6 * len(docks) * kernel(place)[0]
    echo(f"Docks per km² at {name}: {ours:.2f}, and {theirs:.2f} by a kernel")

# Each fifth of the docks is predicted from the others.
fold = np.random.default_rng(0).permutation(len(docks)) % 5
ours = [model.density(docks[fold != k]).log_density(docks[fold == k]) for k in range(5)]
theirs = [gaussian_kde(docks[fold != k].T).logpdf(docks[fold == k].T) for k in range(5)]
for name, logs in (("pdereg", ours), ("the kernel", theirs)):
    gain = np.exp(np.concatenate(logs).mean()) * domain.measure
    echo(f"A left-out dock is {gain:.2f} times as likely under {name} as under an even spread.")

"""Counts in a solid ring, with a known intensity to compare the estimate with.

Detectors inside a torus each count events for a different time. Run it on two ranks:

    mpiexec -n 2 python demos/counts_3d.py
"""

import numpy as np
from _common import make_parser, timed

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()
h, count = (0.3, 1000) if options.quick else (0.1, 8000)
RING, TUBE = 1.0, 0.45
rng = np.random.default_rng(0)


def torus(around, across, radius):
    reach = RING + radius * np.cos(across)
    return np.column_stack([reach * np.cos(around), reach * np.sin(around), radius * np.sin(across)])


def surface(steps):
    """The torus as triangles: two for each square of a grid that wraps both ways."""
    around, across = np.mgrid[0 : 2 * steps, 0:steps].reshape(2, -1) * 2 * np.pi / steps
    corner = np.arange(2 * steps**2).reshape(2 * steps, steps)
    right, up, far = (np.roll(corner, shift, axis=(0, 1)) for shift in ((-1, 0), (0, -1), (-1, -1)))
    triangles = np.stack([corner, right, far, corner, far, up], axis=-1).reshape(-1, 3)
    return torus(around / 2, across, TUBE), triangles


def sites(count):
    """Random points, far enough inside to be within the flat faces too."""
    return torus(*rng.uniform(0, 2 * np.pi, (2, count)), 0.85 * TUBE * np.sqrt(rng.random(count)))


def log_intensity(points):
    """Three sources on the ring, over a low background."""
    sources = torus(np.array([0.0, 2.0, 4.2]), np.zeros(3), 0.0)
    squares = np.sum((points[:, None] - sources) ** 2, axis=2)
    return np.exp(-squares / 0.2) @ [2.5, 2.0, 2.3]


with timed("Mesh"):
    domain = pdereg.Domain.from_surface(*surface(round(2 * np.pi * TUBE / h)), h=h)

# Every rank draws the same numbers, and rank 0's are used.
points, hours = sites(count), rng.uniform(0.5, 2, count)
counts = rng.poisson(hours * np.exp(log_intensity(points)))
echo(f"{count:,} detectors counted {counts.sum():,} events, and {np.mean(counts == 0):.0%} of them none.")

# counts ~ Poisson(hours·exp f). The penalty follows the solid, so nothing is smoothed across the hole.
with timed(f"Fit on {domain.comm.size} rank(s)"):
    fit = pdereg.Model(domain, family="poisson").fit(points, counts, offset=np.log(hours))
echo(fit.summary())

fresh = sites(5000)
truth = log_intensity(fresh)
error = np.sqrt(np.mean((fit.field(fresh) - truth) ** 2))
echo(f"RMSE of the log intensity at new points: {error:.3f}; the best constant gives {truth.std():.3f}")

picture = options.output / "counts_3d.png"
fit.plot(
    picture,
    levels=[3, 5, 7],
    cmap="plasma",
    camera=(-70, 45),
    title="Three sources in a ring",
    label="events per hour",
)
echo(f"Wrote {picture}")

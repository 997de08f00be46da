"""Ridges that bend, and a flow that turns round: physics that no constant describes, learnt from the data.

The ridges follow a wave of random height and phase, and 700 rows see them. A constant K can follow only their mean
direction. The true K, with a ratio of 49 along the ridges, is what one would give who knew them. On a stationary field
nothing varies, and learning should cost nothing.

Under mpiexec the replicates are shared out among the ranks.
"""

import numpy as np
from _common import make_parser
from _studies import ALONE, gaussian_field, lattice, matern, replicate, rmse, stretch
from matplotlib.figure import Figure
from mpi4py import MPI

import pdereg
from pdereg import PDE, Unknown, echo

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=10)
options = parser.parse_args()
replicates, cells, count = (1, 10, 150) if options.quick else (options.replicates, 40, 700)
square = pdereg.Domain.box([0, 0], [1, 1], cells, comm=ALONE)
grid = lattice([1, 1], [30, 30])
figure = Figure(figsize=(15, 4.4), layout="constrained")
panels = figure.subplots(1, 3)


# On ridges, the learnt K is compared with a constant one and with the true one.
def ridges(seed):
    rng = np.random.default_rng(seed)
    height, phase = rng.uniform(0.1, 0.2), rng.uniform(0, 2 * np.pi)

    def truth(points):
        return np.sin(30 * (points[:, 1] + height * np.sin(2 * np.pi * points[:, 0] + phase)))

    def along_them(points):
        slope = -2 * np.pi * height * np.cos(2 * np.pi * points[:, 0] + phase)
        tangent = np.column_stack([np.ones(len(points)), slope]) / np.hypot(1, slope)[:, None]
        return np.eye(2) / 7 + (7 - 1 / 7) * tangent[:, :, None] * tangent[:, None]

    points = rng.random((count, 2))
    z = truth(points) + 0.4 * rng.normal(size=count)
    terms = {"constant": Unknown(), "learnt": Unknown(varying=True), "true": along_them}
    fits = {name: pdereg.Model(square, PDE(term)).fit(points, z, lam="reml") for name, term in terms.items()}
    if seed == 0:
        for axes, name in zip(panels, ("constant", "learnt"), strict=False):
            fits[name].plot(ax=axes, title=f"A {name} K", data=False, limits=(-1.3, 1.3))
    return {name: rmse(fit.field(grid), truth(grid)) for name, fit in fits.items()}


# On a field with one anisotropy throughout, it should fall back to the constant.
def stationary(seed):
    rng = np.random.default_rng([1, seed])
    points = rng.random((count, 2))
    warp = stretch(rng.uniform(0, np.pi), rng.uniform(0.15, 0.4), 0.15)
    field = gaussian_field(rng, np.vstack([points, grid]) @ warp, matern(rng.choice([1, 2])))
    z = field[:count] + 0.3 * rng.normal(size=count)
    terms = {"constant": Unknown(), "learnt": Unknown(varying=True)}
    fits = {name: pdereg.Model(square, PDE(term)).fit(points, z, lam="reml") for name, term in terms.items()}
    errors = {name: rmse(fit.field(grid), field[count:]) for name, fit in fits.items()}
    return errors | {"varies": fits["learnt"].parameters["diffusion"].varies}


errors = replicate(replicates, ridges)
closed = (errors["constant"] - errors["learnt"]) / (errors["constant"] - errors["true"])
echo(
    "RMSE on bending ridges: " + ", ".join(f"{name} K {values.mean():.3f}" for name, values in errors.items())
)
echo(f"The learnt K closes {closed.mean():.0%} of the gap, and at least {closed.min():.0%}.")
errors = replicate(2 * replicates, stationary)
losses = errors["learnt"] / errors["constant"] - 1
echo(
    f"On stationary fields it loses {losses.mean():.1%}, and at most {losses.max():.1%}. "
    f"It varies in {errors['varies'].sum()} of {len(losses)}."
)

# A pattern that a vortex carries round, seen at scattered places and times.
rng = np.random.default_rng(0)
points, times = rng.random((2 * count, 2)), rng.random(2 * count)
radius, angle = np.hypot(*(points - 0.5).T), np.arctan2(*(points - 0.5).T[::-1])
z = np.sin(2 * (angle - 3 * times)) * np.sin(np.pi * np.minimum(radius / 0.6, 1)) + 0.1 * rng.normal(
    size=len(times)
)
coarse = pdereg.Domain.box([0, 0], [1, 1], cells // 3, comm=ALONE)
fit = pdereg.Model(coarse, PDE(0.01, Unknown(varying=True)), time=pdereg.Parabolic(9)).fit(
    points, z, times=times
)
within = points[(radius > 0.1) & (radius < 0.45)]
turns = np.angle((fit.parameters["transport"](within) @ [1, 1j]) / (1j * ((within - 0.5) @ [1, 1j])))
echo(f"The rotating flow's direction has a median error of {np.degrees(np.median(np.abs(turns))):.1f}°.")
fit.parameters["transport"].plot(ax=panels[2], title="A learnt flow")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(options.output / "bending_ridges.png", dpi=110)

"""Folded layers under a field of boreholes.

A constant anisotropy has one dip, so between the holes it smears the layers of every limb that dips another way. A
learnt K follows the folds. The layers are simulated, so the error is known everywhere.

    mpiexec -n 2 python demos/folded_layers.py
"""

import numpy as np
from _common import make_parser, timed
from matplotlib.figure import Figure
from mpi4py import MPI

import pdereg
from pdereg import PDE, Unknown, echo

options = make_parser(__doc__).parse_args()
cells, holes, samples = ([8, 8, 5], 15, 10) if options.quick else ([56, 56, 30], 120, 40)
SIZE = np.array([1000.0, 1000.0, 500.0])


def level(points):
    """The depth that each point had before the folding."""
    x, y, z = points.T
    return z - 70 * np.sin(2 * np.pi * (x + 0.3 * y) / 900)


def grade(points):
    return np.sin(level(points) / 28) + 0.5 * np.sin(level(points) / 75 + 1)


# Each hole is vertical, and has evenly spaced samples with noise.
rng = np.random.default_rng(0)
collars = np.repeat(rng.random((holes, 2)), samples, axis=0)
points = SIZE * np.column_stack([collars, np.tile((np.arange(samples) + 0.5) / samples, holes)])
z = grade(points) + 0.3 * rng.normal(size=len(points))
between = SIZE * rng.random((5000, 3))

# K is learnt as a field. Its mean, as a constant, is the rival.
domain = pdereg.Domain.box([0, 0, 0], SIZE, cells)
echo(domain)
with timed("Learning K"):
    fit = pdereg.Model(domain, PDE(Unknown(varying=True))).fit(points, z, lam="reml")
diffusion = fit.parameters["diffusion"]
with timed("A constant K, at the mean of the learnt one"):
    constant = pdereg.Model(domain, PDE(diffusion.typical)).fit(points, z, lam="reml")

# Both are judged between the holes. The shortest axis of K should be normal to the layers.
for name, one in (("constant", constant), ("learnt", fit)):
    echo(f"RMSE between the holes with the {name} K: {np.std(one.field(between) - grade(between)):.3f}")
normals = np.column_stack([level(between + step) - level(between) for step in np.eye(3)])
cosines = np.sum(np.linalg.eigh(diffusion(between))[1][:, :, 0] * normals, axis=1) / np.linalg.norm(
    normals, axis=1
)
echo(f"The median error in the layers' attitude is {np.degrees(np.median(np.arccos(np.abs(cosines)))):.1f}°.")

# A section through the middle shows where the constant K smears the limbs.
east, up = np.meshgrid(np.linspace(0, SIZE[0], 200), np.linspace(0, SIZE[2], 100))
section = np.column_stack([east.ravel(), np.full(east.size, SIZE[1] / 2), up.ravel()])
pictures = {
    "The truth": grade(section),
    "A constant K": constant.field(section),
    "A learnt K": fit.field(section),
}
fit.plot(
    options.output / "folded_layers_3d.png", title="Folded layers from boreholes", label="grade", data=False
)
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(12, 2.5), layout="constrained")
    near = points[np.abs(points[:, 1] - SIZE[1] / 2) < 30]
    for axes, (title, values) in zip(figure.subplots(1, 3, sharey=True), pictures.items(), strict=True):
        axes.pcolormesh(east, up, values.reshape(east.shape), cmap="RdBu_r", vmin=-1.6, vmax=1.6)
        axes.plot(near[:, 0], near[:, 2], "k.", markersize=1.5)
        axes.set(title=title, aspect="equal", xlabel="x (m)")
    figure.axes[0].set(ylabel="z (m)")
    figure.savefig(options.output / "folded_layers.png", dpi=110)

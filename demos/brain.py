"""An fMRI map of left against right button presses, smoothed within the brain's own shape.

It is fitted to a sample of the voxels, with multigrid and GCV, and predicts the rest. Run it on two ranks:

    mpiexec -n 2 python demos/brain.py
"""

import numpy as np
from _common import make_parser, timed

import pdereg
from pdereg import echo

parser = make_parser(__doc__)
parser.add_argument(
    "--h", type=float, help="the mesh size in mm (6 gives 13,000 nodes, and 2.2 gives 215,000)"
)
parser.add_argument("--voxels", type=int, help="how many voxels to fit (30,000)")
parser.add_argument(
    "--lam", type=float, nargs="+", help="values of λ for GCV to choose from, in place of a search"
)
options = parser.parse_args()

# The map is already smooth, so given more nodes than voxels GCV all but interpolates it, and says so.
h, count = (18, 1500) if options.quick else (6, 30_000)
h, count = options.h or h, options.voxels or count

voxels, nodes, triangles = pdereg.datasets.brain_fmri()
voxels = voxels[voxels["inside"]].sample(frac=1, random_state=0)
if not 0 < count < len(voxels):
    parser.error(f"--voxels must leave some of the {len(voxels):,} voxels to predict")
train, held_out = voxels[:count], voxels[count:]
coordinates = ["x", "y", "z"]

# The surface is filled with tetrahedra, which are then spread over the ranks.
with timed("Mesh"):
    domain = pdereg.Domain.from_surface(nodes, triangles, h=h)
echo(domain)

# The penalty is λ∫(Δf)² over the brain alone. The trace in GCV comes from random probes.
with timed(f"Fit with GCV on {domain.comm.size} rank(s)"):
    fit = pdereg.Model(domain, solver="iterative").fit(
        train[coordinates], train["stat"], lam=options.lam or "gcv"
    )
echo(fit.summary())

with timed(f"Predict {len(held_out):,} held-out voxels"):
    predicted = fit.predict(held_out[coordinates])
for name, guess in (("the fit", predicted), ("the mean", train["stat"].mean())):
    echo(f"  RMSE of {name:<9}{np.sqrt(np.mean((held_out['stat'] - guess) ** 2)):.3f}")

# Each hand shows in the motor cortex of the other side. The slices pass through the right one.
files = [options.output / name for name in ("brain.png", "brain_isosurfaces.png", "brain.xdmf")]
words = {"title": "Left against right button press", "label": "z statistic", "limits": (-8, 8)}
with timed("Pictures and ParaView files"):
    fit.plot(files[0], through=(39, -22, 55), camera=(35, 25), **words)
    if not options.quick:
        fit.plot(files[1], levels=[-6, -3, 3, 6], camera=(-70, 30), **words)
    fit.write(files[2])
echo("Wrote", ", ".join(str(file) for file in files if file.exists()))

"""From a surface to a big mesh, beside one Poisson problem on that mesh; and what gmsh's own process costs a small fit.

python benchmarks/meshing.py [h in mm, 1.33 by default for a million nodes]
"""

import sys

from _common import box, header, launch, peaks, poisson, reply, row, sample, timed, warm_up, worker_arguments

# isort: split
import numpy as np

import pdereg
from pdereg.geometry.meshing import gmsh_process

REPEATS = 7


def brain(h):
    warm_up()
    poisson(box(2))
    voxels, nodes, triangles = pdereg.datasets.brain_fmri()
    domain, meshing = timed(lambda: pdereg.Domain.from_surface(nodes, triangles, h=h))
    memory = sum(peaks())
    floor = timed(lambda: poisson(domain))[1]
    points = voxels.loc[voxels.inside, ["x", "y", "z"]].to_numpy()
    fit, fitting = timed(lambda: pdereg.Model(domain).fit(points, np.sin(points[:, 0] / 9), lam=1000.0))
    figures = {"nodes": domain.num_nodes, "meshing": meshing, "floor": floor, "memory": memory}
    figures |= {"fit": fitting, "iterations": fit.iterations}
    steps = round(domain.num_nodes ** (1 / 3)) - 1
    reply(**figures, box=timed(lambda: box(steps))[1])


def small_fit():
    points, z, _ = sample(500, dim=2)

    def mesh_and_fit(is_first):
        if is_first:
            gmsh_process.stop_workers()
        return timed(lambda: pdereg.Model(pdereg.Domain.around(points)).fit(points, z))[1]

    mesh_and_fit(True)
    first, later = np.median([[mesh_and_fit(True), mesh_and_fit(False)] for _ in range(REPEATS)], axis=0)
    reply(first=first, later=later)


def report(h):
    run = launch(2, __file__, h)
    print(
        f"The brain at h = {h}: {run['nodes']:,} nodes, on two ranks. Meshing took {run['memory']:.1f} GB.\n"
    )
    header("Step", "Time", "Poisson solves")
    for label, name in [
        ("One Poisson solve", "floor"),
        ("From the surface to the mesh", "meshing"),
        (f"A fit at a fixed λ, in {run['iterations']} iterations", "fit"),
        ("A box with as many nodes", "box"),
    ]:
        row(label, f"{run[name]:.1f} s", f"{run[name] / run['floor']:.2f}")
    small = launch(1, __file__)
    print(
        f"\nThe default mesh and fit of 500 rows take {small['later']:.2f} s, "
        f"and {small['first']:.2f} s if gmsh's process must start first."
    )


if (arguments := worker_arguments()) is None:
    report(float(sys.argv[1]) if len(sys.argv) > 1 else 1.33)
elif arguments:
    brain(float(arguments[0]))
else:
    small_fit()

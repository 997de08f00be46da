"""The three simulation studies of Bernardi, Carey, Ramsay and Sangalli (2018), beside kriging.

1. Matérn fields (ν = 2) of random anisotropy on a square of side 10, at 200 sites with noise 0.2.
2. The same, with a covariate.
3. A field that differs across an elongated hole, at 300 sites with noise 0.1. The paper gives no formula for
   it, so this one only has the same character. mgcv's soap film joins in if R is installed.

Under mpiexec the replicates are shared out among the ranks.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import shapely
from _common import make_parser
from _studies import (
    ALONE,
    axis_error,
    compare,
    gaussian_field,
    lattice,
    matern,
    replicate,
    report,
    rmse,
    spaced_points,
    stretch,
    with_margin,
)

import pdereg

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=30)
parser.add_argument("--studies", type=int, nargs="+", choices=(1, 2, 3), default=(1, 2, 3))
options = parser.parse_args()
replicates, sites, cells = (1, 50, 8) if options.quick else (options.replicates, 200, 32)

square = pdereg.Domain.from_polygon(shapely.box(0, 0, 10, 10), h=10.5 / cells, comm=ALONE)
wider = with_margin(10, 10.5 / cells)


def covariate(points):
    waves = (points / 5 - 1) * 1.5 * np.pi
    return 2 * np.sin(waves[:, 0]) * np.cos(waves[:, 1])


def matern_study(seed, with_covariate):
    rng = np.random.default_rng(seed)
    angle, shrink = rng.uniform(0, np.pi), rng.uniform(0.2, 0.5)
    points, grid = spaced_points(rng, sites, [10, 10], 0.1), lattice([10, 10], [cells] * 2)
    field = gaussian_field(rng, np.vstack([points, grid]) @ stretch(angle, 1 / shrink, 1), matern(2))
    z, truth, x, new_x = field[:sites] + 0.2 * rng.normal(size=sites), field[sites:], None, None
    if with_covariate:
        x, new_x = covariate(points), covariate(grid)
        z, truth = z + x, truth + new_x
    predictions, cascade = compare(points, z, grid, square, wider, x, new_x)
    errors = {name: rmse(predicted, truth) for name, predicted in predictions.items()}
    return errors | {"axis": axis_error(cascade.anisotropy.angle, angle)}


for study, title in ((1, "Matérn fields"), (2, "Matérn fields with a covariate")):
    if study in options.studies:
        errors = replicate(replicates, lambda seed, study=study: matern_study(seed, study == 2))
        axis = np.median(errors.pop("axis"))
        report(title, errors, "Anisotropic kriging", options.output / f"anisotropy_study_{study}.png")
        pdereg.echo(f"  The cascade's median error in the major axis is {axis:.3f} rad.")

# The third study. Across the slit the square root changes sign; its branch points lie inside the hole.
OUTLINE = shapely.box(0, 0, 8, 4) - shapely.box(1, 1.8, 7, 2.2)


def around_the_hole(points):
    place = (points - [4, 2]) @ [1, 1j]
    jump = (np.sqrt(place - 2.6) * np.sqrt(place + 2.6)).imag
    return 0.2 * jump + 0.4 * np.sin(2.5 * points[:, 1] + 0.5 * points[:, 0])


def soap_film(points, z, targets):
    knots = lattice([8, 4], [16, 10])
    knots = knots[shapely.contains_xy(OUTLINE.buffer(-0.15), knots)]
    rings = {"outer": OUTLINE.exterior.coords, "hole": OUTLINE.interiors[0].coords}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in {
            "data": np.column_stack([points, z]),
            "targets": targets,
            "knots": knots,
            **rings,
        }.items():
            np.savetxt(Path(folder) / name, table)
        subprocess.run(["Rscript", Path(__file__).with_name("_soap_film.R"), folder], check=True)
        return np.loadtxt(Path(folder) / "predicted")


def has_mgcv():
    return (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    )


if 3 in options.studies:
    holed, with_soap = (
        pdereg.Domain.from_polygon(OUTLINE, h=6 / cells, comm=ALONE),
        not options.quick and has_mgcv(),
    )
    inner = OUTLINE.buffer(-0.02)  # mgcv solves on a grid, and has no value on the boundary itself
    points = spaced_points(
        np.random.default_rng(0), sites * 3 // 2, [8, 4], 0.2, lambda p: shapely.contains_xy(inner, *p)
    )
    grid = lattice([8, 4], [80, 40])
    grid = grid[holed.contains(grid)]

    def hole_study(seed):
        z = around_the_hole(points) + 0.1 * np.random.default_rng(seed + 1).normal(size=len(points))
        predictions, cascade = compare(points, z, grid, holed, None)
        if with_soap:
            predictions["Soap film (mgcv, REML)"] = soap_film(points, z, grid)
        if seed == 0:
            cascade.plot(options.output / "anisotropy_study_3_field.png")
        return {name: rmse(predicted, around_the_hole(grid)) for name, predicted in predictions.items()}

    errors = replicate(replicates, hole_study)
    report("A domain with a hole", errors, "Anisotropic kriging", options.output / "anisotropy_study_3.png")

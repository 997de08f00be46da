"""The two simulation studies of Tomasetto, Arnone and Sangalli (2024), beside kriging.

1. Diffusion: Matérn fields (ν = 2) on the unit square with eigenvalue ratios from 2 to 5, at 200 sites with
   noise 0.1. The paper does not give the range; here the shorter correlation length is 0.2.
2. Transport: solutions of a PDE with a strong random transport, at 90 sites near the left and bottom sides
   and 10 elsewhere. The model knows neither the forcing nor the boundary values. The paper reports a median
   error of 0.067 rad in the direction.

Under mpiexec the replicates are shared out among the ranks.
"""

import numpy as np
import shapely
from _common import make_parser
from _studies import (
    ALONE,
    axis_error,
    compare,
    gaussian_field,
    krige,
    lattice,
    matern,
    replicate,
    report,
    rmse,
    stretch,
    with_margin,
)

import pdereg

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=30)
parser.add_argument("--studies", type=int, nargs="+", choices=(1, 2), default=(1, 2))
options = parser.parse_args()
replicates, sites, cells = (1, 50, 8) if options.quick else (options.replicates, 200, 32)
grid = lattice([1, 1], [cells] * 2)
square = pdereg.Domain.from_polygon(shapely.box(0, 0, 1, 1), h=1.05 / cells, comm=ALONE)
wider = with_margin(1, 1.05 / cells)


def diffusion_study(seed):
    rng = np.random.default_rng(seed)
    angle, ratio, points = rng.uniform(0, np.pi), rng.uniform(2, 5), rng.random((sites, 2))
    field = gaussian_field(
        rng, np.vstack([points, grid]) @ stretch(angle, 0.2 * np.sqrt(ratio), 0.2), matern(2)
    )
    predictions, cascade = compare(points, field[:sites] + 0.1 * rng.normal(size=sites), grid, square, wider)
    errors = {name: rmse(predicted, field[sites:]) for name, predicted in predictions.items()}
    return errors | {
        "axis": axis_error(cascade.anisotropy.angle, angle),
        "ratio": abs(cascade.anisotropy.ratio - ratio),
    }


def transported(wind):
    """The solution of the PDE, as a function of points: an enormous λ leaves nothing else of a fit."""
    inflow = (wind < 0).astype(float)
    sides = [
        pdereg.Dirichlet(lambda p: np.cos(5 * np.pi * p[:, 0]), lambda p: np.isclose(p[:, 1], inflow[1])),
        pdereg.Dirichlet(lambda p: np.cos(5 * np.pi * p[:, 1]), lambda p: np.isclose(p[:, 0], inflow[0])),
    ]
    pde = pdereg.PDE(transport=wind, forcing=lambda p: 500 * np.cos(20 * p**2).sum(axis=1), boundary=sides)
    fine = pdereg.Domain.box([0, 0], [1, 1], 5 * cells, comm=ALONE)
    return pdereg.Model(fine, pde, solver="direct").fit(grid[:3], np.zeros(3), lam=1e6).field


def transport_study(seed):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi)
    truth = transported(rng.uniform(500, 1000) * np.array([np.cos(angle), np.sin(angle)]))
    drawn = rng.random((2000, 2))
    coastal = drawn.min(axis=1) < 0.2
    points = np.vstack([drawn[coastal][:90], drawn[~coastal][:10]])
    z = truth(points) + 0.1 * rng.normal(size=100)
    size = pdereg.size_by_density(points, smallest=0.5 / cells, largest=1 / cells)
    domain = pdereg.Domain.from_polygon(shapely.box(0, 0, 1, 1), h=size, comm=ALONE)
    windy = pdereg.Model(domain, pdereg.PDE(transport=pdereg.Unknown()))
    fits = {
        "Laplacian, GCV": pdereg.Model(domain).fit(points, z, lam="gcv"),
        "Cascade, unknown diffusion": pdereg.Model(domain, pdereg.PDE(pdereg.Unknown())).fit(
            points, z, lam="gcv"
        ),
        "Cascade, unknown transport": windy.fit(points, z, lam="gcv"),
        "REML, unknown transport": windy.fit(points, z, lam="reml"),
    }
    doubts = {
        f"{name} doubts": any(
            "reverse" in one.warning for one in fits[f"{name}, unknown transport"].check().findings
        )
        for name in ("Cascade", "REML")
    }
    predictions = {name: fit.field(grid) for name, fit in fits.items()}
    predictions["Isotropic kriging"] = krige(points, z, grid, anisotropic=False)
    predictions["Anisotropic kriging"] = krige(points, z, grid, anisotropic=True)
    if seed == 0:
        fits["REML, unknown transport"].plot(options.output / "physics_study_2_field.png")
    turns = {
        name: abs((fits[f"{name}, unknown transport"].flow.phi - angle + np.pi) % (2 * np.pi) - np.pi)
        for name in ("Cascade", "REML")
    }
    return {name: rmse(predicted, truth(grid)) for name, predicted in predictions.items()} | turns | doubts


if 1 in options.studies:
    errors = replicate(replicates, diffusion_study)
    axis, ratio = np.median(errors.pop("axis")), np.median(errors.pop("ratio"))
    report("Unknown diffusion", errors, "Anisotropic kriging", options.output / "physics_study_1.png")
    pdereg.echo(f"  The cascade's median errors are {axis:.3f} rad in the major axis and {ratio:.2f} in γ.")
if 2 in options.studies:
    errors = replicate(replicates, transport_study)
    turns = {name: errors.pop(name) for name in ("Cascade", "REML")}
    doubts = {name: errors.pop(f"{name} doubts") for name in turns}
    report("Unknown transport", errors, "Anisotropic kriging", options.output / "physics_study_2.png")
    for name, turn in turns.items():
        pdereg.echo(
            f"  {name}: median error {np.median(np.minimum(turn, np.pi - turn)):.3f} rad in the line of the flow, "
            f"{np.median(turn):.3f} rad in its direction; reversed in {np.sum(turn > np.pi / 2)} of {len(turn)}. "
            f"The sense was doubted in {np.sum(doubts[name] & (turn > np.pi / 2))} of those, "
            f"and in {np.sum(doubts[name])} in all."
        )

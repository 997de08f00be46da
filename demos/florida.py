"""Sea temperature and oxygen around Florida from 30 buoys, with the Gulf Stream as the transport.

This is section 6 of Tomasetto, Arnone and Sangalli (2024). Its data are not ours to ship: pass their folder
(buoys.csv, current.csv, satellite_sst.csv, mesh_nodes.csv, mesh_triangles.csv). Without one, a jet is simulated.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from _common import make_parser

import pdereg

PUBLISHED_ETA = 0.0218

parser = make_parser(__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="the data; simulated if left out")
options = parser.parse_args()


def read(folder):
    names = ("buoys", "current", "satellite_sst", "mesh_nodes", "mesh_triangles")
    # The paper takes degrees for a plane, and so must we to compare with its η. Columns called lon would be projected.
    buoys, current, satellite, nodes, triangles = (
        pd.read_csv(folder / f"{name}.csv").rename(columns={"lon": "x", "lat": "y"}) for name in names
    )
    domain = pdereg.Domain.from_arrays(nodes[["x", "y"]], triangles)
    satellite = satellite[domain.contains(satellite[["x", "y"]])].dropna()
    return domain, pdereg.Gridded.from_points(current[["x", "y"]], current[["u", "v"]]), buoys, satellite


def simulate():
    def jet(p):
        speed = 0.1 + np.exp(-((p[:, 1] - 3 - np.sin(p[:, 0])) ** 2))
        return speed[:, None] * np.column_stack([np.ones(len(p)), np.cos(p[:, 0])])

    def table(points):
        return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "SST": truth.field(points)})

    rng = np.random.default_rng(0)
    pixels, largest = rng.uniform(0, [9, 6], (3000, 2)), 0.9 if options.quick else 0.35
    size = pdereg.size_by_speed(jet, pixels, smallest=largest / 3, largest=largest)
    domain = pdereg.Domain.from_polygon(shapely.box(0, 0, 9, 6), h=size)
    inflow = pdereg.Dirichlet(lambda p: 22 + 5 * np.exp(-((p[:, 1] - 3) ** 2)), lambda p: p[:, 0] < 1e-9)
    truth = pdereg.Model(domain, pdereg.PDE(PUBLISHED_ETA, jet, boundary=inflow)).fit(
        pixels[:3], [0, 0, 0], lam=1e9
    )
    buoys = table(pixels[:30])
    buoys["SST"] += 0.2 * rng.normal(size=30)
    buoys["DO"] = 225 - 0.756 * buoys.SST + 0.3 * buoys.y + 0.2 * rng.normal(size=30)
    return domain, jet, buoys, table(pixels)


domain, current, buoys, satellite = read(options.folder) if options.folder else simulate()
sites, estimated = buoys[["x", "y"]], pdereg.PDE(pdereg.Unknown(times=1.0), current)
models = {
    "Laplacian": (pdereg.PDE(), "gcv"),
    f"η = {PUBLISHED_ETA}": (pdereg.PDE(PUBLISHED_ETA, current), "gcv"),
    "η by GCV": (estimated, "gcv"),
    "η by REML": (estimated, "reml"),
}

lines = [
    f"{'':<14}{'temperature':<34}oxygen on temperature",
    f"{'':<14}{'η':<9}{'edf':<7}{'RMSE (°C)':<18}{'η':<9}β, 95% interval",
]
for name, (pde, lam) in models.items():
    model = pdereg.Model(domain, pde)
    warmth, oxygen = model.fit(sites, buoys.SST, lam=lam), model.fit(sites, buoys.DO, buoys.SST, lam=lam)
    error = np.sqrt(np.mean((warmth.field(satellite[["x", "y"]]) - satellite.SST) ** 2))
    etas = [f"{fit.parameters['diffusion']:.3g}" if fit.parameters else "" for fit in (warmth, oxygen)]
    lower, upper = oxygen.test("wald").intervals[0]
    lines.append(
        f"{name:<14}{etas[0]:<9}{warmth.edf:<7.1f}{error:<18.2f}{etas[1]:<9}"
        f"{oxygen.beta[0]:.3f} ({lower:.3f}, {upper:.3f})"
    )
    if name.startswith("η ="):
        warmth.plot(options.output / "florida.png", title="Sea surface temperature", label="°C")
pdereg.echo("\n".join(lines))

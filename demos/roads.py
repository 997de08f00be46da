"""A diffusion tensor from a road network, for a field that follows the roads.

The field is simulated on a small town's streets. Given a folder with roads.geojson and sensors.csv (lon, lat,
speed), such as the San Jose traffic data, the demo also compares the two models on those measurements.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from _common import make_parser

import pdereg

parser = make_parser(__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="real roads and sensors to try as well")
options = parser.parse_args()
rng = np.random.default_rng(0)

# A ring road and five avenues. Activity is high near a road, and changes slowly along it.
bearings = np.array([0.2, 1.3, 2.6, 3.9, 5.1])
ends = np.column_stack([np.cos(bearings), np.sin(bearings)])
roads = [
    shapely.LineString(shapely.Point(0, 0).buffer(3).exterior),
    *(shapely.LineString([0.8 * e, 7.5 * e]) for e in ends),
]
network = shapely.MultiLineString(roads)


def activity(points):
    distance = shapely.distance(network, shapely.points(points))
    return (2 + np.sin(0.5 * points[:, 0])) * np.exp(-((distance / 0.35) ** 2))


town = pdereg.Domain.box([-5, -5], [5, 5], 30 if options.quick else 80)
textured = pdereg.PDE(diffusion=pdereg.Texture.from_roads(roads, cell_size=0.8))
probes, errors = rng.uniform(-5, 5, (5000, 2)), []
for _ in range(1 if options.quick else 10):
    points = rng.uniform(-5, 5, (600, 2))
    z = activity(points) + 0.2 * rng.normal(size=600)
    fits = [pdereg.Model(town, pde).fit(points, z, lam="reml") for pde in (pdereg.PDE(), textured)]
    errors.append([np.sqrt(np.mean((fit.field(probes) - activity(probes)) ** 2)) for fit in fits])
plain, texture = np.mean(errors, axis=0)
wins = np.sum(np.diff(errors) < 0)
pdereg.echo(
    f"Simulated town, RMSE: Laplacian {plain:.3f}, texture {texture:.3f}; better in {wins} of {len(errors)}"
)
fits[1].plot(options.output / "roads_simulated.png", title="A field that follows roads", data=False)

if options.folder:
    sensors = pd.read_csv(options.folder / "sensors.csv")
    centre = sensors[["lon", "lat"]].mean().to_numpy()

    def to_km(degrees):
        return (degrees - centre) * [111.32 * np.cos(np.radians(centre[1])), 110.57]

    features = json.loads((options.folder / "roads.geojson").read_text())["features"]
    lines = [shapely.transform(shapely.geometry.shape(feature["geometry"]), to_km) for feature in features]
    points = to_km(sensors[["lon", "lat"]].to_numpy())
    area = pdereg.Domain.around(points, h=0.3)
    for name, diffusion in (("Laplacian", 1.0), ("texture", pdereg.Texture.from_roads(lines))):
        fit = pdereg.Model(area, pdereg.PDE(diffusion)).fit(points, sensors.speed, lam="reml")
        error = np.sqrt(np.mean(fit.loo() ** 2))
        pdereg.echo(
            f"Sensors, {name}: leave-one-out RMSE {error:.2f} (the speeds' deviation is {sensors.speed.std():.2f})"
        )
    fit.plot(options.output / "roads_sensors.png", title="Traffic speed")

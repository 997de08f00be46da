"""A current keeps its direction on the ground in any projection."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pdereg import PDE, Domain, Model

STEPS = np.linspace(-2e5, 2e5, 21)
PLACES = [("EPSG:3413", 45, 75), ("EPSG:3031", -120, -70), ("ESRI:54008", 100, 50), ("EPSG:3035", 40, 65)]


def fitted(crs, centre, transport):
    rng = np.random.default_rng(0)
    domain = Domain.box(centre - 1e5, centre + 1e5, 6, crs=crs)
    points = centre + rng.uniform(-1e5, 1e5, (50, 2))
    return Model(domain, PDE(3e3, transport)).fit(points, rng.normal(size=50), lam=1).fitted


def on_map(crs, east, north):
    """The motion on the map of one that moves so on the ground, by following it for a while."""
    to_map = pyproj.Transformer.from_crs(4326, crs, always_xy=True)

    def velocity(points):
        longitude, latitude = to_map.transform(*points.T, direction="INVERSE")

        def after(east, north):
            ones = np.ones(len(points))
            bearing, length = np.degrees(np.arctan2(east, north)) * ones, np.hypot(east, north) * ones
            moved = pyproj.Geod(ellps="WGS84").fwd(longitude, latitude, bearing, length)[:2]
            return np.column_stack(to_map.transform(*moved)) - np.column_stack(
                to_map.transform(longitude, latitude)
            )

        areas = np.abs(np.linalg.det(np.stack([after(1, 0), after(0, 1)], axis=1)))
        return after(east, north) / np.sqrt(areas)[:, None]

    return velocity


@pytest.mark.parametrize(("crs", "longitude", "latitude"), PLACES)
@pytest.mark.parametrize("grid", ["degrees", "projected"])
def test_east_and_north_by_their_standard_names(crs, longitude, latitude, grid):
    centre = np.array(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude))
    axes = {"lat": latitude + STEPS / 2e4, "lon": longitude + STEPS / 1e4}
    if grid == "projected":
        axes = {"y": centre[1] + STEPS, "x": centre[0] + STEPS, "crs": ((), 0, pyproj.CRS(crs).to_cf())}
    dims = tuple(axes)[:2]
    current = xr.Dataset(
        {
            name: (dims, np.full((21, 21), speed), {"standard_name": f"{direction}_sea_water_velocity"})
            for name, speed, direction in [("first", -0.6, "northward"), ("second", 0.8, "eastward")]
        },
        axes,
    )
    assert_allclose(fitted(crs, centre, current), fitted(crs, centre, on_map(crs, 0.8, -0.6)), atol=0.01)


def test_components_along_the_grid_are_not_turned():
    centre = np.array([1.6e6, 0])
    drift = xr.Dataset(
        {
            name: (("y", "x"), np.full((21, 21), speed), {"standard_name": f"sea_ice_{axis}_velocity"})
            for name, speed, axis in [("first", 0.0, "y"), ("second", 1.0, "x")]
        },
        {"y": STEPS, "x": centre[0] + STEPS, "crs": ((), 0, pyproj.CRS(3413).to_cf())},
    )
    assert_allclose(fitted(3413, centre, drift), fitted(3413, centre, [1.0, 0.0]), atol=1e-8)

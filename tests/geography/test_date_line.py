"""Shapes across the date line or round a pole keep their area, and degrees are never a plane."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from pdereg import Domain, InputError, Model, Regions

RADIUS = 6371.0
SHAPES = {
    "jumps": gpd.GeoSeries([shapely.Polygon([(170, -20), (-165, -20), (-165, -5), (170, -5)])], crs=4326),
    "runs on": gpd.GeoSeries([shapely.box(170, -20, 195, -5)], crs=4326),
    "cut": gpd.GeoSeries([shapely.box(170, -20, 180, -5) | shapely.box(-180, -20, -165, -5)], crs=4326),
    "projected": gpd.GeoSeries([shapely.box(170, -20, 195, -5).segmentize(1)], crs=4326).to_crs(3832),
    "north": gpd.GeoSeries([shapely.Point(2e5, 0).buffer(2e6)], crs=3413),
    "south": gpd.GeoSeries([shapely.Point(0, 0).buffer(2e6) - shapely.Point(0, 0).buffer(1e6)], crs=3031),
    "rim": gpd.GeoSeries([shapely.Polygon([(x, 70) for x in range(-180, 180, 5)])], crs=4326),
}


def area_of(name):
    """In km², on the sphere."""
    sphere = pyproj.Geod(a=RADIUS, b=RADIUS)
    shape = SHAPES["runs on" if name in ("jumps", "cut") else name]
    rings = shapely.get_rings(shape.segmentize(0.5 if shape.crs.is_geographic else 1e5).to_crs(4326)[0])
    if name == "rim":
        return 2 * np.pi * RADIUS**2 * (1 - np.sin(np.radians(70)))
    outer, *holes = (abs(sphere.polygon_area_perimeter(*ring.xy)[0]) for ring in rings)
    return outer - sum(holes)


@pytest.fixture(scope="module")
def ones():
    points = np.random.default_rng(0).uniform([-180, -85], [180, 85], (60, 2))
    return Model(Domain.globe(700)).fit(points, 1 + 1e-6 * np.cos(np.arange(60)), lam=1e9)


@pytest.mark.parametrize("name", SHAPES)
def test_as_a_region_a_mask_and_a_domain(ones, name):
    shape = SHAPES[name]
    areas = [
        ones.predict(Regions(shape, kind="integral"))[0],
        Domain.globe(300, shape).measure,
        Domain.from_polygon(shape, h=3e5, crs="local").measure / 1e6,
    ]
    assert_allclose(areas, area_of(name), rtol=0.03)


def test_a_raster_mask_round_the_pole():
    axis = np.linspace(-2.4e6, 2.4e6, 49)
    x, y = np.meshgrid(axis, axis)
    mask = xr.DataArray(np.hypot(x - 2e5, y) < 2e6, {"y": axis, "x": axis}, attrs={"crs": "EPSG:3413"})
    assert Domain.globe(300, mask).measure == pytest.approx(area_of("north"), rel=0.03)


def test_an_edge_that_may_go_either_way_is_refused():
    with pytest.raises(InputError, match="either way round the Earth"):
        Domain.globe(1000, gpd.GeoSeries([shapely.box(-170, 0, 170, 10)], crs=4326))


@pytest.mark.parametrize(("west", "south"), [(10, 77), (170, -20), (350, 50), (-60, -89)])
def test_degrees_give_the_map_of_a_local_projection(west, south):
    rng = np.random.default_rng(0)
    longitude, latitude = rng.uniform([west, south], [west + 20, south + 4], (150, 2)).T
    z = np.sin(longitude / 4) + np.cos(latitude) + 0.1 * rng.normal(size=150)
    table = pd.DataFrame({"lat": latitude, "lon": (longitude + 180) % 360 - 180, "z": z})
    default, local = (
        Model(Domain.around(table[["lat", "lon"]], **options)).fit_table(table, "z ~ 1", ("lat", "lon"))
        for options in ({}, {"crs": "local"})
    )
    assert_allclose(default.fitted, local.fitted, atol=0.03)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_a_grid_agrees_with_predict(west, order):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"lon": rng.uniform(-10, 10, 80) % 360, "lat": rng.uniform(45, 55, 80)})
    table["z"] = np.sin(np.radians(9 * table.lon)) + table.lat / 5 + 0.1 * rng.normal(size=80)
    fit = Model(Domain.around(table[list(order)], h=2)).fit_table(table, "z ~ 1", order, lam=0.1)
    axes = {"lat": np.arange(52.0, 47, -1), "lon": np.sort((np.arange(-5.0, 6) - west) % 360 + west)}
    like = xr.DataArray(np.zeros((5, 11)), axes).transpose(*order)
    for grid in (fit.grid(like=like, level=None), fit.grid(1, level=None)):
        cells = grid.prediction.to_dataframe().reset_index().dropna()
        assert len(cells) >= 55
        assert_allclose(cells.prediction, fit.predict(cells[["lon", "lat"]]), atol=1e-9)


def test_a_domain_across_the_cut_of_its_projection():
    shape = gpd.GeoSeries([shapely.box(175, -2, 185, 2)], crs=4326)
    assert Domain.from_polygon(shape, h=2e5, crs=6933).measure == pytest.approx(1113.2e3 * 442.3e3, rel=2e-3)


def test_a_map_of_the_world_that_does_not_fill_its_rectangle(ones):
    grid = ones.grid(5e5, crs="ESRI:54009", level=None).prediction
    assert grid.sum().item() * 500**2 == pytest.approx(4 * np.pi * RADIUS**2, rel=0.01)
    tropics = (grid.notnull() & (abs(grid.y) < 3e6)).assign_attrs(crs="ESRI:54009").drop_vars("spatial_ref")
    assert Domain.globe(700, tropics).measure == pytest.approx(tropics.sum().item() * 500**2, rel=0.04)


def test_a_density_on_the_globe_adds_up_on_a_grid_with_cells_at_the_poles(folder):
    density = Model(Domain.globe(700)).density(
        np.random.default_rng(0).uniform([0, -70], [360, 70], (100, 2)), lam=1e6
    )
    like = xr.DataArray(np.zeros((37, 72)), {"lat": np.linspace(90, -90, 37), "lon": np.arange(0.0, 360, 5)})
    density.write(folder / "events.tif", like=like)
    with rasterio.open(folder / "events.tif") as file:
        bands = dict(zip(file.descriptions, file.read(), strict=True))
    assert np.sum(bands["intensity"] * bands["cell_area"]) == pytest.approx(100, rel=0.01)

"""The Earth as a domain."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from cases import messages

import pdereg
from pdereg.geometry.sphere import RADIUS, on_sphere

# A wall from pole to pole, which is 30 km wide at the equator, and a second one behind it.
LAND = shapely.union_all(
    [
        shapely.Polygon([(-100, 90), (-60, 90), (-79.85, 0), (-60, -90), (-100, -90), (-80.15, 0)]),
        shapely.box(20, -90, 50, 90),
    ]
)


def scattered(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))])


def waves(degrees):
    x, y, z = on_sphere(degrees).T / RADIUS
    return x * y + z


@pytest.fixture(scope="module")
def globe():
    return pdereg.Domain.globe(900)


@pytest.fixture(scope="module")
def fit(globe):
    points = scattered(600)
    return pdereg.Model(globe).fit(points, waves(points), lam=1e3)


def test_its_size_is_in_km(globe):
    assert globe.measure == pytest.approx(4 * np.pi * RADIUS**2, rel=0.01)
    assert np.sqrt(globe.measure / globe.num_cells / 0.433) == pytest.approx(900, rel=0.1)
    finer = globe.refine()
    assert finer.measure == pytest.approx(4 * np.pi * RADIUS**2, rel=0.003)
    assert finer.contains([[0, 90], [180, 0]]).all()


def test_it_predicts_across_the_date_line_and_the_poles(fit, folder):
    points = np.vstack([scattered(200, seed=1), [[180, 10], [-180, 10], [0, 90], [77, -90]]])
    np.testing.assert_allclose(fit.predict(points), waves(points), atol=0.04)
    np.testing.assert_allclose(fit.predict(points + np.array([360, 0])), fit.predict(points), atol=1e-9)
    fit.save(folder / "fit")
    np.testing.assert_allclose(pdereg.load(folder / "fit").interval(points), fit.interval(points), atol=1e-7)


def test_a_mask_stops_the_field_at_a_narrow_isthmus():
    points = scattered(800)
    points = points[~shapely.contains_xy(LAND.buffer(1), points)]
    is_atlantic = (points[:, 0] > -80) & (points[:, 0] < 20)
    sea = pdereg.Domain.globe(900, LAND, invert=True)
    fit = pdereg.Model(sea).fit(points, 10.0 * is_atlantic + 0.01 * waves(points), lam=1e6)
    np.testing.assert_allclose(fit.predict([[-81, 0], [-79, 0]]), [0, 10], atol=0.01)
    grid = fit.grid(2, level=None).prediction
    assert np.isnan(grid.sel(longitude=21, latitude=1)) and grid.sel(
        longitude=19, latitude=1
    ) == pytest.approx(10, abs=0.01)


def test_seas_that_touch_at_a_corner_stay_apart():
    seas = pdereg.Domain.globe(900, [shapely.box(0, 0, 30, 30), shapely.box(30, 30, 60, 60)])
    fit = pdereg.Model(seas).fit([[10, 10], [20, 12], [40, 40], [50, 42]], [0, 0, 10, 10], lam=1e12)
    np.testing.assert_allclose(fit.predict([[29, 29], [31, 31]]), [0, 10], atol=1e-6)


def test_a_raster_is_a_mask():
    axes = {"lat": np.arange(-89.0, 90, 2), "lon": np.arange(1.0, 360, 2)}
    north = xr.DataArray(np.ones((90, 180)), axes) * (xr.DataArray(axes["lat"], dims="lat") > 30)
    assert pdereg.Domain.globe(700, north).measure == pytest.approx(np.pi * RADIUS**2, rel=0.02)


def test_anisotropy_is_east_and_north(globe):
    """Bands along the parallels call for much diffusion eastwards, all round the Earth."""
    points = scattered(700)
    z = np.sin(np.radians(5 * points[:, 1])) + 0.2 * np.random.default_rng(1).normal(size=700)
    fit, _ = messages(lambda: pdereg.Model(globe, pdereg.PDE(pdereg.Unknown())).fit(points, z, lam="reml"))
    (east, mixed), (_, north) = fit.parameters["diffusion"]
    assert east > 50 * north and abs(mixed) < 0.1 * east


def test_a_current_is_east_and_north(globe):
    """The misfit of f = sin(latitude) to a northward current is cos(latitude)/R, and to an eastward one 0."""
    points = scattered(3000)
    z = np.sin(np.radians(points[:, 1]))
    axes = {"lat": np.arange(-90.0, 91, 10), "lon": np.arange(0.0, 360, 10)}
    ones = xr.DataArray(np.ones((19, 36)), axes)

    def mean_misfit(transport):
        fit = pdereg.Model(globe, pdereg.PDE(1e-3, transport)).fit(points, z, lam=1e-3)
        return globe.comm.allreduce(fit.g.x.array.sum()) / globe.comm.allreduce(len(fit.g.x.array)) * RADIUS

    assert mean_misfit([0, 1]) == pytest.approx(np.pi / 4, abs=0.03)
    assert mean_misfit([1, 0]) == pytest.approx(0, abs=0.01)
    assert mean_misfit(xr.Dataset({"u": 0 * ones, "v": ones})) == pytest.approx(mean_misfit([0, 1]))


def test_regions_in_degrees(fit):
    boxes = [shapely.box(10, 0, 40, 30), shapely.box(170, -20, 200, 10)]
    within = [np.array(box.bounds[:2]) + 30 * np.random.default_rng(0).random((4000, 2)) for box in boxes]
    means = [np.average(fit.field(p), weights=np.cos(np.radians(p[:, 1]))) for p in within]
    np.testing.assert_allclose(fit.field(pdereg.Regions(boxes)), means, atol=0.01)


def test_outputs_are_in_degrees(fit, folder, comm):
    figure = fit.plot()
    fit.write(folder / "nodes.csv")
    table = pd.read_csv(folder / "nodes.csv")
    np.testing.assert_allclose(table["f"], fit.field(table[["longitude", "latitude"]]), atol=1e-8)
    grid = fit.grid(10)
    assert grid.prediction.shape == (18, 36) and np.isfinite(grid.standard_error).all()
    if comm.rank == 0:
        assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()) == ((-180, 180), (-90, 90))


def test_autofit_takes_the_globe_for_data_all_round_it():
    points = scattered(150)
    z = waves(points) + 0.1 * np.random.default_rng(2).normal(size=150)
    fit, _ = messages(
        lambda: pdereg.autofit({"lon": points[:, 0], "lat": points[:, 1], "z": z}, "z ~ 1", ("lon", "lat"))
    )
    assert "Domain.globe(" in fit.summary()
    assert np.std(fit.predict(scattered(300, 1)) - waves(scattered(300, 1))) < 0.1

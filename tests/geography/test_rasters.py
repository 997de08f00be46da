"""Rasters in, as covariates and as terms, and rasters out."""

import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from cases import messages, sample, unit_box

import pdereg
from pdereg.base.parallel import on_root
from pdereg.cli import main

ORIGIN = np.array([5e5, 51e5])


def height(x, y):
    """Bilinear, so that a raster holds it exactly."""
    return (x - ORIGIN[0]) * (y - ORIGIN[1] + 500) / 1e3


@pytest.fixture(scope="module")
def dem():
    x, y = ORIGIN[0] + np.arange(-25.0, 1050, 50), ORIGIN[1] + np.arange(1025.0, -50, -50)
    return xr.DataArray(height(x, y[:, None]), {"y": y, "x": x}, name="height").rio.write_crs(32632)


@pytest.fixture(scope="module")
def table():
    points, z, _ = sample(150)
    east, north = (ORIGIN + 1000 * points).T
    return pd.DataFrame({"east": east, "north": north, "rain": z + 0.01 * height(east, north)})


@pytest.fixture(scope="module")
def model():
    return pdereg.Model(pdereg.Domain.box(ORIGIN, ORIGIN + 1000, 8, crs=32632))


@pytest.fixture(scope="module")
def fit(model, table, dem):
    return model.fit_table(table, "rain ~ height", ("east", "north"), covariates={"height": dem}, lam=1e3)


def cells_of(grid):
    return grid.to_dataframe().reset_index()


@pytest.mark.tiny
@pytest.mark.parametrize("form", ["array", "transposed", "tif", "nc"])
def test_a_raster_is_a_covariate(form, model, table, dem, folder, comm):
    on_root(comm, lambda: (dem.rio.to_raster(folder / "dem.tif"), dem.to_netcdf(folder / "dem.nc")))
    raster = {"array": dem, "transposed": dem.T}.get(form, folder / f"dem.{form}")
    points = table[["east", "north"]]
    expected = model.fit(points, table.rain, height(table.east, table.north), lam=1e3)
    for fit in (
        model.fit(points, table.rain, {"height": raster}, lam=1e3),
        model.fit_table(table, "rain ~ height", ("east", "north"), covariates={"height": raster}, lam=1e3),
    ):
        np.testing.assert_allclose(fit.beta, expected.beta)
        np.testing.assert_allclose(fit.predict(points), expected.fitted)


def test_a_raster_in_degrees_is_read_at_the_same_places(model, table):
    lon, lat = np.linspace(8.99, 9.03, 90), np.linspace(46.04, 46.07, 80)
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*np.meshgrid(lon, lat))
    raster = xr.DataArray(height(x, y), {"lat": lat, "lon": lon})
    fits = [
        model.fit(table[["east", "north"]], table.rain, {"height": one}, lam=1e3)
        for one in (raster, height(table.east, table.north))
    ]
    np.testing.assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-4)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "elapsed"])
def test_a_raster_keeps_time_in_any_calendar(calendar):
    points, z, _ = sample(100)
    days = np.arange(100) % 50
    if calendar == "elapsed":
        axis, times = pd.to_timedelta(np.arange(60), "D"), pd.to_timedelta(days, "D")
    else:
        axis = xr.date_range("2023-01-01", periods=60, calendar=calendar, use_cftime=True)
        times = np.datetime64("2023-01-01") + days.astype("timedelta64[D]")
    raster = xr.DataArray(np.arange(60.0), {"time": axis}).expand_dims(y=[0.0, 1.0], x=[0.0, 1.0])
    fit = pdereg.Model(unit_box(3), time=pdereg.Parabolic(3)).fit(
        points, z, {"a": raster * (1 + raster.x)}, times=times, lam=(0.1, 0.1)
    )
    read = (fit.fitted - fit.field(points, times)) / fit.beta / (1 + points[:, 0])
    # A year of 360 days falls behind by five days in all, and by one in these months.
    np.testing.assert_allclose(read, days, atol=1.001 if calendar == "360_day" else 1e-6)


def test_an_axis_of_words_is_refused(model, table, dem):
    with pytest.raises(pdereg.InputError, match="numbers or times"):
        raster = dem.assign_coords(x=[f"column {number}" for number in range(dem.sizes["x"])])
        model.fit(table[["east", "north"]], table.rain, {"height": raster}, lam=1e3)


def test_no_data_is_missing(model, table, dem, folder, comm):
    holed = dem.where(dem.x < ORIGIN[0] + 800, -9999).astype("int16").rio.write_nodata(-9999)
    on_root(comm, lambda: holed.rio.to_raster(folder / "holed.tif"))
    for raster in (holed, folder / "holed.tif"):
        fit, said = messages(lambda: model.fit(table[["east", "north"]], table.rain, {"h": raster}, lam=1e3))  # noqa: B023
        assert "Left out" in said
        np.testing.assert_array_equal(np.isnan(fit.fitted), table.east > ORIGIN[0] + 800)
        assert np.isnan(fit.grid(100).prediction).sum() == 20


def test_classes_are_not_blended(model, table, dem):
    cover = xr.where(dem.x > ORIGIN[0] + 500, 30, 10).broadcast_like(dem)
    fit = model.fit_table(table, "rain ~ C(cover)", ("east", "north"), covariates={"cover": cover}, lam=1e3)
    assert len(fit.names) == 1 and np.isfinite(fit.grid(20).prediction).all()


def test_a_raster_is_a_term(model, table, dem):
    def fitted(**terms):
        return (
            pdereg.Model(model.domain, pdereg.PDE(**terms))
            .fit(table[["east", "north"]], table.rain, lam=1e3)
            .fitted
        )

    current = xr.Dataset({"u": dem / 1e5, "v": xr.zeros_like(dem)})
    np.testing.assert_allclose(fitted(forcing=dem / 1e8), fitted(forcing=lambda p: height(*p.T) / 1e8))
    np.testing.assert_allclose(
        fitted(transport=current), fitted(transport=lambda p: np.outer(height(*p.T), [1e-5, 0]))
    )


@pytest.mark.tiny
def test_a_grid_has_what_the_methods_give(fit):
    grid = fit.grid(125)
    assert grid.prediction.dims == ("north", "east") and grid.rio.crs.to_epsg() == 32632
    assert grid.rio.resolution() == (125, -125) and grid.rio.bounds() == (*ORIGIN, *(ORIGIN + 1000))
    cells = cells_of(grid)
    places = cells[["east", "north"]]
    np.testing.assert_allclose(cells.prediction, fit.predict(places))
    np.testing.assert_allclose(cells.standard_error, fit.standard_error(places, places))
    np.testing.assert_allclose(cells[["lower", "upper"]], fit.interval(places))
    wider = cells_of(fit.grid(125, kind="prediction", level=0.9))
    np.testing.assert_allclose(wider[["lower", "upper"]], fit.interval(places, kind="prediction", level=0.9))


@pytest.mark.parametrize("draws", [None, 20])
def test_a_grid_does_not_depend_on_its_chunks(fit, monkeypatch, draws):
    whole = fit.grid(50, draws=draws)
    for module in ("lattice", "rasters"):
        monkeypatch.setattr(f"pdereg.io.export.{module}.CELLS_AT_ONCE", 130)
    xr.testing.assert_allclose(fit.grid(50, draws=draws), whole)


def test_a_grid_takes_the_cells_of_a_raster_or_another_system(fit, dem):
    grid = fit.grid(like=dem)
    xr.align(grid, dem, join="exact")
    assert np.isfinite(grid.prediction).sum() == 400
    cells = cells_of(fit.grid(0.001, crs=4326)).dropna()
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(cells.longitude, cells.latitude), crs=4326)
    np.testing.assert_allclose(cells.prediction, fit.predict(points))


def test_covariates_of_a_grid(model, table, dem):
    rng = np.random.default_rng(0)
    table = table.assign(
        height=height(table.east, table.north),
        soil=rng.choice(["a", "b"], 150),
        year=rng.integers(5, size=150),
    )
    fit, _ = messages(
        lambda: model.fit_table(
            table, "rain ~ height + soil + scale(east) + (1|year)", ("east", "north"), lam=(1e3, 1.0)
        )
    )
    cells = cells_of(fit.grid(250, covariates={"height": dem, "soil": "b"}))
    rows = cells.assign(height=height(cells.east, cells.north), soil="b", year=99)
    np.testing.assert_allclose(cells[["lower", "upper"]], messages(lambda: fit.interval(rows))[0])
    assert (
        fit.grid(250).comment == "Held at the mean over the fitted rows: height, soil. At a new level: year."
    )
    by_soil = messages(lambda: {soil: fit.predict(rows.assign(soil=soil)) for soil in "ab"})[0]
    shares = table.soil.value_counts(normalize=True)
    expected = sum(shares[soil] * by_soil[soil] for soil in "ab")
    np.testing.assert_allclose(cells_of(fit.grid(250, covariates={"height": dem})).prediction, expected)


def test_errors_are_on_the_scale_of_the_response():
    points, z, _ = sample(200)
    fit = pdereg.Model(unit_box(6), family="poisson").fit(points, np.round(np.exp(1 + np.tanh(z))), lam=0.01)
    cells = cells_of(fit.grid(0.25))
    np.testing.assert_allclose(
        cells.standard_error, cells.prediction * fit.standard_error(cells[["x", "y"]].to_numpy())
    )


def test_the_other_results_have_grids(model, table, dem):
    points = table[["east", "north"]]
    density = model.density(points, lam=1e3)
    cells = cells_of(density.grid(250))
    places = cells[["east", "north"]]
    np.testing.assert_allclose(cells.intensity, density.intensity(places))
    components = model.pca(points, np.outer([1, 2, -1, 4], table.rain), components=1, lam=1e3)
    np.testing.assert_allclose(cells_of(components.grid(250))[["loading_1"]], components.loadings(places))
    quantile_model = pdereg.Model(model.domain, family="quantile", quantile=[0.25, 0.75])
    for covariates in (None, {"height": dem}):
        quantiles = quantile_model.fit(points, table.rain, covariates, lam=1e3)
        np.testing.assert_allclose(
            cells_of(quantiles.grid(250))[["q0_25", "q0_75"]], quantiles.predict(places)
        )


def test_depth_and_time(folder):
    points, z, _ = sample(200, dim=3)
    days = np.datetime64("2024-01-01") + np.arange(200) % 10
    fit = pdereg.Model(unit_box(2, 3), time=pdereg.Parabolic(4)).fit(points, z, times=days, lam=(0.1, 0.1))
    grid = fit.grid(0.25, depths=[0.2, 0.7], times=["2024-01-03", "2024-01-05", "2024-01-08"])
    assert dict(grid.prediction.sizes) == {"time": 3, "z": 2, "y": 4, "x": 4}
    cells = cells_of(grid)
    np.testing.assert_allclose(cells.prediction, fit.predict(cells[["x", "y", "z"]], times=cells.time))
    fit.write(folder / "a.tif", resolution=0.25, depths=[0.2, 0.7], times=["2024-01-05"], level=None)
    with rasterio.open(folder / "a.tif") as file:
        assert file.descriptions == ("prediction time=2024-01-05 z=0.2", "prediction time=2024-01-05 z=0.7")
        np.testing.assert_allclose(file.read(), grid.prediction[1])


def test_files_are_where_gdal_and_xarray_say(fit, folder):
    for name in ("rain.tif", "rain.nc"):
        fit.write(folder / name, resolution=100)
    for path in (folder / "rain.tif", f"netcdf:{folder}/rain.nc:prediction"):
        with rasterio.open(path) as file:
            assert file.crs.to_epsg() == 32632 and np.isnan(file.nodata)
            np.testing.assert_allclose(file.read(1)[2, 7], fit.predict([file.xy(2, 7)]))
    with xr.open_dataset(folder / "rain.nc", decode_coords="all") as read:
        xr.testing.assert_allclose(read, fit.grid(100))
        assert read.prediction.long_name == "rain"
    with rioxarray.open_rasterio(folder / "rain.tif") as read:
        np.testing.assert_allclose(read, fit.grid(100).to_dataarray())


def test_regions_are_written_with_their_estimates(model, table, folder):
    areas = gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(table.east, table.north).buffer(40), crs=32632
    )[:40]
    fit = model.fit_table(areas.to_crs(4326), "rain ~ 1", lam=1e7)
    fit.write(folder / "areas.gpkg")
    read = gpd.read_file(folder / "areas.gpkg")
    assert read.crs.to_epsg() == 32632 and read.geom_equals_exact(areas.geometry, 1e-3).all()
    np.testing.assert_allclose(read[["rain", "prediction"]], np.column_stack([areas.rain, fit.fitted]))
    np.testing.assert_allclose(read[["lower", "upper"]], fit.interval(areas), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": 0}, "positive"),
        ({"resolution": 0.001}, "metre"),
        ({"resolution": 5000}, "too large"),
        ({"resolution": 100, "like": "dem.tif"}, "one of"),
        ({"like": "absent.tif"}, "no such file"),
        ({"depths": [1]}, "solid"),
        ({"covariates": {"heigth": 1.0}}, "heigth"),
        ({"covariates": [1.0]}, "dict"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_grids(fit, options, words):
    with pytest.raises(pdereg.InputError, match=words):
        fit.grid(**options)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_tables(model, table, convert):
    table = table.assign(soil=np.where(table.rain > 5, "clay", "sand"), a=np.sin(table.east))
    other = convert(table)
    expected = model.fit_table(table, "rain ~ soil + a", ("east", "north"), lam=1e3)
    fit = model.fit_table(other, "rain ~ soil + a", ("east", "north"), lam=1e3)
    np.testing.assert_allclose(fit.predict(other), expected.fitted)
    assert model.fit(other.select(["east", "north"]), other["rain"], other.select(["a"]), lam=1e3).names == [
        "a"
    ]


def test_the_command_goes_from_gis_files_to_a_geotiff(table, dem, folder, comm, capsys):
    points = gpd.GeoSeries.from_xy(table.east, table.north, crs=32632).to_crs(4326)

    def write():
        pd.DataFrame({"lon": points.x, "lat": points.y, "rain": table.rain}).to_excel(
            folder / "rain.xlsx", index=False
        )
        gpd.GeoSeries([shapely.box(*ORIGIN - 9, *ORIGIN + 1009)], crs=32632).to_crs(4326).to_file(
            folder / "border.shp"
        )
        dem.rio.to_raster(folder / "dem.tif")

    on_root(comm, write)
    raster = f"height={folder}/dem.tif"
    fitting = f"fit {folder}/rain.xlsx --formula rain~height --coords lon,lat --domain {folder}/border.shp --crs local"
    outputs = (
        f"--write {folder}/map.tif --like {folder}/dem.tif --save {folder}/fit --plot {folder}/map.png --json"
    )
    assert main(f"{fitting} --h 150 --lam 1e3 --covariate {raster} {outputs}".split()) == 0
    assert (
        main(
            f"predict --interval {folder}/fit {folder}/rain.xlsx --covariate {raster} -o {folder}/rows.csv".split()
        )
        == 0
    )
    fit = pdereg.load(folder / "fit")
    rows = pd.read_csv(folder / "rows.csv")
    np.testing.assert_allclose(rows[["lower", "upper"]], fit.interval(rows, {"height": dem}))
    np.testing.assert_allclose(rows.predicted, fit.fitted)
    with rasterio.open(folder / "map.tif") as file:
        assert file.transform == dem.rio.transform()
        np.testing.assert_allclose(file.read(2), fit.grid(like=dem, covariates=dem).standard_error)
    if comm.rank == 0:
        assert json.loads(capsys.readouterr().out)["beta"] == pytest.approx([0.01], abs=0.005)


@pytest.mark.serial
def test_without_the_extra_the_error_names_it():
    script = """
import sys
sys.modules.update(dict.fromkeys(["xarray", "rasterio", "rioxarray", "geopandas", "pyogrio", "openpyxl"]))
import pdereg
fit = pdereg.Model(pdereg.Domain.box([0, 0], [1, 1], 2)).fit([[0, 0], [1, 0], [0, 1]], [1, 2, 3], lam=1)
fit.summary()
fit.grid()
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "InputError" in said and "pdereg[geo]" in said

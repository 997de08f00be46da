"""A raster's numbers, places and times mean what GDAL and the CF conventions say."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from pdereg import Domain, Gridded, InputError, Model, Regions, Splines
from pdereg.base.parallel import on_root

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")

CENTRES = np.arange(5.0, 100, 10)
STORED = np.tile(np.arange(10), (10, 1))
ALONG = np.column_stack([CENTRES, np.full(10, 45.0)])
TIFF = {"driver": "GTiff", "width": 10, "height": 10, "transform": rasterio.Affine(10, 0, 0, 0, -10, 100)}
UTM = pyproj.CRS(32632)


def reader(domain, points, **timed):
    """The response is the covariate, so a prediction is what was read."""
    values = np.cos(7 * np.arange(len(points)))
    model = Model(domain, time=Splines(2) if timed else None)
    fit = model.fit(points, values, {"a": values}, lam=(1e6, 1e6) if timed else 1e6, **timed)
    return lambda raster, where, **options: fit.predict(where, {"a": raster}, **options)


def box_reader(origin=0.0, crs=None, **timed):
    domain = Domain.box(np.zeros(2) + origin, np.full(2, 100) + origin, 2, crs=crs)
    return reader(domain, origin + 100 * np.random.default_rng(0).random((40, 2)), **timed)


@pytest.fixture(scope="module")
def read():
    return box_reader()


@pytest.fixture(scope="module")
def read_on_globe():
    return reader(Domain.globe(3000), np.random.default_rng(0).uniform([-180, -80], [180, 80], (60, 2)))


def assert_read(found, expected, atol=1e-5):
    assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize("gaps", ["nodata", "mask", "alpha"])
def test_gaps_and_scales_of_a_geotiff(read, folder, comm, gaps):
    def write():
        has_data = (255 * (STORED > 2)).astype("uint8")
        options = {"nodata": {"nodata": 0}, "mask": {}, "alpha": {"alpha": "YES"}}[gaps]
        with rasterio.open(folder / "a.tif", "w", count=2, dtype="uint8", **TIFF, **options) as file:
            file.write(STORED.astype("uint8") & has_data, 1)
            file.write(has_data, 2)
            file.scales, file.offsets = (0.5, 1), (10, 0)
            if gaps == "mask":
                file.write_mask(has_data)

    on_root(comm, write)
    assert_read(read(f"{folder}/a.tif:1", ALONG), np.where(STORED[0] > 2, 10 + STORED[0] / 2, np.nan))
    assert_read(Gridded.read(f"{folder}/a.tif:1")(ALONG[:3]), 11.5)


@pytest.mark.parametrize("form", ["path", "decoded", "raw"])
@pytest.mark.parametrize(
    ("kind", "gap", "about"),
    [
        ("i2", -99, {"_FillValue": np.int16(-99)}),
        ("i2", -99, {"missing_value": np.int16(-99)}),
        ("i2", 10, {"valid_range": np.int16([0, 9])}),
        ("i2", -1, {"valid_min": np.int16(0)}),
        ("i2", netCDF4.default_fillvals["i2"], {}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
    ],
)
def test_gaps_and_packing_of_netcdf(read, folder, comm, form, kind, gap, about):
    def write():
        with netCDF4.Dataset(folder / "a.nc", "w") as file:
            for axis in "yx":
                file.createDimension(axis, 10)
                file.createVariable(axis, "f8", axis)[:] = CENTRES
            field = file.createVariable("a", kind, ("y", "x"), fill_value=about.get("_FillValue"))
            field[:] = np.where(STORED == 4, gap, STORED)
            others = {name: value for name, value in about.items() if name != "_FillValue"}
            field.setncatts({"scale_factor": 0.1, "add_offset": 273.0, **others})

    on_root(comm, write)
    path = folder / "a.nc"
    raster = path if form == "path" else xr.load_dataarray(path, mask_and_scale=form == "decoded")
    assert_read(read(raster, ALONG), np.where(STORED[0] == 4, np.nan, 273 + STORED[0] / 10), atol=1e-3)


@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("km", 1000), ("feet", 0.3048)])
def test_axes_in_another_unit_and_one_of_two_grid_mappings(unit, metres):
    origin = np.array([5e5, 51e5])
    axes = {
        name: (name, (start + CENTRES) / metres, {"units": unit})
        for name, start in zip("xy", origin, strict=True)
    }
    mappings = {"other": ((), 0, pyproj.CRS(3035).to_cf()), "own": ((), 0, UTM.to_cf())}
    raster = xr.Dataset({"a": (("y", "x"), STORED, {"grid_mapping": "own"}), **mappings}, axes)
    read = box_reader(origin, UTM)
    assert_read(read(raster, origin + ALONG), STORED[0])
    del raster.a.attrs["grid_mapping"]
    with pytest.raises(InputError, match="Name its own in the attribute grid_mapping"):
        read(raster, origin + ALONG)


def test_bounds_place_the_cells(read):
    corners = CENTRES - 5
    raster = xr.Dataset(
        {"a": (("y", "x"), STORED), "ends": (("x", "two"), corners[:, None] + [0, 10])},
        {"x": ("x", corners, {"bounds": "ends"}), "y": CENTRES},
    )
    assert_read(read(raster, ALONG), STORED[0])


def test_time_bounds_place_the_means_and_weigh_them():
    firsts = pd.date_range("2021-01-01", periods=4, freq="MS")
    raster = xr.Dataset(
        {
            "a": (("time", "y", "x"), np.reshape([0.0, 10, 40], (3, 1, 1)) + np.zeros((2, 2))),
            "ends": (("time", "two"), np.column_stack([firsts[:-1], firsts[1:]])),
        },
        {"time": ("time", firsts[:-1], {"bounds": "ends"}), "y": [0.0, 100], "x": [0.0, 100]},
    )
    read = box_reader(times=pd.date_range(firsts[0], firsts[-1], periods=40))
    assert_read(read(raster, ALONG[:2], times=pd.to_datetime(["2021-02-15", "2021-03-30"])), [10, 40])
    spans = np.array([["2021-01-01", "2021-04-01"], ["2021-02-27", "2021-03-04"]], "M8[D]")
    assert_read(read(raster, ALONG[:2], times=spans), [(28 * 10 + 31 * 40) / 90, (2 * 10 + 3 * 40) / 5])


def test_a_region_has_the_mean_of_its_cells_by_their_areas(read):
    values = np.random.default_rng(0).normal(size=(10, 10))
    values[2, 3] = np.nan
    x, y = np.meshgrid(CENTRES, CENTRES)
    cells = shapely.box(x - 5, y - 5, x + 5, y + 5)
    shapes = [
        shapely.box(1, 1, 2, 2) | shapely.box(96, 96, 99, 99),
        shapely.LineString([(5, 10), (37, 24), (95, 95)]).buffer(0.3),
        shapely.Point(40, 40).buffer(35) - shapely.Point(50, 50).buffer(10),
    ]
    areas = [shapely.area(shape.intersection(cells)) * ~np.isnan(values) for shape in shapes]
    expected = [np.nansum(area * values) / area.sum() for area in areas]
    assert_read(read(xr.DataArray(values, {"y": CENTRES, "x": CENTRES}), Regions(shapes)), expected)


def test_cells_in_degrees_weigh_less_towards_the_pole(read_on_globe):
    raster = xr.DataArray([[0.0, 0], [1, 1]], {"lat": [20.0, 60], "lon": [10.0, 30]})
    sines = np.sin(np.radians([40, 80]))
    region = Regions([shapely.box(0, 0, 40, 80)], crs=4326)
    assert_read(read_on_globe(raster, region), 1 - sines[0] / sines[1], atol=1e-4)


@pytest.mark.parametrize("centre", [0, 180])
@pytest.mark.parametrize("west", [0, -180])
def test_a_raster_that_is_cut_by_its_own_convention(read_on_globe, centre, west):
    offsets = np.arange(-9.5, 10)
    longitudes = (centre + offsets - west) % 360 + west
    raster = xr.DataArray(np.tile(offsets, (2, 1)), {"lat": [-5.0, 5], "lon": longitudes}).sortby("lon")
    points = np.column_stack([centre + np.array([-3, 0.2, 4, 90]), np.zeros(4)])
    assert_read(read_on_globe(raster, points), [-3, 0.2, 4, np.nan])
    assert_read(read_on_globe(raster, Regions([shapely.box(centre - 2, -1, centre + 6, 1)], crs=4326)), 2)


def on_earth(crs, x, y, value):
    """A projected raster of a function of the longitude."""
    longitudes = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))[0]
    values = value(np.where(np.isfinite(longitudes), longitudes, np.nan))
    return xr.DataArray(values, {"y": y, "x": x}, attrs={"crs": crs})


@pytest.mark.parametrize("crs", ["EPSG:6933", "EPSG:3857", "ESRI:54008"])
def test_a_region_across_the_cut_of_a_raster(read_on_globe, crs):
    reach = 173 if crs == "EPSG:6933" else 200
    raster = on_earth(
        crs, np.arange(0.5 - reach, reach) * 1e5, np.arange(-40, 0) * 1e5, lambda x: np.cos(np.radians(x))
    )
    region = Regions([shapely.box(170, -20, 190, -10)], crs=4326)
    assert_read(read_on_globe(raster, region), -np.sinc(10 / 180), atol=2e-3)


def test_an_arctic_raster_has_nothing_at_the_south_pole(read_on_globe):
    axis = np.arange(-2e6, 2e6, 1e5)
    caps = Regions([shapely.box(-180, -90, 180, -80), shapely.box(-180, 80, 180, 90)], crs=4326)
    assert_read(read_on_globe(on_earth("EPSG:3413", axis, axis, np.ones_like), caps), [np.nan, 1])


def test_a_variable_finds_the_mapping_and_the_bounds_that_it_left_behind(folder, comm):
    origin = np.array([5e5, 51e5])
    corners = origin[0] + CENTRES - 5
    whole = xr.Dataset(
        {
            "a": (("y", "x"), 1.0 * STORED, {"grid_mapping": "crs", "valid_min": 0.0}),
            "ends": (("x", "two"), corners[:, None] + [0, 10]),
            "crs": ((), 0, UTM.to_cf()),
        },
        {"x": ("x", corners, {"bounds": "ends"}), "y": origin[1] + CENTRES},
    )
    on_root(comm, lambda: whole.to_netcdf(folder / "a.nc"))
    read = box_reader(origin, UTM)
    variable = xr.load_dataset(folder / "a.nc").a
    assert_read(read(variable[:, 2:], origin + ALONG[2:]), STORED[0, 2:])
    # The valid range is that of the stored numbers.
    assert_read(read(variable - 5, origin + ALONG), STORED[0] - 5)
    with pytest.raises(InputError, match="lost its grid mapping"):
        read(whole.a, origin + ALONG)


def test_a_scale_that_the_user_applied_is_not_applied_again(read, folder, comm):
    def write():
        with rasterio.open(folder / "a.tif", "w", count=1, dtype="uint8", nodata=255, **TIFF) as file:
            file.write(STORED.astype("uint8"), 1)
            file.scales = (0.5,)

    on_root(comm, write)
    with rioxarray.open_rasterio(folder / "a.tif", masked=True) as stored:
        assert_read([read(stored, ALONG), read(stored * 0.5, ALONG)], [STORED[0] / 2] * 2)


def test_a_curved_grid_and_a_file_that_is_cut_short_are_refused(read, folder, comm):
    numbered = xr.DataArray(1.0 * STORED, {"y": np.arange(10), "x": np.arange(10)}, name="a")
    with pytest.raises(InputError, match="curved grid"):
        read(numbered.assign_coords(lon=numbered + 5, lat=numbered + 40), ALONG)
    content = bytes(numbered.to_netcdf(format="NETCDF3_64BIT", engine="netcdf4"))
    on_root(comm, lambda: (folder / "a.nc").write_bytes(content[:700]))
    with pytest.raises(InputError, match="cut short"):
        read(folder / "a.nc", ALONG)

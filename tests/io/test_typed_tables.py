"""Coordinate systems, shapes and levels are the same after a file."""

import struct
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
from cases import sample, unit_box
from numpy.testing import assert_allclose

from pdereg import Domain, InputError, Model, load
from pdereg.base.parallel import on_root
from pdereg.io.tables import read_table, write_table

POINTS, Z, _ = sample(60)
WELLS = gpd.GeoDataFrame(
    {"z": Z, "town": ["Zürich", "Genève"] * 30},
    geometry=gpd.points_from_xy(*(2000 * POINTS + [5e5, 5e6]).T),
    crs=32632,
)
LEVELS = {
    "codes": ["1.1", "1.10", "07", "7"],
    "words": ["yes", "no", "maybe", "true"],
    "answers": ["yes", "no"] * 2,
    "singles": np.float32([0.1, 0.2, 0.3, 0.7]),
    "long": 10**17 + np.arange(4),
    "days": pd.date_range("2024-01-01", periods=4),
}


@pytest.fixture(scope="module")
def fit():
    return Model(Domain.around(WELLS, margin=500, h=500)).fit_table(WELLS, "z ~ 1", lam=1e3)


def test_arrow_tables_bring_their_system(fit, folder, comm):
    older = WELLS.to_crs(23032).rename_geometry("geom")
    on_root(comm, lambda: older.to_parquet(folder / "wells.parquet"))
    for table in (
        pa.table(older.to_arrow()),
        pa.table(older.to_arrow(geometry_encoding="geoarrow")),
        pq.read_table(folder / "wells.parquet"),
        read_table(folder / "wells.parquet"),
    ):
        assert_allclose(fit.predict(table), fit.fitted, atol=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".parquet", ".gpkg", ".geojson", ".csv"])
def test_a_copy_keeps_the_system(tmp_path, suffix):
    WELLS.rename_geometry("geom").to_parquet(tmp_path / "first.parquet")
    write_table(read_table(tmp_path / "first.parquet"), tmp_path / f"copy{suffix}")
    reader = {".parquet": gpd.read_parquet, ".csv": read_table}.get(suffix, gpd.read_file)
    copy = reader(tmp_path / f"copy{suffix}")
    assert copy.crs == WELLS.crs
    assert_allclose(copy.get_coordinates(), WELLS.get_coordinates(), atol=1e-6)


@pytest.mark.serial
def test_a_zipped_folder_in_a_code_page(tmp_path):
    WELLS.to_file(tmp_path / "wells.shp", encoding="cp1252")
    with zipfile.ZipFile(tmp_path / "survey.ZIP", "w") as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj"):
            archive.write(tmp_path / f"wells{suffix}", f"survey/data/wells{suffix}")
    table = read_table(tmp_path / "survey.ZIP", encoding="cp1252")
    assert (list(table.town), table.crs) == (list(WELLS.town), WELLS.crs)
    with pytest.raises(InputError, match="encoding='cp1252'"):
        read_table(tmp_path / "survey.ZIP")


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:Non-conformant")
@pytest.mark.parametrize("zone", [None, "UTC", "Australia/Sydney"])
@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".csv"])
def test_times_keep_their_zone_or_their_lack_of_one(tmp_path, suffix, zone):
    times = pd.date_range("2024-01-01 06:30", periods=60, freq="h", tz=zone)
    write_table(WELLS.assign(time=times), tmp_path / f"wells{suffix}")
    found = read_table(tmp_path / f"wells{suffix}").time
    assert [one.isoformat() for one in found] == [one.isoformat() for one in times]


@pytest.mark.serial
def test_curves_become_segments(tmp_path):
    circular_string = struct.pack("<BII10d", 1, 8, 5, 0, 0, 10, 10, 20, 0, 10, -10, 0, 0)
    curve_polygon = struct.pack("<BII", 1, 10, 1) + circular_string
    pyogrio.write_arrow(
        pa.table({"geom": [curve_polygon]}),
        tmp_path / "pond.gpkg",
        geometry_name="geom",
        geometry_type="Unknown",
        crs="EPSG:32632",
    )
    assert read_table(tmp_path / "pond.gpkg").area[0] == pytest.approx(100 * np.pi, rel=2e-3)


@pytest.mark.parametrize("name", LEVELS)
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".gpkg"])
@pytest.mark.parametrize(("term", "lam"), [("C(plot)", 1.0), ("(1|plot)", (1.0, 1e-3))])
def test_a_level_keeps_its_identity(folder, comm, name, suffix, term, lam):
    plots = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "plot": np.tile(LEVELS[name], 15)})
    plots["z"] = Z + np.tile([0, 10, 2, 6], 15)
    path = folder / f"plots{suffix}"
    on_root(
        comm, lambda: pyogrio.write_dataframe(plots, path) if suffix == ".gpkg" else write_table(plots, path)
    )
    model = Model(unit_box(2))
    numbered = plots.assign(plot=pd.factorize(plots["plot"])[0])
    right = model.fit_table(numbered, f"z ~ {term}", ("x", "y"), lam=lam).fitted
    model.fit_table(path, f"z ~ {term}", ("x", "y"), lam=lam).save(folder / "fit")
    assert_allclose(load(folder / "fit").predict(plots), right, atol=1e-7)


def test_text_codes_of_a_typed_file_are_no_slope(folder, comm):
    plots = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "code": ["10", "20", "70"] * 20})
    on_root(comm, lambda: plots.to_parquet(folder / "plots.parquet"))
    fit = Model(unit_box(2)).fit_table(folder / "plots.parquet", "z ~ code", ("x", "y"), lam=1)
    assert list(fit.names) == ["code[T.20]", "code[T.70]"]
    with pytest.raises(InputError, match="'020'"):
        fit.predict(plots.assign(code="020"))


@pytest.mark.serial
def test_layers_of_one_name_in_an_archive_are_both_there(tmp_path):
    with zipfile.ZipFile(tmp_path / "survey.zip", "w") as archive:
        for year, count in (("2020", 3), ("2021", 5)):
            WELLS[:count].to_file(tmp_path / "wells.shp")
            for part in tmp_path.glob("wells.*"):
                archive.write(part, f"{year}/{part.name}")
    assert [len(read_table(f"{tmp_path}/survey.zip:{year}/wells")) for year in (2020, 2021)] == [3, 5]
    with pytest.raises(InputError, match="'2020/wells', '2021/wells'"):
        read_table(tmp_path / "survey.zip")


@pytest.mark.serial
def test_geoparquet_keeps_every_column(tmp_path):
    table = WELLS.assign(
        degrees=WELLS.geometry.to_crs(4326),
        town=WELLS.town.astype("category"),
        id=pd.array([2**62 + 1, None] * 30),
    )
    write_table(table, tmp_path / "wells.parquet")
    copy = gpd.read_parquet(tmp_path / "wells.parquet")
    assert (copy.crs, copy.degrees.crs, copy.id[0], copy.town[1]) == (32632, 4326, 2**62 + 1, "Genève")
    pq.write_table(pa.table(WELLS.to_arrow()), tmp_path / "arrow.parquet")
    assert read_table(tmp_path / "arrow.parquet").crs == 32632


def test_a_fitted_level_is_no_gap_in_a_file(folder, comm):
    plots = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "land": ["NA", "ZA", "-"] * 20})
    fit = Model(unit_box(2)).fit_table(plots, "z ~ land", ("x", "y"), lam=1)
    on_root(comm, lambda: plots[:3].drop(1).to_csv(folder / "new.csv"))
    assert_allclose(fit.predict(folder / "new.csv"), fit.fitted[[0, 2]])

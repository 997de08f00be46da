"""Values that a careless reader loses, and tables that the command copies to its outputs."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdereg import InputError
from pdereg.cli import main
from pdereg.io.tables import read_table

pytestmark = pytest.mark.serial

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "code": [f"{k:03}" for k in range(40)],
        "v": RNG.random(40),
        "depth": RNG.random(40),
        "y": 5.1e6 + 1000 * RNG.random(40),
        "x": 5e5 + 1000 * RNG.random(40),
        "id": pd.array([None, *(2**60 + np.arange(39))], "Int64"),
        "answer": ["yes", "no"] * 20,
        "note": ["none", "3", "n.d.", "5%"] * 10,
    }
)
FIT = ["--formula", "v ~ 1", "--lam", "1e4", "--h", "400", "--json"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(tmp_path, text):
    (tmp_path / "t").write_text(text)
    return read_table(tmp_path / "t")


@pytest.mark.parametrize(
    "levels", [["Na", "K", "Ca"], ["Na", "Na", "Na"], ["Nan", "Nat", "Null"], ["Na", "NO3", "Cl"]]
)
def test_names_that_look_like_gaps(tmp_path, levels):
    table = read(tmp_path, "ion,v\n" + "".join(f"{level},{k}.5\n" for k, level in enumerate([*levels, "NA"])))
    assert table.ion[:3].tolist() == levels
    assert pd.isna(table.ion[3])


@pytest.mark.parametrize(
    "ids", [[2**53 + 1, None], [2**64 - 1, 1], [10**25 + 1, 10**25 + 2], [-(2**62) - 1, None]]
)
def test_long_ids(tmp_path, ids):
    table = read(tmp_path, "id,v\n" + "".join(f"{'' if x is None else x},0.5\n" for x in ids))
    assert [None if pd.isna(x) else int(x) for x in table.id] == ids


@pytest.mark.parametrize(
    "text",
    [
        '"lon" "soil" "v"\n"1" -81.5 "wet clay" NA\n"2" -80 "sand" 2.5\n',
        '"lon" "soil" "v"\n-81.5 "wet clay" NA\n-80 "sand" 2.5\n',
        '"lon"\t"soil"\t"v"\n"a"\t-81.5\t"wet clay"\tNA\n"b"\t-80\t"sand"\t2.5\n',
        "lon\tsoil\tv\n1\t-81.5\twet clay\tNA\n2\t-80\tsand\t2.5\n",
        '"lon","soil","v"\n"7",-81.5,"wet clay",NA\n"9",-80,"sand",2.5\n',
        '"lon";"soil";"v"\n"1";-81,5;"wet clay";NA\n"2";-80;"sand";2,5\n',
    ],
)
def test_the_files_of_write_table_in_r(tmp_path, text):
    expected = pd.DataFrame({"lon": [-81.5, -80], "soil": ["wet clay", "sand"], "v": [np.nan, 2.5]})
    assert_frame_equal(read(tmp_path, text)[list(expected)], expected)


@pytest.mark.parametrize(
    "text", ["x,v\n1,2,5\n2,3,5\n3,4,5\n", "x,t\n1,2024-01-01 24:30\n2,2024-01-02 10:00\n"]
)
def test_what_would_shift_a_value_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path, text)


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_the_columns_of_text_keep_their_order_and_values(output):
    ROWS.to_csv("in.csv", index=False, sep=";", decimal=",")
    assert main(["fit", "in.csv", *FIT, "--fitted", output, "--save", "fit"]) == 0
    assert main(["predict", "fit", "in.csv", "-o", f"new_{output}"]) == 0
    for path, added in ((output, ["fitted", "residual"]), (f"new_{output}", ["predicted"])):
        if output.endswith("csv"):
            found = pd.read_csv(path, dtype={"code": str, "id": "Int64"}, float_precision="round_trip")
        else:
            found = pd.read_parquet(path, dtype_backend="numpy_nullable").astype(dict(ROWS.dtypes))
            assert pyarrow.parquet.read_schema(path).field("depth").type == pa.float64()
        assert list(found) == [*ROWS, *added]
        assert_frame_equal(found[list(ROWS)], ROWS, check_exact=True)


def test_the_types_of_parquet_are_kept():
    ROWS.assign(
        small=np.arange(40, dtype=np.int8),
        when=pd.date_range("2024", periods=40, tz="Asia/Tokyo", unit="ns"),
        kind=pd.Categorical(["a", "b"] * 20),
        lists=[[1, 2]] * 40,
        v=ROWS.v.astype(np.float32),
    ).to_parquet("in.parquet")
    assert main(["fit", "in.parquet", *FIT, "--fitted", "out.parquet"]) == 0
    before, after = map(pyarrow.parquet.read_table, ("in.parquet", "out.parquet"))
    assert after.select(before.column_names).equals(before)


@pytest.mark.parametrize("source", ["in.geojson", "in.gpkg", "in.parquet"])
@pytest.mark.parametrize("output", ["out.geojson", "out.gpkg", "out.parquet", "out.csv"])
def test_shapes_and_their_system_are_kept(source, output):
    points = gpd.points_from_xy(ROWS.x, ROWS.y)
    features = gpd.GeoDataFrame(ROWS[["code", "v"]], geometry=points, crs=32632)
    (features.to_parquet if source.endswith("parquet") else features.to_file)(source)
    assert main(["fit", source, *FIT, "--fitted", output]) == 0
    if output.endswith("csv"):
        shapes = gpd.GeoSeries.from_wkt(pd.read_csv(output).geometry)
    else:
        found = (gpd.read_parquet if output.endswith("parquet") else gpd.read_file)(output)
        assert (found.crs, found.code.tolist()) == (features.crs, ROWS.code.tolist())
        shapes = found.geometry
    assert_allclose(shapes.get_coordinates(), ROWS[["x", "y"]], rtol=1e-15)


def test_the_command_reads_digits_as_dates_and_minds_zones(capsys):
    days = pd.date_range("2023-12-10", periods=40)
    timed = ["--formula", "v ~ 1", "--time", "day", "--knots", "3", "--lam", "1e4:1", "--h", "600", "--json"]
    reports = []
    for form in ("%Y%m%d", "%Y-%m-%d", "%Y-%m-%dT12:00+11:00"):
        ROWS.assign(day=days.strftime(form)).to_csv(f"{len(reports)}.csv", index=False)
        assert main(["fit", f"{len(reports)}.csv", *timed, "--save", f"fit{len(reports)}"]) == 0
        reports.append(json.loads(capsys.readouterr().out))
    assert_allclose([report["edf"] for report in reports], reports[1]["edf"])
    assert main(["predict", "fit1", "0.csv", "-o", "out.csv"]) == 0
    assert not capsys.readouterr().err
    ROWS.assign(day="2024-01-01 12:00").to_csv("naive.csv", index=False)
    assert main(["predict", "fit2", "naive.csv", "-o", "out.csv"]) == 0
    ROWS.assign(day="2024-01-01T01:00Z").to_csv("zoned.csv", index=False)
    assert main(["predict", "fit2", "zoned.csv", "-o", "same.csv"]) == 0
    assert_allclose(pd.read_csv("out.csv").predicted, pd.read_csv("same.csv").predicted)

import csv
import gzip
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from pdereg import InputError
from pdereg.io.staging import replacing
from pdereg.io.tables import read_header, read_table, write_table

pytestmark = pytest.mark.serial

HEADER = "x,rain,soil,day,wet\n"
ROWS = "-1.5,1200,Löss,2024-01-15,true\n2500.25,,clay,2024-02-03,false\n0.125,35,sandy loam,2024-03-28,true\n"
CLEAN = HEADER + ROWS
EXPECTED = pd.DataFrame(
    {
        "x": [-1.5, 2500.25, 0.125],
        "rain": [1200, np.nan, 35],
        "soil": ["Löss", "clay", "sandy loam"],
        "day": np.array(["2024-01-15", "2024-02-03", "2024-03-28"], dtype="M8[us]"),
        "wet": [True, False, True],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",,", ",NA,").replace("sandy loam", '"sandy loam"').replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("2500", "2.500"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("2500.25", '"2,500.25"'),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200").replace("2500", "2'500"),
    "declared": "sep=;\n" + GERMAN,
    "title": "Rain, May 1986\nExported:,2024-06-01\n\n" + CLEAN,
    "padded title": "Rain;;;;\n;;;;\n" + GERMAN,
    "comment header": "# made by numpy\n# " + CLEAN,
    "units": HEADER + "[km],(mm),-,,\n" + ROWS,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "spaces": CLEAN.replace(",", "\u00a0 , ").replace("sandy loam", '"sandy\u00a0loam"'),
    "signs": CLEAN.replace("-1.5", "−1.5").replace("0.125", "+1.25E−1").replace("35", "３５"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#DIV/0!", "-", "None", "NaN")},
    "yes and no": CLEAN.replace("true", "Yes").replace("false", "NO"),
    "repeated header": CLEAN.replace("2500", HEADER + "2500"),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "data.csv", **options)

    return save_and_read


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(read, tmp_path, form):
    assert_frame_equal(read(SAVED_AS[form]), EXPECTED)
    assert_frame_equal(read(SAVED_AS[form], columns=["rain", "x"]), EXPECTED[["rain", "x"]])
    assert read_header(tmp_path / "data.csv") == list(EXPECTED)


@pytest.mark.parametrize("code", ["cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32-be"])
def test_another_encoding_is_named_and_never_guessed(read, code):
    with pytest.raises(InputError, match=r"not UTF-8.*encoding=.*--encoding"):
        read(CLEAN.encode(code))
    assert_frame_equal(read(CLEAN.encode(code), encoding=code), EXPECTED)


def test_a_compressed_table(tmp_path):
    (tmp_path / "data.CSV.GZ").write_bytes(gzip.compress(GERMAN.encode()))
    assert_frame_equal(read_table(tmp_path / "data.CSV.GZ"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("z\n1,5\n2,25\n", {"z": [1.5, 2.25]}),
        ("rain fall\n1\n2\n", {"rain fall": [1, 2]}),
        ("x, km;y, km\n1,5;2,5\n3,5;4,5\n", {"x, km": [1.5, 3.5], "y, km": [2.5, 4.5]}),
        ("Rain, May\n\nx,y\n1,2\n", {"x": [1], "y": [2]}),
        ("site,2019,2020\na,1,2\n", {"site": ["a"], "2019": [1], "2020": [2]}),
        (",x\n0,1.125\n1,2.250\n", {"column 1": [0, 1], "x": [1.125, 2.25]}),
        ('x,note\n1,"a,\n""b"""\n2,5" pipe\n', {"x": [1, 2], "note": ['a,\n"b"', '5" pipe']}),
        (
            "land,dose,sex\nNA,none,F\nZA,high,F\n",
            {"land": ["NA", "ZA"], "dose": ["none", "high"], "sex": ["F"] * 2},
        ),
        (
            "kind,x\ntotal,1\npart,2\npart,3\ntotal,6\n",
            {"kind": ["total", "part", "part", "total"], "x": [1, 2, 3, 6]},
        ),
        ("site,x\na,1\nb,2\nc,3\nMean,2\n", {"site": ["a", "b", "c", "Mean"], "x": [1, 2, 3, 2]}),
        ("site,x\nShell,1\nEsso,2\nTotal,3\n", {"site": ["Shell", "Esso", "Total"], "x": [1, 2, 3]}),
        ("n,x\n1,1\n2,1\n3,1\n6,1\n", {"n": [1, 2, 3, 6], "x": [1] * 4}),
    ],
)
def test_tables_that_resemble_trouble(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("cells", "second"),
    [
        (("25/01/2024", "03/02/2024"), "2024-02-03"),
        (("1/25/2024 9:00 AM", "2/3/2024 12:30 AM"), "2024-02-03 00:30"),
        (("25.01.2024", "3.2.2024 14:05:09"), "2024-02-03 14:05:09"),
        (("2024/01/05", "2024/2/3"), "2024-02-03"),
        (('"January 5th, 2024"', "3 Feb 2024"), "2024-02-03"),
        (("25-Jan-86", "03-Feb-86"), "1986-02-03"),
        (("2024-01-05T10:00:00Z", "2024-02-03T10:00:00.5+02:00"), "2024-02-03 08:00:00.5Z"),
    ],
)
def test_dates(read, cells, second):
    assert read(f"x,day\n1,{cells[0]}\n2,{cells[1]}\n").day[1] == pd.Timestamp(second)


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("x\tz\n1\t7\n2\t1,234\n", "line 3.*'1,234'.*--decimal", {"decimal": ","}, 1.234),
        ('x,z\n1,7\n2,"1,234"\n', "line 3.*'1,234'.*--decimal", {"decimal": "."}, 1234),
        ("x;z\n1;7\n2;1.234\n", "line 3.*'1.234'.*--decimal", {"decimal": ","}, 1234),
        ("x;z\n1,5;7.125\n2;1.234\n", "line 2.*'7.125'.*--decimal", {"decimal": "."}, 1.234),
        (
            "x,z\n\n1,01/02/2024\n",
            "line 3.*'01/02/2024'.*--date-order",
            {"date_order": "dmy"},
            pd.Timestamp("2024-02-01"),
        ),
        ("x,z\n1,a\n2,Łódź\n".encode("cp1250"), "line 3.*--encoding", {"encoding": "cp1250"}, "Łódź"),
        ("x,y;z\na,a;b\n", "line 1.*--delimiter", {"delimiter": ";"}, "b"),
        ("x,z\n1,1\n2,2\n3,3+\n", r"line 4.*'3\+'", {"text": ["Z"]}, "3+"),
    ],
)
def test_ambiguity_is_refused_until_an_option_settles_it(read, content, message, option, value):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, columns=["z"], **option).z.iloc[-1] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,z\n1,2\n\n2,about 3\n3,4\n", "line 4 has 'about 3' in column 'z'"),
        ("x,z\n1,<LOD\n2,<LOD\n3,<LOD\n4,0.5\n5,0.7\n", "line 2 has '<LOD'"),
        ("x,z\n1,5%\n2,7%\n", "line 2 has '5%'"),
        ("x,z\nkm,mm\n1,2\n", "line 2 has 'km'"),
        ("x;z\n1;2,5\n2;3,5\n3;4.5\n", "line 4 has '4.5'.*one decimal mark"),
        ("x,z\n1,2024-01-31\n2,2024-02-31\n", "line 3 has '2024-02-31'"),
        ("x,z\n1,25/01/2024\n2,01/26/2024\n3,27/01/2024\n", "line 3 has '01/26/2024'"),
        ("x,z\n1,2\n3,4,5\n6,7\n", "line 3, '3,4,5', has 3 cells"),
        ("x,z\n1,2\n3\n6,7\n", "line 3, '3', has 1 cell"),
        ("x,z\n1,5,2,5\n3,5,4,5\n", "line 2, '1,5,2,5', has 4 cells"),
        ('x,z,note\n1,2,"a\n3,4,b\n', "line 2 opens a quote"),
        ('x,z,note\n1,2,"a\n3,4,"b"\n', "line 2 opens a quote"),
        ("x,z,z\n1,2,3\n", "'z' more than once, as columns 2, 3"),
        ("x,rain\n1,2\n", "no column 'z'.*'x', 'rain'"),
        ("1,2\n3,4\n", "no header"),
        ("x,z\n", "no rows"),
        ("\n", "empty"),
        (b"SQLite format 3\0\x10\0", "not text.*suffix of its format"),
        (b"x,z\n1,a\x00b\n2,c\n3,d\n", "line 2 holds a NUL"),
        ("x,z\n1,Löss\n2,Béton\n3,Gr".encode() + b"\xfcn\n", "line 4.*not UTF-8"),
    ],
)
def test_refusals_are_one_line_that_says_where(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}") as caught:
        read(content, columns=["x", "z"])
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("content", "message"), [("a,1\nb,2\n", "no header"), ("x,z\n1,5,2,5\n", "4 cells")])
def test_a_broken_table_is_not_read_as_one_column(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_only_the_wanted_columns_matter(read):
    content = "Note,note, HÖHE ,Rain Fall,t,T,day\nZürich,1,2,3,4,5,01/02/2024\nb,oops,6,7,8,9,soon\n"
    frame = read(content, columns=["rainfall", "höhe", "T"])
    assert frame.to_dict("list") == {"rainfall": [3, 7], "höhe": [2, 6], "T": [5, 9]}


def test_trouble_far_down_a_long_file_is_found(read):
    rows = "".join(f"{k},{k}.5\n" for k in range(100_000))
    assert_array_equal(read("x,z\n" + rows).z, np.arange(100_000) + 0.5)
    with pytest.raises(InputError, match="line 100002 has 'dry'"):
        read("x,z\n" + rows + "1,dry\n")


def test_repeated_values_keep_their_rows_and_lines(read):
    assert_frame_equal(read(HEADER + ROWS * 5), pd.concat([EXPECTED] * 5, ignore_index=True))
    with pytest.raises(InputError, match="line 12 has 'dry'"):
        read("x,z\n" + "1,0\n" * 10 + "1,dry\n1,wet\n1,dry\n")


def test_parquet(tmp_path):
    stored = EXPECTED.assign(rain=[Decimal(1200), None, Decimal(35)])
    stored.assign(day=stored.day.dt.date).rename(columns=str.upper).set_index("SOIL").to_parquet(
        tmp_path / "t.parquet"
    )
    assert_frame_equal(read_table(tmp_path / "t.parquet", columns=list(EXPECTED)), EXPECTED)


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.parquet"])
def test_what_is_written_is_read_back_exactly(tmp_path, name):
    frame = EXPECTED.assign(
        x=[-np.pi, 1e-300, 0.1 + 0.2],
        id=[2**62 + 1, -1, 0],
        note=['=1+1,"a"', None, "'@b\tc"],
        wet=pd.array([True, None, False]),
    )
    write_table(frame, tmp_path / name)
    assert_frame_equal(read_table(tmp_path / name), frame, check_exact=True)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=a": pd.Categorical(["+b", "-c"]), "mixed": [-2.5, "@d"], "z": [-1.5, -2]})
    write_table(frame, tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=a", "mixed", "z"], ["'+b", "-2.5", "-1.5"], ["'-c", "'@d", "-2"]]


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match=r"must end in \.csv"):
        write_table(EXPECTED, tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="folder that exists"):
        write_table(EXPECTED, tmp_path / "absent" / "t.csv")


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "fit"
    path.write_text("earlier")
    with pytest.raises(InputError, match="disk full"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_replacing_keeps_permissions_and_links(tmp_path):
    path, link, plain = tmp_path / "fit", tmp_path / "link", tmp_path / "plain"
    plain.touch()
    with replacing(path) as temporary:
        temporary.write_text("first")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with replacing(link) as temporary:
        temporary.write_text("second")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("second", 0o640, True)

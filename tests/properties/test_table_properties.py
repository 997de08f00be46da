"""A table comes back exactly as it was written, and any bytes give a table or an `InputError`."""

import datetime
import io
from contextlib import suppress

import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pdereg import InputError
from pdereg.cli.sources import open_rows, rows_beside
from pdereg.io.tables import read_table, write_table

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::pdereg.FitWarning")]

# Text that no convention reads as a gap, a total or a number, and whose blanks are already single.
WORDS = st.from_regex(r"""[=+@']?[a-zé中]{1,3}(x|[,;"|]x| x|\nx)q""", fullmatch=True)
VALUES = {
    "float64": st.floats(allow_infinity=False).filter(lambda x: x != x or x % 1 != 0),
    "int64": st.integers(-(2**63), 2**63 - 1),
    "Int64": st.none() | st.integers(2**53 + 1, 2**63 - 1),
    "bool": st.booleans(),
    "datetime64[us]": st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2250, 1, 1)),
    "str": WORDS,
}
CELLS = st.sampled_from(
    [
        *(
            "1",
            "-2.5",
            "1,5",
            "1.234",
            "1 234,5",
            "1e400",
            "9" * 25,
            "+7",
            "007",
            "−3",
            "５",
            "inf",
            "0x1F",
            "1d3",
        ),
        *(
            "",
            "NA",
            "Na",
            "-",
            "none",
            "#DIV/0!",
            "Total",
            "mean",
            "yes",
            "F",
            "[m]",
            "5%",
            "# note",
            "x",
            "z",
        ),
        *(
            "2024-01-31",
            "01/02/2024",
            "31 Jan 24 12:00 PM",
            "2024-01-31T24:00Z",
            "0000-00-00",
            "1.2.3 9:61+99",
        ),
        *('"', '""', '"a""b"', '"a\nb"', "'=1", "é", "\u00a0", "sep=;", "POINT (1 2)", "{", "<kml"),
    ]
) | st.text(max_size=6)


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@st.composite
def frames(draw):
    count = draw(st.integers(2, 6))
    columns = {"row": pd.Series(range(count), dtype=float) + 0.5}
    for number, kind in enumerate(draw(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=4))):
        values = pd.Series(draw(st.lists(VALUES[kind], min_size=count, max_size=count)), dtype=kind)
        if (kind == "Int64" and values.hasnans == values.notna().any()) or kind != "Int64":
            columns[f"{draw(WORDS)}{number}".replace("\n", " ")] = values
    return pd.DataFrame(columns)


@given(frames(), st.sampled_from(["t.csv", "t.tsv", "t.parquet"]))
def test_a_round_trip_is_exact(place, frame, name):
    write_table(frame, place / name)
    assert_frame_equal(read_table(place / name), frame, check_exact=True)


def read_and_copy(path, options):
    with suppress(InputError):
        table = read_table(path, **options)
        source = open_rows(str(path))
        used = source.read(list(table)[:1])
        write_table(copy := rows_beside(source, used, {}, None, []), path.with_name("copy.csv"))
        assert len(copy) == len(used)


@given(
    st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=8),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252", "cp932"]),
    st.fixed_dictionaries(
        {},
        optional={
            "columns": st.just(["x", "z"]),
            "text": st.just(["x"]),
            "decimal": st.sampled_from(".,"),
            "date_order": st.sampled_from(["dmy", "mdy"]),
        },
    ),
    st.booleans(),
)
def test_any_text_gives_a_table_or_an_input_error(place, rows, delimiter, encoding, options, is_regular):
    rows = [["x", "z"], *((row * 2)[:2] for row in rows)] if is_regular else rows
    (place / "t").write_bytes("\n".join(map(delimiter.join, rows)).encode(encoding, "replace"))
    read_and_copy(place / "t", options)


@pytest.fixture(scope="module")
def samples(place):
    frame = pd.DataFrame({"x": [1.5, 2, None], "z": ["a", "b", "1"], "day": pd.date_range("2024", periods=3)})
    frame.to_excel(workbook := io.BytesIO(), index=False)
    for name in ("s.csv", "s.parquet", "s.geojson"):
        write_table(frame.assign(geometry=shapely.points([[1, 2]] * 3)), place / name)
    saved = {name: (place / name).read_bytes() for name in ("s.csv", "s.parquet", "s.geojson")}
    return [*saved.items(), ("s.xlsx", workbook.getvalue())]


@given(
    st.integers(0, 3),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), max_size=4),
)
def test_a_damaged_file_gives_a_table_or_an_input_error(place, samples, which, edits):
    name, raw = samples[which]
    for position, length, inserted in edits:
        start = int(position * len(raw))
        raw = raw[:start] + inserted + raw[start + (len(inserted) if length > 1 else length) :]
    (place / name).write_bytes(raw)
    read_and_copy(place / name, {})

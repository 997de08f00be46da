"""No row is dropped, merged or paired with the wrong one in silence."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from cases import sample, unit_box
from numpy.testing import assert_allclose

from pdereg import FitWarning, InputError, Model, Regions, Splines, load
from pdereg.physics.clock import Clock

POINTS, Z, X = sample(120)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "a": X[:, 0], "g": np.arange(120) % 6})
SORTED = TABLE.sort_values("x")
HOURS = np.linspace(0, 24, 120)
SYDNEY = pd.Timestamp("2021-01-10", tz="Australia/Sydney") + pd.to_timedelta(HOURS, "h").round("s")
CENTRE = [[0.5, 0.5]]


@pytest.fixture(scope="module")
def model():
    return Model(unit_box(3))


@pytest.fixture(scope="module")
def timed():
    return Model(unit_box(2), time=Splines(8))


def fit_table(model, table, formula, **options):
    return model.fit_table(table, formula, ("x", "y"), lam=0.1, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, other: model.fit(TABLE[["x", "y"]], other.z, lam=0.1).fitted,
        lambda model, other: model.fit(POINTS, TABLE.z, other[["a"]], lam=0.1).fitted,
        lambda model, other: model.fit(POINTS, TABLE.z, {"a": other.a}, lam=0.1).fitted,
        lambda model, other: model.fit(POINTS, TABLE.z, weights=other.x, lam=0.1).fitted,
        lambda model, other: model.fit(POINTS, TABLE.z, groups=other.g, lam="cv").fitted,
        lambda model, other: fit_table(model, TABLE, "z ~ 1", offset=other.a).fitted,
        lambda model, other: fit_table(model, TABLE, "z ~ a").predict(TABLE[["x", "y"]], other),
        lambda model, other: fit_table(model, TABLE, "z ~ 1", offset="a").predict(TABLE, offset=other.a),
    ],
)
def test_pandas_objects_are_paired_by_label(model, call):
    assert_allclose(call(model, SORTED), call(model, TABLE), atol=1e-9)


def test_labels_that_match_in_part_are_refused(model):
    with pytest.raises(InputError, match="do not match one to one"):
        model.fit(SORTED[["x", "y"]][:100], SORTED.z[20:], lam=0.1)


@pytest.mark.parametrize("formula", ["z ~ 1", "exp(z) ~ log(a)"])
@pytest.mark.parametrize("place", [np.sum, np.mean])
def test_a_row_of_totals_is_refused(place, formula):
    totals = {"x": place(TABLE.x).round(4), "y": place(TABLE.y).round(4), "z": TABLE.z.sum().round(2)}
    table = pd.concat([TABLE, pd.DataFrame([totals])], ignore_index=True)
    with pytest.raises(InputError, match=r"totals of all the other rows stand in 1 row \(120\)"):
        fit_table(Model(unit_box(3)), table, formula)


def test_a_region_of_totals_is_refused(model):
    corners = np.mgrid[0:3, 0:3].reshape(2, -1) / 3
    boxes = [*shapely.box(*corners, *(corners + 1 / 3)), shapely.box(0, 0, 1, 1)]
    with pytest.raises(InputError, match=r"totals of all the other rows stand in 1 row \(9\)"):
        model.fit(Regions(boxes), np.r_[1:10, 45], lam=0.1)


def test_dry_days_are_no_copies(model):
    points = np.tile(POINTS[:30], (6, 1))
    rain = np.random.default_rng(0).exponential(size=180) * (np.arange(180) < 60)
    fit = model.fit(points, rain)
    assert fit.n == 180
    assert_allclose(fit.fitted, model.fit(points, rain, lam=fit.lam).fitted, atol=1e-8)
    assert fit.fitted.mean() == pytest.approx(rain.mean())


def test_a_table_entered_twice_gives_the_map_of_one(model, folder):
    once = model.fit(POINTS, Z, X)
    model.fit(np.tile(POINTS, (2, 1)), np.tile(Z, 2), np.tile(X, (2, 1))).save(folder / "fit")
    twice = load(folder / "fit")
    assert (twice.n, twice.sigma2) == (240, pytest.approx(once.sigma2, rel=1e-4))
    assert_allclose(twice.fitted, np.tile(once.fitted, 2), atol=1e-4)


def test_an_unrelated_index_goes_by_position(model):
    right = fit_table(model, TABLE, "z ~ 1", offset="a").fitted[SORTED.index]
    for offset in (SORTED.a, SORTED.a.to_numpy(), SORTED.a.set_axis(range(500, 620))):
        assert_allclose(fit_table(model, SORTED, "z ~ 1", offset=offset).fitted, right, atol=1e-9)


@pytest.mark.parametrize("name", [1, "1", 0, "Intercept"])
@pytest.mark.parametrize("formula", ["z ~ .", "z ~ g + `{}`", "z ~ 0 + g + `{}`"])
def test_a_column_with_the_name_of_the_intercept(model, folder, name, formula):
    right = fit_table(model, TABLE, "z ~ a + g")
    table = TABLE.rename(columns={"a": name})
    fit = fit_table(model, table, formula.format(name))
    assert sorted(fit.names) == sorted([str(name), "g"])
    assert_allclose(fit.fitted, right.fitted)
    fit.save(folder / "fit")
    assert_allclose(load(folder / "fit").predict(table), right.fitted)


@pytest.mark.parametrize(
    "term", ["C(id)", "factor(id)", "interaction(id, g % 2)", "I(id == 100000000000000001)"]
)
@pytest.mark.parametrize("kind", ["int64", "uint64", "Int64", object])
def test_long_ids_stay_apart(model, folder, term, kind):
    short = term.replace("100000000000000001", "1")
    right = fit_table(model, TABLE.assign(id=TABLE.g), f"z ~ {short}")
    table = TABLE.assign(id=(10**17 + TABLE.g).astype(kind))
    fit_table(model, table, f"z ~ {term}").save(folder / "fit")
    assert_allclose(load(folder / "fit").predict(table), right.fitted)


def test_ids_that_came_as_floats_are_warned_of(model):
    with pytest.warns(FitWarning, match="'id' holds floats above 9.01e"):
        fit_table(model, TABLE.assign(id=1e17 + 64.0 * TABLE.g), "z ~ C(id)")


def test_missing_groups_are_warned_of(model):
    fit = fit_table(model, TABLE, "z ~ a")
    with pytest.warns(FitWarning, match="groups is missing in rows 0, 6"):
        fit.cross_validate(2, groups=TABLE.g.where(TABLE.g > 0))


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.Series(pd.to_timedelta(days, "D")),
        lambda days: days.astype("timedelta64[D]").astype("timedelta64[ms]"),
        lambda days: [datetime.timedelta(days=int(day)) for day in days],
        lambda days: [f"{day} days 00:00:00" for day in days],
        lambda days: pd.period_range("2021-01-01", periods=30, freq="D")[days],
        lambda days: pl.Series(days.astype("timedelta64[D]").astype("timedelta64[ms]")),
    ],
)
def test_durations_and_periods_are_times(timed, folder, convert):
    days = np.arange(120) % 30
    right = timed.fit(POINTS, Z, times=days, lam=(1, 1))
    timed.fit(POINTS, Z, times=convert(days), lam=(1, 1)).save(folder / "fit")
    assert_allclose(load(folder / "fit").field(POINTS, convert(days)), right.fitted, atol=1e-6)


def test_durations_do_not_pass_for_numbers_of_an_unknown_unit(timed):
    with pytest.raises(InputError, match="must be numbers"):
        timed.fit(POINTS, Z, times=HOURS, lam=(1, 1)).field(CENTRE, pd.Timedelta(hours=3))


@pytest.mark.parametrize(
    "times", [SYDNEY, [x.isoformat() for x in SYDNEY], pl.from_pandas(pd.Series(SYDNEY))]
)
def test_a_written_time_without_a_zone_is_in_the_zone_of_the_data(timed, folder, times):
    timed.fit(POINTS, -np.cos(HOURS * np.pi / 12), times=times, lam=(0.01, 1e-6)).save(folder / "fit")
    fit = load(folder / "fit")
    for noon in ("2021-01-10 12:00", datetime.datetime(2021, 1, 10, 12), "2021-01-10T01:00Z"):
        assert fit.field(CENTRE, noon)[0] == pytest.approx(1, abs=0.05)
    assert_allclose(fit.field(POINTS, SYDNEY.tz_localize(None)), fit.fitted, atol=1e-9)
    with pytest.raises(InputError, match="no time zone"):
        fit.field(POINTS, SYDNEY.tz_convert(None).to_numpy())
    assert fit.effect("field").to_frame().time[0] == SYDNEY[0]


def test_a_zone_after_a_fit_without_one_is_refused(timed):
    fit = timed.fit(POINTS, Z, times=SYDNEY.tz_localize(None), lam=(1, 1))
    with pytest.raises(InputError, match="has a time zone, but the times of the data had none"):
        fit.field(CENTRE, "2021-01-10T20:00+11:00")


def test_unclear_local_times_are_refused():
    clock = Clock(dated=True, zone="Europe/Rome")
    assert clock.show(float(clock.read("2024-07-01 12:30", "time"))) == "2024-07-01T12:30"
    with pytest.raises(InputError, match="skip or show twice"):
        clock.read("2024-10-27 02:30", "time")
    with pytest.raises(InputError, match="others have none"):
        clock.read(["2024-01-01T00:00Z", "2024-01-02"], "times")


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m", "%Y%m%d%H"])
def test_dates_in_digits_are_dates(timed, form):
    dates = pd.date_range("2023-10-01", periods=120, freq="5D")
    written = dates.strftime(form)
    right = timed.fit(POINTS, Z, times=pd.to_datetime(written, format=form), lam=(1, 1))
    assert_allclose(timed.fit(POINTS, Z, times=written.astype(int), lam=(1, 1)).fitted, right.fitted)


def test_dates_in_digits_are_dates_after_a_fit_with_dates(timed):
    dates = pd.date_range("2023-10-01", periods=120)
    fit = timed.fit(POINTS, Z, times=dates, lam=(1, 1))
    assert_allclose(fit.field(POINTS, dates.strftime("%Y%m%d").astype(int)), fit.fitted)

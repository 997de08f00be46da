"""Fits from tables against the same fits from arrays."""

import formulaic
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import hills
from numpy.testing import assert_allclose

import pdereg
from pdereg import FitWarning, InputError

XY = ("x", "y")


@pytest.fixture
def table():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.random((90, 4)) + np.array([0, 0, 1, 1]), columns=["x", "y", "a", "w"])
    table["soil"], table["zone"] = rng.choice(["sand", "clay", "peat"], 90), rng.choice([2, 10], 90)
    table["z"] = hills(points(table)) + 2 * table.a + (table.soil == "peat") + 0.1 * rng.normal(size=90)
    table["births"] = rng.integers(20, 60, 90)
    table["deaths"] = rng.binomial(table.births, 0.3)
    return table.set_index(rng.permutation(90) // 2)


def points(table):
    return table[["x", "y"]].to_numpy()


@pytest.mark.parametrize(
    "terms",
    [
        "a + C(soil)",
        "a * soil + C(zone)",
        "scale(a) + center(w) + standardize(births)",
        "poly(a, 3) + poly(w, 2)",
        "bs(a, df=5):C(zone) + cr(w, df=3, constraints='center')",
        "bs(a, df=5, include_intercept=True)",
        "scale(log(a)) + I(a * w) + {w ** 2} + np.sqrt(births)",
        "C(soil, Treatment('peat')) + C(zone, contr.sum)",
        "C(soil, levels=['sand', 'peat', 'clay']) + I(a > 1.5)",
    ],
)
def test_the_design_is_formulaics_and_is_remembered(model, table, terms):
    design = formulaic.model_matrix(terms, table.reset_index(drop=True)).drop(columns="Intercept")
    expected = model.fit(points(table), table.z, design, lam=0.01)
    fit = model.fit_table(table, f"z ~ {terms}", XY, lam=0.01)
    assert fit.names == list(design.columns)
    assert all(name in fit.summary() for name in fit.names)
    assert_allclose(fit.beta, expected.beta, rtol=1e-7)
    assert_allclose(fit.predict(table.drop(columns="z").iloc[[7, 3], ::-1]), expected.fitted[[7, 3]])


def test_a_table_alone_serves_every_method(model, table):
    fit, where = model.fit_table(table, "z ~ a", XY, lam=0.01, weights="w"), points(table)
    expected = model.fit(where, table.z, table.a, lam=0.01, weights=table.w)
    assert_allclose(fit.predict(where, table), expected.fitted)
    assert_allclose(fit.predict({"x": where[0, 0], "y": where[0, 1], "a": table.a.iloc[0]}), fit.fitted[:1])
    assert_allclose(fit.field(table[["y", "x"]]), expected.field(where))
    assert_allclose(fit.interval(table), expected.interval(where, table.a))
    new = expected.interval(where, table.a, kind="prediction", weights=table.w)
    assert_allclose(fit.interval(table, kind="prediction"), new)
    plain = expected.interval(where, table.a, kind="prediction")
    assert_allclose(fit.interval(table.drop(columns="w"), kind="prediction"), plain)


def test_the_intercept_is_absorbed_only_where_constants_are_free(model, table):
    usual, without = (model.fit_table(table, f"z ~ {one} + C(soil)", XY, lam=0.01) for one in (1, 0))
    assert usual.names == without.names == ["C(soil)[T.peat]", "C(soil)[T.sand]"]
    assert_allclose(without.predict(table), usual.fitted)
    for pde in (pdereg.PDE(boundary=pdereg.Dirichlet(0.0)), pdereg.PDE(reaction=1.0)):
        held = pdereg.Model(model.domain, pde)
        usual, without = (held.fit_table(table, f"z ~ {one} + C(soil)", XY, lam=0.01) for one in (1, 0))
        assert usual.names == ["Intercept", "C(soil)[T.peat]", "C(soil)[T.sand]"]
        assert without.names == ["C(soil)[clay]", "C(soil)[peat]", "C(soil)[sand]"]
        assert_allclose(without.beta, usual.beta[0] + np.r_[0, usual.beta[1:]])
        assert held.fit_table(table, "z ~ 0 + a + w", XY, lam=0.01).names == ["a", "w"]


def test_rows_that_are_left_out_teach_the_transforms_nothing(model, table):
    formula = "z ~ scale(a) + poly(log(births), 2) + C(soil) + C(zone)"
    table = table.reset_index(drop=True).astype({"zone": float})
    expected = model.fit_table(table[6:], formula, XY, lam=0.01, weights="w")
    table.loc[:5, ["a", "soil"]] = 50.0, "rock"
    for row, (name, value) in enumerate(
        {"z": np.nan, "soil": None, "zone": np.nan, "births": -1, "w": 0}.items()
    ):
        table.loc[row, name] = value
    table.loc[5, "x"] = 7.0
    with pytest.warns(FitWarning) as caught:
        fit = model.fit_table(table, formula, XY, lam=0.01, weights="w", outside="drop")
    assert ["outside" in str(caught[0].message), "4 rows (0, 1, 2, 3)" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert fit.names == expected.names
    assert_allclose(fit.beta, expected.beta)
    assert_allclose(fit.fitted, np.r_[np.full(6, np.nan), expected.fitted])
    table.loc[7, "soil"] = None
    with pytest.warns(FitWarning, match=r"1 row \(1\)"):
        assert_allclose(fit.predict(table[6:9]), expected.fitted[:3] * [1, np.nan, 1])


def test_an_empty_cell_of_weights_or_trials_leaves_its_row_out(model, table):
    binomial, table = pdereg.Model(model.domain, family="binomial"), table.reset_index(drop=True)
    options = {"lam": 1, "trials": "births", "weights": "w"}
    expected = binomial.fit_table(table[2:], "deaths ~ scale(a)", XY, **options)
    table = table.assign(births=table.births.where(table.index != 0), w=table.w.where(table.index != 1))
    with pytest.warns(FitWarning, match=r"2 rows \(0, 1\)"):
        assert_allclose(binomial.fit_table(table, "deaths ~ scale(a)", XY, **options).beta, expected.beta)


def test_likely_typing_errors_are_pointed_out(model, table):
    table["soil"] = ["Sand ", *table.soil[1:]]
    with pytest.warns(FitWarning, match=r"separate levels \['Sand ', 'sand'\]"):
        assert len(model.fit_table(table, "z ~ soil", XY, lam=1).names) == 3
    with pytest.raises(InputError, match="The column 'a' is empty"):
        model.fit_table(table.assign(a=np.nan), "z ~ w + a", XY, lam=1)


def test_offsets_trials_and_times_go_by_name(model, table):
    where = points(table)
    poisson = pdereg.Model(model.domain, family="poisson")
    fit = poisson.fit_table(table, "deaths ~ 1", XY, lam=1, offset="log(births)")
    assert_allclose(
        fit.predict(table), poisson.fit(where, table.deaths, lam=1, offset=np.log(table.births)).fitted
    )
    assert_allclose(fit.predict(table[["x", "y"]], offset=0) * table.births, fit.fitted)
    assert_allclose(fit.predict(table, offset="log(2 * births)"), 2 * fit.fitted)
    with pytest.raises(InputError, match="no column 'births', which the offset"):
        fit.predict(table[["x", "y"]])

    binomial = pdereg.Model(model.domain, family="binomial")
    fit = binomial.fit_table(table, "deaths ~ a", XY, lam=1, trials="births")
    expected = binomial.fit(where, table.deaths, table.a, lam=1, trials=table.births)
    assert_allclose(fit.predict(table), expected.fitted * table.births)

    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(90), "D")
    table["end"] = table.day + pd.Timedelta(days=2)
    timed = pdereg.Model(model.domain, time=pdereg.Splines(3))
    for times in ("day", ["day", "end"]):
        fit = timed.fit_table(table, "z ~ a", XY, lam=(1, 1), times=times)
        expected = timed.fit(where, table.z, table.a, lam=(1, 1), times=table[times])
        assert_allclose(fit.predict(table), expected.fitted)
        assert_allclose(fit.field(table, "2024-02-01"), expected.field(where, "2024-02-01"))


@pytest.mark.filterwarnings("ignore:The fit is dominated")
def test_odd_names_the_dot_and_a_transformed_response(model, table):
    odd = table[["x", "y", "z", "a", "w"]].rename(columns={"a": "height (m)", "w": "log"})
    expected = model.fit(points(table), np.exp(table.z), table[["a", "w"]], lam=0.01)
    for terms in (".", "I(`height (m)`) + exp(log(log))", "`height (m)` + poly(log, 1, raw=True)"):
        assert_allclose(model.fit_table(odd, f"exp(z) ~ {terms}", XY, lam=0.01).beta, expected.beta)


def test_geometries_give_points_or_regions(model, table):
    expected = model.fit_table(table, "z ~ a", XY, lam=0.01)
    sites = table[["z", "a"]].assign(geometry=shapely.points(points(table)))
    fit = model.fit_table(sites, "z ~ a", lam=0.01)
    assert_allclose(fit.predict(sites), expected.fitted)
    assert_allclose(expected.predict(sites), expected.fitted)

    boxes = shapely.box(*(0.8 * points(table)[:20]).T, *(0.8 * points(table)[:20] + 0.2).T)
    areas = gpd.GeoDataFrame(table[:20].assign(shape=boxes), geometry="shape", crs=4326)
    fit = model.fit_table(areas, "z ~ a", lam=0.01, regions="integral")
    expected = model.fit(pdereg.Regions(boxes, "integral"), areas.z, areas.a, lam=0.01)
    assert_allclose(fit.predict(areas), expected.fitted)


def test_degrees_at_the_equator_and_large_numbers_are_a_plane(model, table):
    named = table.rename(columns={"x": "Longitude", "y": "lat"})
    fit = model.fit_table(named, "z ~ 1", ("Longitude", "lat"), lam=1)
    assert_allclose(fit.predict(named), model.fit_table(table, "z ~ 1", XY, lam=1).fitted)
    named[["Longitude", "lat"]] *= 1000
    wide = pdereg.Model(pdereg.Domain.box([0, 0], [1000, 1000], 3))
    assert wide.fit_table(named, "z ~ 1", ("Longitude", "lat"), lam=1e6).n == 90


def test_only_the_table_of_rank_0_counts(model, table, comm):
    expected = model.fit_table(table, "z ~ scale(a) + soil", XY, lam=0.01, weights="w")
    mine = table if comm.rank == 0 else None
    fit = model.fit_table(mine, "z ~ scale(a) + soil", XY, lam=0.01, weights="w")
    assert_allclose(fit.predict(mine), expected.fitted)


@pytest.mark.parametrize("lopsided", [False, True])
def test_distributed_tables_share_levels_and_transforms(model, table, comm, lopsided):
    table, formula = table.sort_values("soil"), "z ~ scale(a) + poly(w, 2) + C(soil)"
    rows = np.array_split(np.arange(90), comm.size)[comm.rank]
    if lopsided:
        rows = np.arange(90 * (comm.rank == comm.size - 1))
    mine = table.iloc[rows] if len(rows) else None
    expected = model.fit_table(table, formula, XY, lam=0.01, weights="w")
    fit = model.fit_table(mine, formula, XY, lam=0.01, weights="w", distributed=True)
    assert fit.names == expected.names
    assert_allclose(fit.beta, expected.beta)
    assert_allclose(fit.predict(mine, distributed=True), expected.fitted[rows])
    with pytest.raises(InputError, match=r"bs\(\) .* distributed=True"):
        model.fit_table(mine, "z ~ bs(a, df=4)", XY, distributed=True)


def test_the_users_own_functions_work_row_by_row(model, table):
    fit = model.fit_table(
        table, "z ~ twice(a) + soil.str.upper()", XY, lam=1, context={"twice": lambda a: 2 * a}
    )
    assert_allclose(fit.beta * [2, 1, 1], model.fit_table(table, "z ~ a + soil", XY, lam=1).beta)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ Soil", {}, "no column 'Soil'.* Is it 'soil'"),
        ("z ~ a", {"coords": ("x", "north")}, "no column 'north'"),
        ("z ~ a", {"coords": None}, "name its coordinates"),
        ("z ~ a", {"coords": "x"}, "no shapely geometry"),
        ("z ~ a", {"weights": "soil"}, "'soil', the weights, must be a number"),
        ("z ~ a", {"times": "day"}, "no column 'day'"),
        ("z ~ a", {"intercept": True}, "takes the place of intercept"),
        ("a + w", {}, "one response"),
        ("z + a ~ w", {}, "one response"),
        ("z ~ a | w", {}, "one response"),
        ("z ~ (a", {}, "cannot be read"),
        ("soil ~ a", {}, "must be a number"),
        ("z ~ log(offset(a))", {}, "a term of its own"),
        ("z ~ log(soil)", {}, r"'log\(soil\)' cannot be evaluated"),
        ("z ~ I(a^w)", {}, "Write a power as"),
        ("z ~ poly(zone, 2)", {}, "distinct values"),
        ("z ~ C(a > 0)", {}, "only the level True"),
        ("z ~ C(soil, Treatment('rock'))", {}, "rock"),
        ("z ~ I(a - a.mean())", {}, "depends on the other rows"),
        ("z ~ log(-a)", {}, "No row"),
    ],
)
def test_bad_fits_are_named(model, table, formula, options, message):
    with pytest.raises(InputError, match=message):
        model.fit_table(table, formula, **{"coords": XY, "lam": 1} | options)


def test_bad_predictions_are_named(model, table):
    fit = model.fit_table(table, "z ~ bs(a, df=3) + w + C(soil)", XY, lam=1)
    for bad, message in [
        (table.assign(soil="rock"), "level 'rock', but knows only 'clay', 'peat', 'sand'"),
        (table.drop(columns="a"), "no column 'a'"),
        (table.assign(w="heavy"), "'w' was fitted as numbers, but holds 'heavy'"),
        (table.assign(a=9.0), r"'bs\(a, df=3\)' cannot be evaluated"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.predict(bad)
    with pytest.raises(InputError, match="must be a DataFrame"):
        fit.predict(points(table), np.ones((90, 6)))

"""From the text of penalised terms to their effects and the values of rows."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdereg import InputError
from pdereg.base.parallel import on_root
from pdereg.effects.effect import split_columns
from pdereg.formulas.files import read_to_fit
from pdereg.formulas.formula import Formula
from pdereg.io.saved.archive import read_archive, write_archive
from pdereg.tables.opening import TableFile

ALL = "z ~ soil + s(log(a), k=6) + (scale(w)|year/soil) + field(by=w) + s(x, period=1)"


def names(formula):
    return [effect.name for effect in formula.effects]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(a) + s( log(w),k=5 ) + s(a)", {"s(a)": "a", "s(log(w))": "log(w)"}),
        ("( 1 | year )+(1|factor(year))+(1|C(year)) + (1|as.factor(year))", {"(1|year)": "year"}),
        ("s(year, bs='re')", {"(1|year)": "year"}),
        ("(a|soil) + (1 + a | soil)", {"(1 + a|soil)": "soil"}),
        ("(0 + a|soil) + (w - 1|soil)", {"(0 + a|soil)": "soil", "(0 + w|soil)": "soil"}),
        ("(a || soil) + (1|soil)", {"(1|soil)": "soil", "(0 + a|soil)": "soil"}),
        ("(1|soil/year) + (1|year:soil)", {"(1|soil)": "soil", "(1|soil:year)": "soil:year"}),
        ("(1|floor(4 * a))", {"(1|floor(4 * a))": "floor(4 * a)"}),
        ("(`h (m)`|`a|b`) + s(`h (m)`)", {"(1 + `h (m)`|`a|b`)": "a|b", "s(`h (m)`)": "h (m)"}),
        (
            "s(sea.depth) + (1|sea.depth:soil)",
            {"s(sea.depth)": "sea.depth", "(1|sea.depth:soil)": "sea.depth:soil"},
        ),
        ("(field(by = a) + field(by=w > 1.5))", {"field(by=a)": "a", "field(by=w > 1.5)": "w > 1.5"}),
        (
            "field(by=soil)",
            {"field(by=soil[T.peat])": "soil[T.peat]", "field(by=soil[T.sand])": "soil[T.sand]"},
        ),
    ],
)
def test_terms_get_their_canonical_names(read, survey, terms, expected):
    survey = survey.assign(**{"h (m)": survey.a, "a|b": survey.soil, "sea.depth": survey.year})
    formula, _ = read(survey, f"z ~ {terms}")
    assert [(effect.name, effect.variable) for effect in formula.effects] == list(expected.items())
    assert formula.names == []
    assert formula.intercept


def test_the_options_of_a_smooth(read, survey):
    def smooth(options):
        (effect,) = read(survey, f"z ~ s(a, {options})", {"many": 9})[0].effects
        return effect.width, effect.cyclic, effect.span

    span = (survey.a.min(), survey.a.max())
    assert {smooth(f"bs='{name}'") for name in ("cr", "tp", "ps", "bs")} == {(19, False, span)}
    assert {smooth(one) for one in ('bs="cc"', "bs='cp'", "cyclic=TRUE")} == {(19, True, span)}
    assert smooth("k=many, period=2 * np.pi") == (8, True, (0, 2 * np.pi))
    assert smooth("bs='cc', period=c(1, 3)") == smooth("cyclic=True, period=(1, 3)") == (19, True, (1, 3))


def test_values_follow_the_covariates(read, survey, comm):
    formula, arguments = read(survey, "z ~ x + s(log(a)) + (soil|year) + field(by=w)")
    dummies = [survey.soil == "peat", survey.soil == "sand"]
    expected = np.column_stack([survey.x, np.log(survey.a), survey.year - 2019, *dummies, survey.w])
    assert_allclose(formula.encode(survey), expected)
    assert_allclose(arguments["covariates"], expected if comm.rank == 0 else expected[:0])
    assert formula.effects[1].columns == ["Intercept", "soil[T.peat]", "soil[T.sand]"]
    assert formula.effects[1].levels == [2019, 2020, 2021, 2022]
    new = survey[:3].assign(year=[2030, None, 2020], a=[1, 1, -1])
    assert_allclose(formula.encode(new)[0, :3], [survey.x[0], 0, -1])
    assert np.isnan(formula.encode(new)[1:]).all()
    assert formula.encode(survey[:0]).shape == (0, 6)


def test_rows_that_are_left_out_move_no_knot_and_add_no_level(read, survey):
    text = "z ~ s(log(a)) + (w|year)"
    expected, _ = read(survey[4:], text)
    survey = survey.astype({"year": float}).assign(n=1)
    survey.loc[:3, ["a", "year"]] = 50, 1999
    for row, (name, value) in enumerate({"z": np.nan, "w": np.nan, "a": -1, "n": 0}.items()):
        survey.loc[row, name] = value
    formula, _ = read(survey, text, weights="n")
    assert_array_equal(formula.effects[0].coefficients, expected.effects[0].coefficients)
    assert formula.effects[1].levels == expected.effects[1].levels
    assert_allclose(formula.effects[1].scaling, expected.effects[1].scaling)


def test_random_slopes_do_not_depend_on_units_or_origin(read, survey):
    def standardised(table):
        (effect,) = read(table, "z ~ (a|year)")[0].effects
        z = np.column_stack([np.ones(len(table)), table.a])
        return z @ np.linalg.inv(effect.scaling)

    columns = standardised(survey)
    assert_allclose(columns.T @ columns / len(survey), np.eye(2), atol=1e-12)
    assert_allclose(standardised(survey.assign(a=3600 * survey.a + 1.7e9)), columns, atol=1e-8)


@pytest.mark.accuracy
def test_a_hundred_thousand_levels(read):
    rng = np.random.default_rng(0)
    site = rng.permutation(200_000) // 2
    table = pd.DataFrame(rng.random((len(site), 4)), columns=["x", "y", "z", "a"])
    table = table.assign(site=[f"s{code:06}" for code in site], cell=2**60 + site, half=site % 2)
    formula, _ = read(table, "z ~ (a|site) + (1|cell:half)")
    assert [effect.blocks for effect in formula.effects] == [100_000, 100_000]
    slopes, cells = split_columns(formula.encode(table), formula.effects)[1]
    assert_array_equal(cells[:, 0], site)
    u = rng.normal(size=(100_000, 2))
    assert_allclose(formula.effects[0].rows(slopes) @ u.ravel(), u[site, 0] + table.a * u[site, 1])


@pytest.mark.parametrize("lopsided", [False, True])
def test_distributed_rows_give_the_same_effects(read, survey, comm, lopsided):
    survey = survey.sort_values(["year", "soil"])
    rows = np.array_split(np.arange(120), comm.size)[comm.rank]
    if lopsided:
        rows = np.arange(120 * (comm.rank == comm.size - 1))
    expected, _ = read(survey, ALL)
    formula, arguments = read(survey.iloc[rows] if len(rows) else None, ALL, distributed=True)
    assert_allclose(arguments["covariates"], expected.encode(survey)[rows])
    assert_array_equal(formula.effects[0].coefficients, expected.effects[0].coefficients)
    assert formula.effects[2].levels == expected.effects[2].levels
    assert_allclose(formula.effects[2].scaling, expected.effects[2].scaling, atol=1e-12)
    assert len(set(comm.allgather(formula.effects[2].scaling.tobytes()))) == 1


@pytest.mark.serial
def test_effects_survive_saving_and_damage_is_refused(read, survey, tmp_path):
    formula, _ = read(survey, ALL)
    write_archive(tmp_path / "fit", formula.describe())
    saved = read_archive(tmp_path / "fit")
    restored = Formula.restore(saved)
    assert (names(restored), restored.columns) == (names(formula), formula.columns)
    new = survey.assign(a=2 * survey.a, year=survey.year + 1)
    assert_array_equal(restored.encode(new), formula.encode(new))
    for one, other in zip(restored.effects, formula.effects, strict=True):
        np.testing.assert_equal(vars(one), vars(other))
    code = {"label": "year", "code": "year.to_csv('x')", "states": []}
    for term, key, value in [
        (0, "kind", "other"),
        (0, "knots", saved["effects"][0]["knots"][::-1]),
        (0, "coefficients", "text"),
        (1, "groups", [code]),
        (1, "cells", np.array([[0], [9]])),
        (1, "scaling", np.zeros((2, 2))),
        (1, "levels", [[1, 1, 2, 3]]),
    ]:
        damaged = copy.deepcopy(saved)
        damaged["effects"][term][key] = value
        with pytest.raises(InputError):
            Formula.restore(damaged)
    plain = read(survey, "z ~ soil")[0].describe()
    del plain["effects"], plain["reduced"]
    assert_array_equal(Formula.restore(plain).encode(survey), formula.encode(survey)[:, :2])


def test_one_effect_can_be_looked_at_alone(read, survey):
    formula, _ = read(survey, "z ~ s(log(a)) + (1|year/soil) + (0 + w|year) + field(by=soil)")
    assert_allclose(formula.values_for("s(log(a))", {"a": [1, np.e]}), [[0], [1]])
    assert_allclose(formula.values_for("s(log(a))", [0.2, 0.4]), [[0.2], [0.4]])
    assert_allclose(formula.values_for("(1 | year)", [2020, "2021", 1900, None]), [[1], [2], [-1], [np.nan]])
    assert_allclose(formula.values_for("(1|year:soil)", "2019:peat"), [[1]])
    assert_allclose(formula.values_for("(0 + w|year)", {"w": 3, "year": 2022}), [[3, 3]])
    assert_allclose(formula.values_for("field(by=soil[T.sand])", {"soil": ["peat", "sand"]}), [[0], [1]])
    with pytest.raises(InputError, match="has slopes, so give it a table"):
        formula.values_for("(0 + w|year)", [2020])
    with pytest.raises(InputError, match=r"no effect 's\(a\)'. It has \['s\(log"):
        formula.values_for("s(a)", [1])


def test_the_dot_and_the_users_own_names(read, survey):
    assert read(survey, "z ~ . + s(a) + (1|year) + offset(w)")[0].names == ["soil[T.peat]", "soil[T.sand]"]
    formula, _ = read(survey.assign(s=survey.x, field=survey.y), "z ~ s + log(field) + s(field)")
    assert (formula.names, names(formula)) == (["s", "log(field)"], ["s(field)"])
    context = {"s": np.sin, "field": np.cos, "factor": np.exp, "offset": np.log}
    formula, arguments = read(survey, "z ~ s(a) + field(w) + factor(x) + offset(y)", context)
    expected = [np.sin(survey.a), np.cos(survey.w), np.exp(survey.x), np.log(survey.y)]
    assert_allclose(formula.encode(survey), np.column_stack(expected))
    assert "offset" not in arguments


def test_a_file_gives_groups_as_text(read, survey, folder, comm):
    survey["site"] = np.resize(["007", "7", "012"], len(survey))
    on_root(comm, lambda: survey.to_csv(folder / "data.csv", index=False))
    text = "z ~ s(a) + (1|site) + (w|year) + offset(w)"
    _, table = read_to_fit(TableFile(folder / "data.csv"), text, ["x", "y"], {})
    formula, _ = read(table, text)
    assert [effect.levels for effect in formula.effects[1:]] == [
        ["007", "012", "7"],
        [2019, 2020, 2021, 2022],
    ]
    assert_allclose(formula.values_for("(1|site)", ["007", "07"]), [[0], [-1]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, y)", "field is the smooth of the coordinates"),
        ("te(a, w)", r"write s\(a\) \+ s\(w\)"),
        ("ti(a, w)", "a smooth has one variable"),
        ("s(a, by=soil)", r"field\(by=soil\)"),
        ("s(a, soil, bs='re')", "random slope"),
        ("s()", "needs a covariate"),
        ("s(a, k=2)", "k must be a whole number"),
        ("s(a, k=4.5)", "k must be a whole number"),
        ("s(a, bs=cc)", "quotes around text"),
        ("s(a, bs='gp')", "bs must be one of"),
        ("s(a, m=1)", "unknown option m="),
        ("s(a, period=(3, 1))", "period must be"),
        ("s(a, period=3, cyclic=False)", "Drop one"),
        ("s(soil)", r"write \(1\|soil\)"),
        ("s(poly(a, 2))", "needs one column"),
        ("s(log(year - 2019))", "infinite"),
        ("s(a > 1.5)", "only 2 distinct values"),
        ("s(a) + s(a, k=5)", "twice, with different options"),
        ("a + s(a)", r"s\(a\) already has the straight line in a.* Drop 'a'"),
        ("s(a) + scale(a)", r"Drop 'scale\(a\)'"),
        ("a + field(by=a)", "already has the constant effect of a.* Drop 'a'"),
        ("field(by=soil) + C(soil)", r"Drop 'C\(soil\)'"),
        ("field(by=a > 0)", "is constant"),
        ("field(a)", r"must be written field\(by=a\)"),
        ("s(a):soil", "interaction"),
        ("w * (1|year)", "interaction"),
        ("w - s(a)", "taken away"),
        ("s(a) - s(a)", "taken away"),
        ("log(s(a))", "a term of its own"),
        ("(s(a)|year)", "cannot be inside"),
        ("1|year", "in parentheses"),
        ("(|year)", "needs terms before"),
        ("(0|year)", "neither an intercept"),
        ("(1|year|soil)", r"has one \| or"),
        ("(1|year + soil)", "crossed groups"),
        ("(1|year) + (a|year)", "both have the intercept"),
        ("(1|I(a > 0))", "only the level"),
        ("(1|a)", "covariate and not a group"),
        ("(I(0 * a + 3)|year)", "is constant or repeats"),
        ("(1|site)", "no column 'site'"),
    ],
)
def test_bad_terms_are_named(read, survey, terms, message):
    with pytest.raises(InputError, match=message):
        read(survey, f"z ~ {terms}")


def test_a_penalised_term_is_no_response(read, survey):
    with pytest.raises(InputError, match=r"s\(z\) cannot be the response"):
        read(survey, "s(z) ~ a")


def test_a_cyclic_smooth_leaves_room_for_a_trend(read, survey):
    formula, _ = read(survey, "z ~ a + s(a, period=0.25) + (a|year)")
    assert (formula.names, names(formula)) == (["a"], ["s(a)", "(1 + a|year)"])

"""Terms that repeat others: each message names the cause, and each remedy that it gives is followed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdereg
from pdereg import InputError

XY = ("x", "y")


@pytest.fixture
def table(survey):
    table = survey.assign(one=3.0, few=survey.year % 4, row=np.arange(120))
    table["zone"] = np.where((table.soil == "clay") | (table.a > 1.5), "north", "south")
    table["plot"] = table.soil + table.year.astype(str)
    table["rare"] = ["lone", *table.soil[1:]]
    table["flat"] = table.a.where(table.soil != "peat", 1.5)
    return table


@pytest.mark.parametrize(
    ("terms", "same", "count"),
    [
        ("cr(a, df=4)", "cr(a, df=3, constraints='center')", 3),
        ("cs(a, df=4)", "cr(a, df=3, constraints='center')", 3),
        ("cc(a, df=4)", "cc(a, df=3, constraints='center')", 3),
        ("0 + cr(a, df=4)", "cr(a, df=3, constraints='center')", 3),
        ("bs(a, df=5, include_intercept=True)", "bs(a, df=4)", 4),
        ("soil * cr(a, df=3)", "soil * cr(a, df=2, constraints='center')", 8),
        ("soil:cr(a, df=3)", "soil * cr(a, df=2, constraints='center')", 8),
        (
            "cr(a, df=3) + cc(w, df=3)",
            "cr(a, df=2, constraints='center') + cc(w, df=2, constraints='center')",
            4,
        ),
    ],
)
def test_a_basis_that_holds_the_constant_loses_a_column(model, table, folder, terms, same, count):
    fit, expected = (model.fit_table(table, f"z ~ {one}", XY, lam=1) for one in (terms, same))
    assert len(fit.names) == count
    fit.save(folder / "fit.pdereg")
    assert_allclose(pdereg.load(folder / "fit.pdereg").predict(table), expected.fitted)


def test_a_basis_stays_whole_where_nothing_else_has_the_constant(model, table):
    held = pdereg.Model(model.domain, pdereg.PDE(reaction=1.0))
    whole, reduced = (held.fit_table(table, f"z ~ {one} + cr(a, df=4)", XY, lam=1) for one in (0, 1))
    assert (whole.names[0], reduced.names[0]) == ("cr(a, df=4)[1]", "Intercept")
    assert_allclose(whole.fitted, reduced.fitted)
    assert held.fit_table(table, "z ~ 0 + one", XY, lam=1).names == ["one"]


EMPTY = r"none in 1 of 6, such as C\(soil\) = 'clay' and C\(zone\) = 'south'.* interaction\(C\(soil\), C\(zone\)\)"


@pytest.mark.parametrize(
    ("terms", "message", "remedies"),
    [
        ("C(soil):C(zone)", EMPTY, {"interaction(C(soil), C(zone))": 4}),
        ("C(soil) * C(zone)", EMPTY, {"interaction(C(soil), C(zone))": 4}),
        ("soil:zone:w", r"interaction\(soil, zone\)", {"interaction(soil, zone):w": 5}),
        ("soil / plot", r"interaction\(soil, plot\)", {"interaction(soil, plot)": 11}),
        (
            "soil + plot",
            r"'plot' is nested in 'soil'.* Drop 'soil'.* \(1\|plot\)",
            {"plot": 11, "soil + (1|plot)": 2},
        ),
        ("plot + soil", "'plot' is nested in 'soil'", {"plot": 11}),
        ("plot + year", "only one value of 'year'.* Drop 'year'", {"plot": 11, "year + (1|plot)": 1}),
        (
            "rare * a",
            r"rare = 'lone' has 1, in 1 row.* a \+ \(0 \+ a\|rare\)",
            {"rare + a": 4, "rare + a + (0 + a|rare)": 4},
        ),
        (
            "soil * flat",
            "2 distinct values of flat .* soil = 'peat' has 1",
            {"soil + flat": 3, "soil + flat + (0 + flat|soil)": 3},
        ),
        ("poly(few, 4)", "more than 4 distinct values. Lower it", {"poly(few, 3)": 3}),
        ("poly(few, 4, raw=True)", "4 distinct values.* to 3 or less", {"poly(few, 3, raw=True)": 3}),
        ("bs(few, df=6)", "4 distinct values.* to 3 or less", {"bs(few, df=3)": 3, "C(few)": 3}),
        ("cr(few, df=6)", "4 distinct values.* to 3 or less", {"cr(few, df=3)": 2}),
        ("poly(a, 14, raw=True)", "leave out any raw=True", {"poly(a, 14)": 14}),
        ("a + one", "'one' is constant .* Drop the term", {"a": 1}),
        ("a + I(2 * a + 1)", r"Drop 'I\(2 \* a \+ 1\)'", {"a": 1}),
        ("a + poly(a, 2)", r"'a' repeats 'poly\(a, 2\)'.* Drop 'a'", {"poly(a, 2)": 2}),
        ("a + cr(a, df=4)", "Drop 'a'", {"cr(a, df=4)": 3}),
        ("a + w + I(a - w)", r"repeats 'w' and 'a'.* Drop 'I\(a - w\)'", {"a + w": 2}),
        ("poly(a, 2) + cr(a, df=4)", "Keep only one", {"poly(a, 2)": 2, "cr(a, df=4)": 3}),
        ("C(row) + a", r"120 usable rows are too few.* 119 for 'C\(row\)'", {"(1|row) + a": 1}),
        ("s(a, by=soil)", r"soil \* bs\(a, df=4\)", {"soil * bs(a, df=4)": 14, "field(by=soil)": 0}),
    ],
)
def test_the_cause_is_named_and_the_remedies_work(model, read, table, terms, message, remedies):
    with pytest.raises(InputError, match=message):
        model.fit_table(table, f"z ~ {terms}", XY, lam=1)
    for remedy, count in remedies.items():
        formula, _ = read(table, f"z ~ {remedy}")
        assert len(formula.names) == count
        if not formula.effects:
            fit = model.fit_table(table, f"z ~ {remedy}", XY, lam=1)
            assert_allclose(fit.predict(table), fit.fitted)


def test_an_interaction_knows_only_the_cells_that_occur(model, table):
    fit = model.fit_table(table, "z ~ interaction(soil, zone)", XY, lam=1)
    expected = model.fit_table(table.assign(cell=table.soil + table.zone), "z ~ cell", XY, lam=1)
    assert_allclose(fit.beta, expected.beta)
    with pytest.raises(InputError, match="has the level 'clay:south'"):
        fit.predict(table.assign(zone="south"))


def test_the_cause_is_found_in_distributed_rows(model, table, comm):
    mine = table.sort_values("soil").iloc[np.array_split(np.arange(120), comm.size)[comm.rank]]
    with pytest.raises(InputError, match=EMPTY):
        model.fit_table(mine, "z ~ C(soil) * C(zone)", XY, lam=1, distributed=True)

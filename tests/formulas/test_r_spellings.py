"""R's spellings and offsets in the formula, against the fits that Python's give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pdereg
from pdereg import FitWarning, InputError

XY = ("x", "y")


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("factor(year) * a", "C(year) * a"),
        ("as.factor(year)", "C(year)"),
        ("factor(soil, levels=c('sand', 'clay', 'peat'))", "C(soil, levels=['sand', 'clay', 'peat'])"),
        ("as.numeric(text) + as.numeric(a > 1.5)", "year + I(a > 1.5)"),
        ("as.numeric(day)", "I(year - 2000)"),
        ("poly(a, 2, raw=TRUE) + scale(w, center=FALSE)", "poly(a, 2, raw=True) + scale(w, center=False)"),
        ("I(w + a^2) + I((w + a)^2) + I(a^-1)", "I(w + a**2) + I((w + a)**2) + I(1 / a)"),
        ("I(10^(a / 2)) + {w^0.5} + I(a^(1/3))", "I(10**(a / 2)) + sqrt(w) + cbrt(a)"),
        # These had a meaning already.
        ("(a + w)^2", "a * w"),
        ("I((a > 1.5) ^ (w > 1.5)) + I((a > 1.2) ^ 1)", "I((a > 1.5) != (w > 1.5)) + I(a <= 1.2)"),
        ("I(year.astype('int') ^ 2)", "I(where(year % 4 < 2, year + 2, year - 2))"),
    ],
)
def test_both_spellings_give_the_same_columns(read, survey, in_r, in_python):
    survey = survey.assign(text=survey.year.astype(str), day=pd.to_datetime(survey.year - 2000, unit="D"))
    formula, expected = (read(survey, f"z ~ {terms}")[0] for terms in (in_r, in_python))
    assert_allclose(formula.encode(survey), expected.encode(survey))


def test_names_are_as_written_and_a_column_may_be_called_true(read, survey):
    formula, _ = read(survey.assign(TRUE=survey.a), "z ~ as.factor(year) + log(TRUE)")
    assert formula.names[0] == "as.factor(year)[T.2020]"
    assert_allclose(formula.encode(survey.assign(TRUE=np.e))[:, -1], 1)
    with pytest.raises(InputError, match="Convert the column itself"):
        read(survey, "z ~ as.numeric(factor(year))")


def test_offsets_add_up_and_are_remembered(model, survey, folder, comm):
    total = np.log(survey.w) + survey.a
    expected = model.fit_table(survey, "z ~ factor(year)", XY, lam=1, offset=total)
    for terms, offset in [
        ("offset(log(w) + a)", None),
        ("offset(log(w)) + offset(a)", None),
        ("offset(log(w))", "a"),
        ("offset(log(w) + a - 2)", 2),
    ]:
        mine = survey if comm.rank == 0 else None
        fit = model.fit_table(mine, f"z ~ as.factor(year) + {terms}", XY, lam=1, offset=offset)
        fit.save(folder / "fit.pdereg")
        loaded = pdereg.load(folder / "fit.pdereg")
        assert_allclose(loaded.predict(survey), expected.fitted)
        assert_allclose(loaded.predict(survey[["x", "y", "year"]], offset=0), expected.fitted - total)


def test_an_array_of_offsets_adds_too_and_is_asked_for_again(model, survey):
    further = survey.a.where(survey.index > 0)
    expected = model.fit_table(survey[1:], "z ~ scale(x)", XY, lam=1, offset="w + a")
    with pytest.warns(FitWarning, match=r"1 row \(0\)"):
        fit = model.fit_table(survey, "z ~ scale(x) + offset(w)", XY, lam=1, offset=further)
    assert_allclose(fit.beta, expected.beta)
    with pytest.raises(InputError, match="The fit has an offset"):
        fit.predict(survey)
    with pytest.raises(InputError, match="offset has 3 values"):
        model.fit_table(survey, "z ~ offset(w)", XY, lam=1, offset=[1, 2, 3])

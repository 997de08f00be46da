"""Each term's estimate, interval and edf against dense algebra, and the rest of a fit that has terms."""

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from with_terms import LAM, MESH, NAMES, TABLE, fitted, oracle

import pdereg
from pdereg import FitWarning, InputError
from pdereg.results import posterior

POINTS = np.array([[0.1, 0.8], [0.5, 0.5], [0.93, 0.3]])


def assert_matches(effect, x, expected):
    assert_allclose(effect(x).ravel(), expected[0], rtol=1e-6, atol=1e-8)
    assert_allclose(effect.standard_error(x).ravel(), expected[1], rtol=1e-6)


def test_a_smooth():
    effect = fitted().effect("depth", level=0.8)
    assert_allclose(effect.x[[0, -1]], [TABLE.depth.min(), TABLE.depth.max()])
    estimate, errors = oracle().effect(oracle().spline(effect.x), "s(depth)")
    assert_allclose([effect.lower, effect.upper], norm.interval(0.8, estimate, errors), atol=1e-7)
    assert_matches(effect, [20, 120], oracle().effect(oracle().spline([20, 120]), "s(depth)"))
    assert_matches(effect, TABLE, oracle().effect(oracle().bases["s(depth)"], "s(depth)"))
    assert_array_equal(np.isnan(effect.interval([20, np.nan])), [[False, False], [True, True]])
    frame = effect.to_frame()
    assert list(frame) == ["depth", "estimate", "standard_error", "lower", "upper"]
    assert_array_equal(frame.upper, effect.upper)
    assert (effect.name, effect.lam, effect.sd, effect.range) == ("s(depth)", LAM[2], None, None)


def test_random_intercepts():
    effect = fitted().effect("year")
    assert effect.x.tolist() == list(range(2000, 2007))
    assert_matches(effect, None, oracle().effect(np.eye(7), "(1|year)"))
    assert_matches(effect, [2003, 2001], oracle().effect(np.eye(7)[[3, 1]], "(1|year)"))
    sd = np.sqrt(oracle().scale / LAM[4])
    assert effect.sd == pytest.approx(sd)
    assert_matches(effect, [1990], (0, sd))
    assert_matches(effect, {"year": [1990, 1991] * 5}, (0, sd))


def test_random_slopes():
    effect = fitted().effect("site")
    assert effect.estimate.shape == effect.lower.shape == (9, 2)
    assert_matches(effect, None, oracle().effect(np.eye(18), effect.name))
    assert_matches(effect, "site 2", oracle().effect(np.eye(18)[4:6], effect.name))
    assert_matches(effect, TABLE, oracle().effect(oracle().bases[effect.name], effect.name))
    covariance = oracle().scale * np.linalg.inv(oracle().site_precision)
    assert_allclose(effect.correlation * np.outer(effect.sd, effect.sd), covariance, rtol=1e-7)
    assert_matches(effect, ["new"], (0, effect.sd))
    assert_matches(effect, {"site": "new", "b": 2.0}, (0, np.sqrt([1, 2] @ covariance @ [1, 2])))
    row = effect.to_frame().iloc[5]
    assert (row.site, row.coefficient, row.estimate) == ("site 2", "b", effect.estimate[2, 1])


@pytest.mark.parametrize("names", [["field 1"], ["field 2"], ["field 1", "field 2"], ["field(by=a)"]])
def test_fields(names, monkeypatch):
    monkeypatch.setattr(posterior.Posterior, "directions", lambda _: ())  # the oracle takes θ as known
    effect = fitted().effect(names[0] if len(names) == 1 else "field")
    assert_matches(effect, POINTS, oracle().effect(MESH.basis(POINTS), *names))
    assert_array_equal(effect.x, MESH.nodes)
    assert_matches(effect, None, oracle().effect(np.eye(81), *names))
    assert_allclose(effect(TABLE[:3]), effect(TABLE[["x", "y"]].to_numpy()[:3]))
    assert effect.edf == pytest.approx(sum(map(oracle().edf, names)))


def test_large_jobs_turn_to_draws(monkeypatch):
    exact = fitted().effect("site").standard_error()
    assert_allclose(fitted().effect("site", draws=1000).standard_error(), exact, rtol=4 / np.sqrt(2000))
    monkeypatch.setattr(posterior, "_DEFAULT_DRAWS", 10)
    monkeypatch.setattr(posterior, "affords", lambda *_: False)
    effect = fitted().effect("site")
    assert_allclose(effect.standard_error("site 0")[0], exact[0], rtol=1e-6)
    with pytest.warns(FitWarning, match="18 solves, so they come from 10 draws"):
        assert_allclose(effect.standard_error(), fitted().effect("site", draws=10).standard_error())


def test_the_edf_of_the_terms():
    edf = [fitted().effect(name).edf for name in NAMES]
    assert_allclose(edf, [oracle().edf(name) for name in NAMES], rtol=1e-7)
    assert sum(edf) + 1 == pytest.approx(fitted().edf, rel=1e-12)


def test_small_terms_keep_their_exact_edf_among_probes():
    fit = fitted(40)
    edf = {name: fit.effect(name).edf for name in NAMES}
    assert sum(edf.values()) + 1 == pytest.approx(fit.edf, rel=1e-12)
    for name in NAMES:
        noise = 4 * np.sqrt(2 * fit.edf / 40) if name.startswith("field") else 1e-6
        assert edf[name] == pytest.approx(oracle(40).edf(name), abs=noise)


def test_names():
    spellings = {
        "s(depth)": ["s( depth )", "depth", "s(depth, k=8)"],
        "(1|year)": ["1 | year", "year"],
        "(1 + b|site)": ["(b|site)", "1+b|site", "site"],
        "field(by=a)": ["field(by = a)", "a"],
        "field 2": ["field2"],
    }
    for name, others in spellings.items():
        assert {fitted().effect(other).name for other in [name, *others]} == {name}
    for wrong in ("b", "field 3", 2):
        with pytest.raises(InputError, match=r"no term.*'field', 'field 1', 'field 2', 's\(depth\)'"):
            fitted().effect(wrong)
    fit = pdereg.Model(cases.unit_box(2)).fit_table(
        TABLE, "z ~ (1|year) + (0 + b|year)", ("x", "y"), lam=(1, 1, 1)
    )
    with pytest.raises(InputError, match=r"any of \['\(1\|year\)', '\(0 \+ b\|year\)'\]"):
        fit.effect("year")


def test_bad_arguments():
    fit = fitted()
    for call, message in [
        (lambda: fit.effect("depth", level=95), "level must"),
        (lambda: fit.effect("depth", draws=0), "draws must"),
        (lambda: fit.effect("depth")(["deep"]), "real numbers"),
        (lambda: fit.effect("depth")([np.inf]), "must be finite"),
        (lambda: fit.effect("depth")({"height": [1]}), "no column 'depth'"),
        (lambda: fit.effect("depth")([1], times=1), "does not change in time"),
        (lambda: fit.effect("year")([[2000, 2001]]), "must be a list"),
        (lambda: fit.effect("year").write("year.vtu"), "not a field"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(("column", "first", "second"), [("year", 1990, 1991), ("site", "here", "there")])
def test_rows_of_one_new_level_share_its_effect(column, first, second):
    same, apart = (TABLE[:2].assign(**{column: [first, other]}) for other in (first, second))
    z = np.column_stack([np.ones(2), TABLE.b[:2]])
    shared = 1 / LAM[4] if column == "year" else z[0] @ np.linalg.solve(oracle().site_precision, z[1])
    matrix = fitted().covariance(same, same)
    assert_allclose(
        matrix - fitted().covariance(apart, apart), oracle().scale * shared * (1 - np.eye(2)), atol=1e-9
    )
    assert_allclose(np.diag(matrix), fitted().standard_error(same, same) ** 2, rtol=1e-7)


def test_the_variance_of_beta_counts_the_random_effects():
    solved = oracle().ridge.solve[0]
    years, sites = (solved @ oracle().bases[name] for name in NAMES[4:])
    of_levels = (
        years @ years / LAM[4] + sites @ np.kron(np.eye(9), np.linalg.inv(oracle().site_precision)) @ sites
    )
    expected = oracle().scale * (oracle().ridge.sampling[0, 0] + of_levels)
    assert fitted().beta_covariance[0, 0] == pytest.approx(expected, rel=1e-6)
    assert of_levels > 3 * oracle().ridge.sampling[0, 0]
    for method in ("sandwich", "speckman"):
        assert fitted().test(method).standard_errors[0] ** 2 > 0.9 * oracle().scale * of_levels


def test_validation_and_draws():
    fit, ridge, z = fitted(), oracle().ridge, TABLE.z.to_numpy()
    assert_allclose(fit.loo(), (z - ridge.hat @ z) / (1 - np.diag(ridge.hat)), atol=1e-6)
    validation = fit.cross_validate(2, groups=TABLE.year)
    out = validation.folds == 0
    assert not set(TABLE.year[out]) & set(TABLE.year[~out])
    weighted = ridge.columns.T * ridge.weights * ~out
    coefficients = np.linalg.solve(weighted @ ridge.columns + ridge.penalty, weighted @ z)
    assert_allclose(validation.predicted[out], ridge.columns[out] @ coefficients, atol=1e-6)
    errors = oracle().effect(MESH.basis(POINTS), "field 1", "field 2")[1]
    assert_allclose(fit.draws(400).standard_error(POINTS), errors, rtol=4 / np.sqrt(800))


def test_the_terms_add_up_in_time():
    table = TABLE.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta((60 * TABLE.t).round(), unit="D"))
    pdes = [pdereg.PDE(reaction=20.0), pdereg.PDE()]
    model = pdereg.Model(
        [cases.unit_box(4), cases.unit_box(2)], pdes, time=pdereg.Splines(3), family="poisson"
    )
    fit = model.fit_table(
        table, "k ~ field(by=a) + (1|year)", ("x", "y"), times="day", lam=(0.1, 0.2, 1, 2, 5)
    )
    first, second, slope, year = map(fit.effect, ("field 1", "field 2", "a", "year"))
    assert_allclose(first(table) + second(table) + slope(table) * table.a + year(table), np.log(fit.fitted))
    assert [one.lam for one in (first, second, slope, year)] == [0.1, 1, 2, 5]
    assert (first.sd, year.sd) == (None, pytest.approx(np.sqrt(1 / 5)))
    assert "[0.1, 0.2, 1, 2, 5] for field 1, time and the later terms" in fit.summary()
    frame = fit.effect("field").to_frame()
    assert (first.estimate.shape, slope.estimate.shape) == ((25, 3), (25,))
    assert_allclose(frame.estimate, fit.field(frame[["x", "y"]].to_numpy(), frame.time))
    day = table.day[0]
    assert_allclose(fit.at(day)(POINTS), first(POINTS, day) + second(POINTS, day))
    assert_allclose(fit.curve(POINTS[0], [day]), fit.at(day)(POINTS[0]))

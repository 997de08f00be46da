import numpy as np
import pytest
from cases import hills, sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pdereg import PDE, Domain, FitWarning, InputError, Model

MESH = Mesh(7)
POINTS, Z, X = sample(90)
WEIGHTS = np.random.default_rng(3).uniform(0.5, 2, 90)
RIDGE = Ridge(X, MESH.basis(POINTS), 0.003 * MESH.penalty(transport=[1, 0]), WEIGHTS)


def model(**options):
    return Model(Domain.from_arrays(MESH.nodes, MESH.cells), PDE(transport=[1, 0]), **options)


@pytest.fixture(scope="module")
def fit():
    return model().fit(POINTS, Z, X, weights=WEIGHTS, lam=0.003)


@pytest.mark.parametrize("count", [5, 200], ids=["by point", "by column"])
@pytest.mark.parametrize("variance", ["bayesian", "sampling"])
def test_variances_are_the_dense_formulas(fit, variance, count):
    points, _, x = sample(count, seed=1)
    for covariates in (None, x):
        rows = np.hstack([0 * x if covariates is None else x, MESH.basis(points)])
        expected = fit.sigma2 * rows @ getattr(RIDGE, variance) @ rows.T
        assert_allclose(
            fit.standard_error(points, covariates, variance=variance) ** 2, np.diag(expected), rtol=1e-8
        )
        assert_allclose(fit.covariance(points, covariates, variance=variance), expected, atol=1e-10)
    half = stats.norm.ppf(0.95) * np.sqrt(np.diag(expected) + fit.sigma2 / 4)
    interval = fit.interval(points, x, kind="prediction", level=0.9, weights=4, variance=variance)
    assert_allclose(interval, fit.predict(points, x)[:, None] + np.outer(half, [-1, 1]), atol=1e-9)


@pytest.mark.parametrize("variance", ["bayesian", "sampling"])
@pytest.mark.parametrize("degree", [1, 2])
def test_draws_have_the_exact_variance(variance, degree):
    fit, points = model(degree=degree).fit(POINTS, Z, X, lam=0.003), MESH.nodes[::5]
    draws, exact = fit.draws(1500, variance=variance), fit.standard_error(points, variance=variance)
    assert_allclose(draws.standard_error(points), exact, rtol=4 * draws.monte_carlo_error)
    assert_allclose(draws.standard_error_map()(points), draws.standard_error(points), rtol=1e-8)
    means = np.tile(X.mean(axis=0), (len(points), 1))
    predicted = fit.predict(points, means), fit.standard_error(points, means, variance=variance)
    assert_allclose(draws.exceedance(0.5, points), stats.norm.sf(0.5, *predicted), atol=0.05)
    assert_allclose(draws[7].field(points), draws.field(points)[:, 7])
    assert_allclose(draws[7](points), draws.field(points)[:, 7] + means @ draws.beta[7])
    assert_allclose(fit.draws(3, variance=variance).beta, draws.beta[:3])


def test_maps_that_need_too_much_memory_come_from_draws_and_say_so(monkeypatch):
    monkeypatch.setattr("pdereg.solvers.inverse._MOST_BYTES", 1e6)
    points, z, _ = sample(300)
    fit, grid = Model(unit_box(100)).fit(points, z, lam=0.01, trace=4), sample(12000, seed=1)[0]
    with pytest.warns(FitWarning, match="200 draws, with a Monte Carlo error of 5%"):
        errors = fit.standard_error(grid)
    assert_allclose(errors[:20], fit.standard_error(grid[:20]), rtol=0.2)


def test_wald_sandwich_and_contrasts(fit):
    covariance = fit.sigma2 * RIDGE.sampling[:2, :2]
    gap = fit.beta - [1.5, -0.5]
    wald = fit.test("wald", null=[1.5, -0.5])
    assert_allclose(wald.pvalues, 2 * stats.norm.sf(np.abs(gap) / np.sqrt(np.diag(covariance))))
    assert wald.joint_pvalue == pytest.approx(stats.chi2.sf(gap @ np.linalg.solve(covariance, gap), 2))
    contrast = fit.test("wald", contrasts=[1, 3])
    assert contrast.standard_errors[0] ** 2 == pytest.approx([1, 3] @ covariance @ [1, 3])
    assert_array_equal(fit.test("wald", which="x1", null=-0.5).pvalues, wald.pvalues[1:])
    sandwich = np.sum((RIDGE.solve[:2] * fit.residuals) ** 2, axis=1) * 90 / (90 - fit.edf)
    assert_allclose(fit.test("sandwich").standard_errors ** 2, sandwich)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("method", ["sign-flip", "eigen-sign-flip"])
def test_flip_intervals_invert_the_test(fit, method, partial):
    result = fit.test(method, partial=partial)
    assert_allclose(result.pvalues, 1 / 1000)
    assert_allclose(result.intervals, fit.test().intervals, atol=0.03)
    for end, outward in zip(result.intervals.T, (-1e-7, 1e-7), strict=True):
        assert (fit.test(method, partial=partial, null=end - outward).pvalues > 0.05).all()
        assert (fit.test(method, partial=partial, null=end + outward).pvalues <= 0.05).all()
    assert fit.test(method, partial=partial, seed=1).intervals[0, 0] != result.intervals[0, 0]


@pytest.mark.parametrize("method", ["wald", "sandwich", "speckman", "sign-flip", "eigen-sign-flip"])
def test_undersmoothing_is_the_test_at_a_smaller_lambda(fit, method):
    before = fit.test(method).intervals
    result = fit.test(method, undersmooth=10)
    rougher = model().fit(POINTS, Z, X, weights=WEIGHTS, lam=0.0003)
    # Wald keeps the fit's own σ², which the rougher fit knows less well.
    widening = np.sqrt(fit.sigma2 / rougher.sigma2) if method == "wald" else 1.0
    expected = rougher.test(method)
    assert_allclose(result.estimates, expected.estimates)
    assert_allclose(np.diff(result.intervals), widening * np.diff(expected.intervals))
    assert_allclose(fit.test(method).intervals, before)


def test_undersmoothing_a_glm():
    counts = np.random.default_rng(0).poisson(np.exp(1 + hills(POINTS) + 0.3 * X[:, 0]))
    fit, rougher = (model(family="poisson").fit(POINTS, counts, X, lam=lam) for lam in (0.1, 0.025))
    assert_allclose(fit.test(undersmooth=4).intervals, rougher.test().intervals, atol=1e-6)


@pytest.mark.serial
def test_size_of_the_flip_tests_with_correlated_covariates():
    rng, points = np.random.default_rng(0), sample(80)[0]
    x = rng.normal(size=(80, 4)) + 2 * (rng.normal(size=80) + np.sin(6 * points[:, 1]))[:, None]
    one, rejected = model(), []
    for _ in range(300):
        fit = one.fit(points, hills(points) / 4 + 5 * x[:, 3] + 0.25 * rng.normal(size=80), x, lam=0.01)
        results = [
            fit.test(method, which=[0, 1, 2], flips=199) for method in ("eigen-sign-flip", "sign-flip")
        ]
        rejected.append([[result.pvalues[0] <= 0.05, result.joint_pvalue <= 0.05] for result in results])
    eigen, plain = np.mean(rejected, axis=0)
    assert ((eigen > 0.02) & (eigen < 0.085)).all()
    assert (plain < 0.085).all()


def test_refusals(fit):
    points, z, x = sample(4001)
    with pytest.raises(InputError, match=r"at most 4,000 rows.*'sign-flip'"):
        model().fit(points, z, x, lam=1.0).test("eigen-sign-flip")
    with pytest.raises(InputError, match="gaussian family"):
        model(family="binomial").fit(POINTS, Z > 0, X[:, 1], lam=1.0).test("speckman")
    for arguments in (
        {"method": "t"},
        {"which": "x9"},
        {"null": [1, 2, 3]},
        {"contrasts": [1]},
        {"level": 95},
        {"undersmooth": 0.1},
        {"undersmooth": np.nan},
    ):
        with pytest.raises(InputError, match=next(iter(arguments))):
            fit.test(**arguments)


@pytest.mark.accuracy
def test_coverage():
    covered, one = [], Model(unit_box(10))
    for seed in range(20):
        points, z, x = sample(500, seed=seed)
        fit = one.fit(points[:200], z[:200], x[:200], lam="reml")
        new, field = (
            fit.interval(points[200:], x[200:], kind="prediction"),
            fit.interval(points[200:], kind="field"),
        )
        covered.append(
            [
                (ends[:, 0] < v) & (v < ends[:, 1])
                for ends, v in ((new, z[200:]), (field, hills(points[200:])))
            ]
        )
    prediction, field = np.mean(covered, axis=(0, 2))
    assert 0.93 < prediction < 0.97
    assert field > 0.92


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "negative_binomial"])
def test_glm_intervals_are_on_the_response_scale(family):
    points, rng = sample(2500)[0], np.random.default_rng(0)
    mean, trials = np.exp(4 + hills(points) / 2), 400 if family == "binomial" else None
    z = {
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(400, mean / 400),
        "gamma": rng.gamma(5, mean / 5),
        "negative_binomial": rng.negative_binomial(5, 5 / (5 + mean)),
    }[family]
    fit = Model(unit_box(10), family=family).fit(points[:500], z[:500], trials=trials, lam=0.02)
    confidence, prediction = (
        fit.interval(points[500:], kind=kind, trials=trials) for kind in ("confidence", "prediction")
    )
    assert np.mean((confidence[:, 0] < mean[500:]) & (mean[500:] < confidence[:, 1])) > 0.9
    assert 0.93 < np.mean((prediction[:, 0] <= z[500:]) & (z[500:] <= prediction[:, 1])) < 0.975


def test_cross_validation(fit):
    groups = np.array(list("abcdef"))[np.arange(90) % 6]
    result = fit.cross_validate(3, groups=groups)
    assert all(len(set(result.folds[groups == group])) == 1 for group in "abcdef")
    out = result.folds == 1
    rest = model().fit(POINTS[~out], Z[~out], X[~out], weights=WEIGHTS[~out], lam=0.003)
    assert_allclose(result.predicted[out], rest.predict(POINTS[out], X[out]), atol=1e-10)
    assert result.rmse == pytest.approx(np.sqrt(np.average(result.residuals**2, weights=WEIGHTS)))
    assert_array_equal(np.bincount(fit.cross_validate(5, seed=2).folds), 18)
    with pytest.raises(InputError, match="folds must be from 2 to"):
        fit.cross_validate(7, groups=groups)


def test_a_row_with_a_coefficient_to_itself():
    fit = model().fit(POINTS, Z, np.arange(90) == 7, lam=0.01)
    with pytest.warns(FitWarning, match=r"say nothing about 1 row \(7\)"):
        assert np.flatnonzero(np.isnan(fit.loo())).tolist() == [7]
    with pytest.warns(FitWarning, match="cannot see its noise"):
        fit.test("sandwich")


def test_prediction_intervals_for_huge_counts():
    fit = model(family="poisson").fit(POINTS, np.random.default_rng(0).poisson(5e9, 90), lam=1e15)
    ends = fit.interval([0.5, 0.5], kind="prediction")[0] - fit.predict([0.5, 0.5])
    assert_allclose(ends, np.array([-1, 1]) * 1.96 * np.sqrt(5e9 * (1 + 1 / 90)), rtol=0.01)


def test_the_printed_statistic_is_for_the_null_value(fit):
    assert float(str(fit.test(null=fit.beta)).splitlines()[1].split()[3]) == 0
    with pytest.raises(InputError, match="seed must be"):
        fit.draws(seed=-1)

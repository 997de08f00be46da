"""Tests hold their level and intervals cover, with nothing but the defaults."""

import numpy as np
import pandas as pd
import pytest
from cases import hills, messages, sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy import stats

from pdereg import PDE, Domain, Model, load

POINTS, Z, X = sample(120)
NEW = sample(300, seed=1)[0]
VILLAGE = np.repeat(np.arange(30), 10)


def villages(rng):
    points = rng.uniform(0.05, 0.95, (30, 2))[VILLAGE] + 0.004 * rng.normal(size=(300, 2))
    return points, hills(points) + 0.5 * rng.normal(size=30)[VILLAGE] + 0.2 * rng.normal(size=300)


def coverage(bounds, truth):
    return np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))


def test_the_robust_test_in_dense_algebra(folder):
    mesh, x = Mesh(6), X[:, :1]
    z = hills(POINTS) + 0.3 * x[:, 0] * X[:, 1]
    fit = Model(Domain.from_arrays(mesh.nodes, mesh.cells)).fit(POINTS, z, x, lam=0.003)
    ridge = Ridge(x, mesh.basis(POINTS), 0.003 * mesh.penalty())
    influence = ridge.solve[0]
    left = np.average(1 - np.diag(ridge.hat), weights=influence**2)
    noise = fit.sigma2 * influence @ influence
    excess = (np.sum((influence * fit.residuals) ** 2) - left * noise) / left**2
    parts = np.array([noise, fit.sigma2 * ridge.bayesian[0, 0] - noise, excess])
    freedom = parts.sum() ** 2 / np.sum(parts**2 / [120 - fit.edf, fit.edf - 1, 118])
    assert excess > noise
    fit.save(folder / "fit")
    for test in (fit.test(), load(folder / "fit").test()):
        assert_allclose([test.standard_errors[0] ** 2, test.freedoms[0]], [parts.sum(), freedom])
        pvalue = 2 * stats.t.sf(abs(fit.beta[0]) / np.sqrt(parts.sum()), freedom)
        assert_allclose([test.pvalues[0], test.joint_pvalue], pvalue)


def test_a_covariate_of_four_levels_has_two_degrees_of_freedom():
    farm = np.arange(120) % 4
    table = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "farm": farm, "dose": farm**2})
    table["z"] = hills(POINTS) + np.array([0, 3, -2, 1])[farm] + 0.2 * X[:, 0]
    fit = Model(unit_box(4)).fit_table(table, "z ~ dose + (1|farm)", ("x", "y"))
    assert fit.test().freedoms[0] == pytest.approx(2, abs=0.1)


def test_groups_count_in_tests_intervals_and_folds(folder):
    rng = np.random.default_rng(0)
    points, z = villages(rng)
    covariates = np.column_stack([rng.normal(size=30)[VILLAGE], rng.normal(size=300)])
    live = Model(unit_box(8)).fit(points, z, covariates, groups=VILLAGE)
    live.save(folder / "fit")
    fit = load(folder / "fit")
    of_village, of_row = fit.test().standard_errors
    assert of_village == pytest.approx(0.5 / np.sqrt(30), rel=0.5) and of_row < 0.04
    assert coverage(fit.interval(NEW, np.zeros((300, 2))), hills(NEW)) > 0.85
    folds = fit.cross_validate(5).folds
    assert_allclose(folds, live.cross_validate(5).folds)
    assert (pd.Series(folds).groupby(VILLAGE).nunique() == 1).all()


@pytest.mark.parametrize("rare", [[7], [0, 1]])
def test_cross_validation_passes_over_a_level_that_one_fold_holds(rare):
    table = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "soil": ["clay", "sand"] * 60})
    table.loc[rare, "soil"] = "a peat"
    groups = np.arange(120) // 2
    model = Model(unit_box(4))
    found = model.fit_table(table, "z ~ soil", ("x", "y"), lam=0.1).cross_validate(60, groups=groups)
    assert np.flatnonzero(np.isnan(found.predicted)).tolist() == rare
    if rare == [7]:
        without = model.fit_table(table.drop([6, 7]), "z ~ soil", ("x", "y"), lam=0.1)
        assert found.predicted[6] == pytest.approx(without.predict(table[6:7])[0])


def test_the_error_of_f_counts_the_intercept():
    fit = Model(unit_box(5), PDE(reaction=1e-3)).fit(POINTS, hills(POINTS), lam=0.01, intercept=True)
    errors = fit.standard_error(NEW[:5])
    assert_allclose(np.ptp(fit.interval(NEW[:5]), axis=1), 3.919928 * errors, rtol=1e-6)
    assert_allclose(fit.draws(600).field(NEW[:5]).std(axis=1), errors, rtol=0.15)


@pytest.mark.parametrize(
    ("family", "wider"),
    [("poisson", "negative_binomial"), ("binomial", "quasibinomial"), ("exponential", "gamma")],
)
def test_overdispersed_data_get_a_family_that_allows_for_it(family, wider):
    rng = np.random.default_rng(0)
    points = sample(400)[0]
    z, options = {
        "poisson": (rng.poisson(80 * np.exp(hills(points)) * rng.gamma(3, 1 / 3, 400)), {}),
        "binomial": (rng.binomial(50, rng.beta(2 * np.exp(hills(points)), 2)), {"trials": 50}),
        "exponential": (np.exp(hills(points)) * rng.gamma(0.25, 4, 400), {}),
    }[family]
    fit, said = messages(lambda: Model(unit_box(6), family=family).fit(points, z, **options))
    right, _ = messages(lambda: Model(unit_box(6), family=wider).fit(points, z, **options))
    assert fit.family == wider and f"not as {family}" in said
    assert_allclose(fit.interval(NEW), right.interval(NEW))


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_intervals_of_thirty_rows_allow_for_a_rougher_field(folder):
    rng, model, shares = np.random.default_rng(0), Model(unit_box(6)), []
    for _ in range(40):
        points = rng.random((30, 2))
        fit = model.fit(points, hills(points) + 0.9 * rng.normal(size=30))
        shares.append([coverage(fit.interval(NEW, unconditional=one), hills(NEW)) for one in (None, False)])
    default, conditional = np.mean(shares, axis=0)
    assert default > max(0.92, conditional + 0.04)
    fit.save(folder / "fit")
    assert_allclose(load(folder / "fit").interval(NEW), fit.interval(NEW), atol=1e-6)


@pytest.mark.parametrize("diffusion", [0.01, [9.0, 9.0]])
def test_the_size_of_the_diffusion_changes_no_error(diffusion):
    plain, scaled = (Model(unit_box(5), PDE(one)).fit(POINTS, Z, X, lam="reml") for one in (1.0, diffusion))
    assert_allclose(scaled.standard_error(NEW), plain.standard_error(NEW), rtol=5e-3)


@pytest.mark.parametrize(("spread", "family"), [(0.0, "poisson"), (0.7, "negative_binomial")])
def test_large_counts_that_a_poisson_field_would_follow(spread, family):
    points = POINTS[:40]
    counts = np.random.default_rng(0).poisson(3000 * np.exp(hills(points) + spread * X[:40, 0]))
    assert messages(lambda: Model(unit_box(12), family="poisson").fit(points, counts))[0].family == family


def test_a_constant_response_has_intervals_and_is_saved(folder):
    fit, _ = messages(lambda: Model(unit_box(4)).fit(POINTS, np.ones(120)))
    fit.save(folder / "fit")
    assert_allclose(load(folder / "fit").interval(NEW), 1.0, atol=1e-6)

from unittest import mock

import numpy as np
import pytest
from cases import hills, sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import minimize, minimize_scalar

from pdereg import PDE, ConvergenceError, Domain, FitWarning, InputError, Model, Unknown
from pdereg.solvers.direct import DirectSolver
from pdereg.stats import pirls

MESH = Mesh(7)
POINTS, _, X = sample(300)
RNG = np.random.default_rng(5)
WEIGHTS, OFFSET, TRIALS = RNG.uniform(0.5, 2, 300), RNG.uniform(0, 0.2, 300), RNG.integers(1, 9, 300)
ETA = 0.4 * hills(POINTS) + X @ [0.2, -0.1] + OFFSET
MEANS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "log": np.exp,
    "inverse": np.reciprocal,
}
PAIRS = [
    *(("binomial", link) for link in ("logit", "probit", "cloglog")),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    *((family, link) for family in ("gamma", "exponential") for link in ("log", "inverse")),
]


def model(family, link=None, pde=None, **options):
    return Model(
        Domain.from_arrays(MESH.nodes, MESH.cells), pde or PDE(), family=family, link=link, **options
    )


def distribution(family, mean, alpha=0.5):
    """SciPy's own, so that the package's formulas are checked against others."""
    if family == "binomial":
        return stats.binom(TRIALS, mean)
    if family == "negative_binomial":
        return stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
    shape = 4 if family == "gamma" else 1
    return stats.poisson(mean) if family == "poisson" else stats.gamma(shape, scale=mean / shape)


def log_likelihoods(family, link, z, eta, alpha):
    """For a scale of 1."""
    frozen = distribution("exponential" if family == "gamma" else family, MEANS[link](eta), alpha)
    return WEIGHTS * (frozen.logpdf(z) if family in ("gamma", "exponential") else frozen.logpmf(z))


def fitted(family, link, lam, **options):
    z = distribution(family, MEANS[link](ETA + 1.5 * (family != "binomial"))).rvs(random_state=0)
    trials = TRIALS if family == "binomial" else None
    return z, model(family, link, **options).fit(
        POINTS, z, X, lam=lam, weights=WEIGHTS, offset=OFFSET, trials=trials
    )


@pytest.mark.parametrize(("family", "lam"), [("poisson", 0.05), ("negative_binomial", "reml")])
def test_kept_factors_spare_factorisations_and_change_no_fit(family, lam, monkeypatch):
    def counted():
        with mock.patch.object(
            DirectSolver, "_factorise", autospec=True, side_effect=DirectSolver._factorise
        ) as made:
            return fitted(family, "log", lam)[1].fitted, made.call_count

    means, count = counted()
    monkeypatch.setattr(pirls, "_drift", lambda state, change: np.inf)
    by_newton, newtons_count = counted()
    assert_allclose(means, by_newton, rtol=1e-7 if lam == 0.05 else 1e-4)
    assert count <= 0.8 * newtons_count


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_the_penalised_score_is_zero(family, link, solver):
    if solver == "iterative" and family == "negative_binomial":
        pytest.skip("its exact edf in every round is slow, and adds nothing to the direct case")
    z, fit = fitted(family, link, 0.05, solver=solver, pde=PDE(transport=[1, 2]))
    f, basis = fit.field(MESH.nodes), MESH.basis(POINTS)
    eta = basis @ f + X @ fit.beta + OFFSET
    above, below = (log_likelihoods(family, link, z, eta + h, fit.dispersion) for h in (1e-5, -1e-5))
    score = (above - below) / 2e-5
    assert_allclose(X.T @ score, 0, atol=1e-5)
    assert_allclose(basis.T @ score, 0.05 * MESH.penalty(transport=[1, 2]) @ f, atol=1e-4)
    assert_allclose(fit.predict(POINTS, X, offset=OFFSET), MEANS[link](eta), rtol=1e-9)
    assert np.sum(fit.deviance_residuals**2) == pytest.approx(fit.deviance)
    mean = MEANS[link](eta)
    frozen = distribution("exponential" if family == "gamma" else family, mean, fit.dispersion)
    assert_allclose(fit.pearson_residuals, np.sqrt(WEIGHTS) * (z - frozen.mean()) / frozen.std(), atol=1e-7)


@pytest.mark.parametrize(("family", "link"), PAIRS)
@pytest.mark.filterwarnings("ignore:The data are overdispersed")
def test_a_huge_lambda_gives_the_plain_glm(family, link):
    z, fit = fitted(family, link, 1e12)

    def loss(values):
        return -log_likelihoods(
            family, link, z, values[0] + X @ values[1:3] + OFFSET, np.exp(values[3])
        ).sum()

    ours = np.array([*fit.field([0.3, 0.3]), *fit.beta, np.log(fit.dispersion)])
    plain = minimize(loss, ours + 0.01, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}).x
    count = 4 if family == "negative_binomial" else 3
    assert_allclose(ours[:count], plain[:count], atol=2e-5)
    assert fit.edf == pytest.approx(3)


def test_wald_errors_of_a_glm():
    _, fit = fitted("poisson", "log", 0.05)
    ridge = Ridge(X, MESH.basis(POINTS), 0.05 * MESH.penalty(), WEIGHTS * fit.fitted)
    assert_allclose(fit.beta_covariance, ridge.sampling[:2, :2], rtol=1e-6)


@pytest.mark.accuracy
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_lambda_minimises_its_criterion(criterion):
    _, fit = fitted("poisson", "log", criterion)
    basis, penalty = MESH.basis(POINTS), MESH.penalty()

    def score(log_lam):
        one = fitted("poisson", "log", np.exp(log_lam))[1]
        if criterion == "gcv":
            return one.gcv
        f, ridge = one.field(MESH.nodes), Ridge(X, basis, one.lam * penalty, WEIGHTS * one.fitted)
        return (
            one.deviance
            + one.lam * f @ penalty @ f
            - np.linalg.slogdet(ridge.bayesian)[1]
            - (len(f) - 1) * log_lam
        )

    best = minimize_scalar(score, bounds=(-7, 1), options={"xatol": 1e-3}).x
    assert np.log(fit.lam) == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize(("family", "truth"), [("negative_binomial", 0.5), ("gamma", 0.25)])
def test_dispersion(family, truth):
    points = sample(3000)[0]
    z = distribution(family, np.exp(2 + hills(points))).rvs(random_state=1)
    assert model(family).fit(points, z).dispersion == pytest.approx(truth, rel=0.1)


def test_counts_with_an_unknown_diffusion():
    points = sample(400)[0]
    z = np.random.default_rng(0).poisson(
        np.exp(2 + np.sin(8 * (points[:, 0] - points[:, 1])) / 2 + hills(points) / 3)
    )
    fit = Model(unit_box(12), PDE(Unknown()), family="poisson").fit(points, z, lam="reml", trace=4)
    assert fit.anisotropy.angle == pytest.approx(np.pi / 4, abs=0.15)


def test_counts_in_a_volume_with_multigrid():
    points = sample(2000, 3)[0]
    z = np.random.default_rng(0).poisson(np.exp(1 + hills(points)))
    fits = [
        Model(unit_box(13, 3), family="poisson", solver=s).fit(points, z, lam=0.05)
        for s in ("direct", "iterative")
    ]
    assert_allclose(fits[1].fitted, fits[0].fitted, rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_warns(link):
    with pytest.warns(FitWarning, match="separates"):
        fit = model("binomial", link).fit(POINTS, X[:, 0] > 0, X, lam=1.0)
    assert_allclose(fit.fitted, X[:, 0] > 0, atol=1e-4)


def test_a_level_with_only_zeros_warns():
    group = np.arange(300) < 20
    with pytest.warns(FitWarning, match="no finite estimate"):
        model("poisson").fit(POINTS, np.where(group, 0, TRIALS), group, lam=1.0)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("lam", [1e-2, 1e3])
@pytest.mark.filterwarnings("ignore:The data are overdispersed")
def test_zeros_beside_millions(lam, solver):
    z = np.where(POINTS[:, 0] > 0.5, 1e6, 0)
    fit = model("poisson", solver=solver).fit(POINTS, z, lam=lam)
    assert fit.fitted.sum() == pytest.approx(z.sum(), rel=1e-8)
    score = MESH.basis(POINTS).T @ (z - fit.fitted)
    assert_allclose(score, lam * MESH.penalty() @ fit.field(MESH.nodes), atol=1e-6 * z.sum() / 49)


@pytest.mark.accuracy
@pytest.mark.parametrize("link", ["log", "inverse"])
def test_gamma_has_no_units(link):
    z = stats.gamma(2, scale=np.exp(2 * hills(POINTS))).rvs(random_state=0)
    one, other = (model("gamma", link).fit(POINTS, z * unit) for unit in (1, 1e6))
    assert_allclose(other.fitted, 1e6 * one.fitted, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "z", "trials", "message"),
    [
        ("poisson", 0 * TRIALS, None, "Every z is zero"),
        ("binomial", TRIALS, TRIALS, "Every z is a success"),
        ("poisson", TRIALS - 2, None, "not negative for the poisson"),
        ("binomial", TRIALS, None, "between 0 and 1"),
        ("binomial", TRIALS, 5, "between 0 and trials"),
        ("gamma", TRIALS - 1, None, "positive for the gamma"),
    ],
)
def test_values_outside_the_family(family, z, trials, message):
    with pytest.raises(InputError, match=message):
        model(family).fit(POINTS, z, trials=trials)


def test_running_out_of_steps_raises(monkeypatch):
    monkeypatch.setattr(pirls, "MOST_STEPS", 1)
    with pytest.raises(ConvergenceError, match="PIRLS did not converge"):
        fitted("poisson", "log", 0.05)

"""The log-likelihood, the AIC and the explained deviance against SciPy's distributions."""

import cases
import numpy as np
import pytest
import shapely
from scipy import special, stats
from scipy.optimize import minimize_scalar

import pdereg

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")

RNG = np.random.default_rng(0)
POINTS = RNG.random((80, 2))
WEIGHTS, OFFSET, TRIALS = RNG.uniform(0.5, 3, 80), RNG.uniform(0, 0.6, 80), RNG.integers(1, 9, 80)
MEAN = np.exp(cases.hills(POINTS))
SIZES, SUCCESSES = RNG.gamma(5, MEAN / 5), RNG.binomial(TRIALS, MEAN / (1 + MEAN))
COUNTS = RNG.negative_binomial(2, 2 / (2 + 2 * MEAN))


def best(function, low, high):
    return -minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-10}).fun


def gamma(mean, scale):
    return stats.gamma.logpdf(SIZES, WEIGHTS / scale, scale=mean * scale / WEIGHTS)


def binomial(mean, _):
    return WEIGHTS * stats.binom.logpmf(SUCCESSES, TRIALS, mean)


# The response, the inverse link, and each row's log-likelihood at a mean and a dispersion.
FAMILIES = {
    ("gaussian", "identity"): (
        SIZES,
        np.asarray,
        lambda m, s: stats.norm.logpdf(SIZES, m, np.sqrt(s / WEIGHTS)),
    ),
    ("poisson", "log"): (COUNTS, np.exp, lambda m, _: WEIGHTS * stats.poisson.logpmf(COUNTS, m)),
    ("negative_binomial", "log"): (
        COUNTS,
        np.exp,
        lambda m, a: WEIGHTS * stats.nbinom.logpmf(COUNTS, 1 / a, 1 / (1 + a * m)),
    ),
    ("binomial", "logit"): (SUCCESSES, special.expit, binomial),
    ("binomial", "probit"): (SUCCESSES, special.ndtr, binomial),
    ("gamma", "log"): (SIZES, np.exp, gamma),
    ("gamma", "inverse"): (SIZES, np.reciprocal, gamma),
    ("exponential", "log"): (SIZES, np.exp, gamma),
}


@pytest.fixture(scope="module")
def domain():
    return cases.unit_box(3)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_every_family(domain, family, link):
    z, mean_of, terms = FAMILIES[family, link]
    trials = TRIALS if family == "binomial" else None
    model = pdereg.Model(domain, family=family, link=link)
    fit = model.fit(POINTS, z, lam=0.1, weights=WEIGHTS, offset=OFFSET, trials=trials)
    has_scale = family in ("gaussian", "gamma")
    expected = terms(fit.fitted, fit.dispersion).sum()
    if has_scale:
        expected = best(lambda scale: terms(fit.fitted, scale).sum(), 0.01, 10)
    assert fit.loglik == pytest.approx(expected, rel=1e-9)
    assert fit.aic == pytest.approx(
        -2 * expected + 2 * (fit.edf + (has_scale or family == "negative_binomial"))
    )

    dispersion = 1.0 if has_scale else fit.dispersion
    null = best(lambda c: terms(mean_of(c + OFFSET), dispersion).sum(), 0.01 if link == "inverse" else -2, 3)
    gain = 2 * (terms(fit.fitted, dispersion).sum() - null)
    assert fit.deviance_explained == pytest.approx(gain / (gain + fit.deviance), rel=1e-8)
    for figure in (f"{fit.loglik:.2f}", f"{fit.aic:.2f}", f"{fit.deviance_explained:.1%}"):
        assert figure in fit.summary()


def test_the_weights_of_proportions_are_their_trials(domain):
    trials = np.where(np.arange(80) < 5, 0, TRIALS)
    fit = pdereg.Model(domain, family="binomial").fit(POINTS, SUCCESSES / TRIALS, weights=trials, lam=0.1)
    assert fit.loglik == pytest.approx(stats.binom.logpmf(SUCCESSES, TRIALS, fit.fitted)[5:].sum())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_null_model_of_totals_is_a_constant_density(domain, family):
    cuts = np.linspace(0, 1, 9) ** 2
    regions = pdereg.Regions(shapely.box(cuts[:-1], 0, cuts[1:], 1), "integral")
    z, areas = np.array([3, 9, 4, 20, 11, 30, 12, 50]), np.diff(cuts)
    fit = pdereg.Model(domain, family=family).fit(regions, z, lam=0.1)
    null = areas * z.sum()
    deviance = np.sum((z - null) ** 2 / areas if family == "gaussian" else 2 * special.kl_div(z, null))
    assert fit.deviance_explained == pytest.approx(1 - fit.deviance / deviance)

"""Estimates that are not finite are always warned of, and finite ones never."""

import numpy as np
import pytest
from cases import sample, unit_box
from numpy.testing import assert_allclose

from pdereg import FitWarning, Model

pytestmark = pytest.mark.filterwarnings("ignore:The data are overdispersed", "ignore:Where there are no data")

POINTS, _, X = sample(120)
RNG = np.random.default_rng(0)
GROUP = np.arange(120) % 4
LEVELS = (GROUP[:, None] == [1, 2, 3]).astype(float)
COUNTS = RNG.poisson(3 * np.exp(np.sin(4 * POINTS[:, 0])) * RNG.gamma(3, 1 / 3, 120))
COINS = (RNG.random(120) < 0.5 + 0.4 * np.sin(6 * POINTS[:, 0])).astype(float)
DISCRETE = [
    ("poisson", "log"),
    ("negative_binomial", "log"),
    *(("binomial", link) for link in ("logit", "probit", "cloglog")),
]


def fit(family, z, covariates, link=None, lam=0.1, solver="direct"):
    return Model(unit_box(5), family=family, link=link, solver=solver).fit(POINTS, z, covariates, lam=lam)


@pytest.mark.accuracy
@pytest.mark.parametrize(("lam", "solver"), [("reml", "direct"), ("gcv", "direct"), (0.1, "iterative")])
@pytest.mark.parametrize(("family", "link"), DISCRETE)
def test_a_reference_level_of_zeros(family, link, lam, solver):
    if solver == "iterative" and family == "negative_binomial":
        pytest.skip("its exact edf in every round is slow, and adds nothing to the direct case")
    z = (COINS if family == "binomial" else COUNTS) * (GROUP > 0)
    with pytest.warns(FitWarning) as caught:
        fit(family, z, np.column_stack([LEVELS, X]), link, lam, solver)
    expected = "['x0', 'x1', 'x2'] separates the outcomes, so β has no finite estimate: in 30 rows (0, 4,"
    assert any(expected in str(one.message) for one in caught)


def test_the_other_rows_are_fitted_as_if_alone():
    with pytest.warns(FitWarning, match="The covariate 'x1' separates"):
        whole = fit("poisson", COUNTS * (GROUP != 2), LEVELS)
    rest = GROUP != 2
    alone = Model(unit_box(5), family="poisson").fit(POINTS[rest], COUNTS[rest], LEVELS[rest, ::2], lam=0.1)
    assert_allclose(whole.fitted[rest], alone.fitted, rtol=1e-4)


def test_quasi_complete_separation_names_rows_as_the_input_numbers_them():
    z = np.where(GROUP == 1, COINS, GROUP > 1)
    z[0] = np.nan
    with (
        pytest.warns(FitWarning, match="missing"),
        pytest.warns(FitWarning, match=r"'x0' separates .* 89 rows \(2, 3, 4, 6,"),
    ):
        fit("binomial", z, np.column_stack([GROUP, X]))


def test_a_combination_of_covariates():
    with pytest.warns(FitWarning, match=r"\['x0', 'x1'\] separates"):
        fit("binomial", X.sum(axis=1) > 0.3, np.column_stack([X, GROUP]))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_one_event_among_zeros_has_finite_estimates(family):
    z = np.arange(120) == np.argmin(np.linalg.norm(X, axis=1))
    fit(family, z, X, lam=1e-7)


def test_the_least_overlap_is_not_separation():
    x = np.r_[np.linspace(-1, -0.1, 59), 1e-5, -1e-5, np.linspace(0.1, 1, 59)]
    fit("binomial", np.arange(120) >= 60, x, lam=10.0)

"""Agreement with fdaPDE."""

import numpy as np
import pytest
from cases import fit_of, load
from numpy.testing import assert_allclose

TOLERANCES = {"direct": 1e-6, "iterative": 1e-5}
NAMES = [
    "laplace",
    "covariates",
    "quadratic_elements",
    "transport_dirichlet",
    "varying_forcing",
    "volume",
    "surface",
    "poisson",
    "binomial",
    "areal_means",
    "separable_coefficient",
    "parabolic",
]

pytestmark = pytest.mark.parametrize("solver", TOLERANCES)


@pytest.mark.parametrize("name", NAMES)
def test_case(name, solver):
    case = load(name)
    fit, expected, tolerance = fit_of(case, solver=solver), case["expected"], TOLERANCES[solver]
    assert fit.solver == solver
    assert_allclose(
        fit.field(case["probes"], case.get("probe_times")), expected["field"], atol=tolerance, rtol=0
    )
    for figure in {"beta", "edf", "gcv"} & set(expected):
        value = getattr(fit, figure)
        if name == "areal_means" and figure == "gcv":
            # fdaPDE leaves the regions' weights out of this one sum.
            assert value != pytest.approx(expected[figure], rel=0.1)
            value *= np.sum(fit.residuals**2) / fit.deviance
        assert_allclose(value, expected[figure], rtol=tolerance)


def test_gcv_over_a_list(solver):
    case = load("laplace")
    fit, expected = fit_of(case, case["lam_grid"], solver=solver), case["expected"]
    assert_allclose(fit.gcv_curve.lam, case["lam_grid"])
    assert_allclose(fit.gcv_curve.edf, expected["edf_grid"], rtol=TOLERANCES[solver])
    assert_allclose(fit.gcv_curve.gcv, expected["gcv_grid"], rtol=TOLERANCES[solver])
    assert fit.lam == case["lam_grid"][np.argmin(expected["gcv_grid"])]


def test_dirichlet_values_at_a_small_lambda(solver):
    case = load("transport_dirichlet")
    field = fit_of(case, 0.005, solver=solver).field(case["probes"][:2])
    assert_allclose(field, [0.85427057, 0.74539278], atol=TOLERANCES[solver], rtol=0)


@pytest.mark.parametrize("method", ["wald", "speckman"])
def test_tests_of_beta(method, solver):
    case = load("covariates")
    result, expected = fit_of(case, solver=solver).test(method), case["expected"][method]
    assert_allclose(result.intervals, expected["intervals"], atol=TOLERANCES[solver], rtol=0)
    assert_allclose(np.log(result.pvalues), np.log(expected["pvalues"]), rtol=TOLERANCES[solver])

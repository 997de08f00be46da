"""Choosing λ, against dense algebra."""

import numpy as np
import pytest
from cases import hills, sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from pdereg import PDE, Domain, FitWarning, Model

MESH = Mesh(11)


def model(pde=None, **options):
    return Model(Domain.from_arrays(MESH.nodes, MESH.cells), pde or PDE(), **options)


@pytest.mark.parametrize("count", [90, 400], ids=["n < N", "n > N"])
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_optimum_is_that_of_dense_algebra(criterion, count):
    points, z, x = sample(count)
    weights = np.random.default_rng(1).uniform(0.5, 2, count)
    basis, penalty = MESH.basis(points), MESH.penalty()

    def score(log_lam, name=criterion):
        ridge = Ridge(x, basis, np.exp(log_lam) * penalty, weights)
        if name == "reml":
            return ridge.reml(z, 3)
        return count * weights @ (z - ridge.hat @ z) ** 2 / (count - np.trace(ridge.hat)) ** 2

    fit = model().fit(points, z, x, weights=weights, lam=criterion)
    assert np.log(fit.lam) == pytest.approx(minimize_scalar(score, bounds=(-12, 0)).x, abs=1e-3)
    hat = Ridge(x, basis, fit.lam * penalty, weights).hat
    assert fit.edf == pytest.approx(np.trace(hat), rel=1e-8)
    assert fit.sigma2 == pytest.approx(weights @ (z - hat @ z) ** 2 / (count - np.trace(hat)), rel=1e-8)
    assert_allclose(fit.loo(), (z - hat @ z) / (1 - np.diag(hat)), atol=1e-8)
    assert_allclose(
        fit.gcv_curve.gcv[::8], [score(np.log(lam), "gcv") for lam in fit.gcv_curve.lam[::8]], rtol=1e-6
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_stochastic_trace_finds_the_same_lambda(criterion, solver):
    points, z, x = sample(1500)
    exact = model().fit(points, z, x, lam=criterion)
    rough = model(solver=solver).fit(points, z, x, lam=criterion, trace=16)
    assert (exact.probes, rough.probes) == (0, 16)
    assert rough.lam == pytest.approx(exact.lam, rel=0.25)
    assert rough.edf == pytest.approx(
        model().fit(points, z, x, lam=rough.lam).edf, abs=3 * np.sqrt(2 * exact.edf / 16)
    )
    assert rough.edf == pytest.approx(model().fit(points, z, x, lam=rough.lam, trace=16).edf, rel=1e-3)


def test_a_list_spanning_many_decades_with_the_stochastic_trace():
    points, z, _ = sample(1000)
    lams = np.logspace(-6, 2, 5)
    curve = model().fit(points, z, lam=lams, trace=4).gcv_curve
    assert_allclose(curve.gcv, [model().fit(points, z, lam=lam, trace=4).gcv for lam in lams], rtol=2e-4)


@pytest.mark.parametrize("noise", [1e-2, 1.0])
def test_the_search_goes_far_from_its_first_guess(noise):
    points = sample(3000)[0]
    z = hills(points) + noise * np.random.default_rng(2).normal(size=3000)
    fit = Model(unit_box(40)).fit(points, z, lam="gcv", trace=8)
    assert fit.gcv < min(
        Model(unit_box(40)).fit(points, z, lam=fit.lam * step, trace=8).gcv for step in (0.8, 1.25)
    )


def test_leave_one_out_equals_refitting():
    points, z, x = sample(60)
    pde = PDE(transport=[2, 1], forcing=3.0)
    residuals = model(pde).fit(points, z, x, lam=0.01).loo()
    for row in (0, 31):
        rest = model(pde).fit(*(np.delete(a, row, axis=0) for a in (points, z, x)), lam=0.01)
        assert residuals[row] == pytest.approx(z[row] - rest.predict(points[[row]], x[[row]])[0], abs=1e-9)


def test_stochastic_leverages_are_close():
    points, z, _ = sample(1000)
    exact, rough = (model().fit(points, z, lam=1e-3, trace=trace) for trace in ("exact", 4))
    leverages = [1 - fit.residuals / fit.loo() for fit in (exact, rough)]
    # A ratio of two sums of 64 squares has a relative error of 2/√64.
    assert np.std(leverages[1] / leverages[0]) == pytest.approx(2 / 8, rel=0.2)
    assert leverages[1].sum() == pytest.approx(exact.edf, rel=0.05)


def test_rho_is_lambda_in_the_papers_form():
    points, z, _ = sample(100)
    big = Model(Domain.box([0, 0], [2, 2], 8))
    fit = big.fit(2 * points, z, rho=0.2)
    assert (fit.lam, fit.rho) == pytest.approx((0.2 * 100 / (0.8 * 4), 0.2))


def test_a_forcing_that_no_field_can_meet_does_not_move_reml():
    points, z, _ = sample(200)
    plain, forced = (model(PDE(forcing=u)).fit(points, z, lam="reml") for u in (0.0, 500.0))
    assert forced.lam == pytest.approx(plain.lam, rel=1e-3)


def test_warnings_at_the_ends():
    points, z, x = sample(100)
    with pytest.warns(FitWarning, match="lower end.*extend the list"):
        model().fit(points, z, x, lam=[1, 10, 100])
    with pytest.warns(FitWarning, match="upper end"):
        fit = model().fit(np.repeat(points, 2, axis=0), np.tile([1.0, -1.0], 100), lam="gcv")
    assert fit.edf == pytest.approx(1, abs=0.01)
    assert "show nothing" in str(model().fit(np.repeat(points, 2, axis=0), np.tile([1.0, -1.0], 100)).check())
    with pytest.warns(FitWarning) as caught:
        model().fit(points[:40], hills(points[:40]))
    assert any("degrees of freedom for 40 rows" in str(warning.message) for warning in caught)


def test_intercept():
    points, z, x = sample(100)
    absorbed = model().fit(points, z, x, lam=0.01, intercept=True)
    assert absorbed.names == ["x0", "x1"]
    fit = model(PDE(reaction=20.0)).fit(points, z + 50, x, lam=0.01, intercept=True)
    ridge = Ridge(np.column_stack([np.ones(100), x]), MESH.basis(points), 0.01 * MESH.penalty(reaction=20.0))
    assert fit.names == ["Intercept", "x0", "x1"]
    assert_allclose(fit.beta, (ridge.solve @ (z + 50))[:3], rtol=1e-8)
    assert_allclose(fit.predict(points, x), fit.fitted, rtol=1e-10)
    assert str(fit.test()) in fit.summary()


def test_a_stochastic_search_stops_short_of_interpolation():
    points = sample(300)[0]
    with pytest.warns(FitWarning) as caught:
        fit = Model(unit_box(60)).fit(points, hills(points), trace=8)
    assert any("lower end" in str(warning.message) for warning in caught)
    assert fit.edf == pytest.approx(270)

"""The uncertainty of what was estimated, and what it adds to that of the fit."""

import numpy as np
import pytest
from cases import messages, sample, unit_box

import pdereg
from pdereg import PDE, Unknown
from pdereg.fit import result_of
from pdereg.stats.fits import fit_at
from pdereg.stats.inference.roughness import Roughness
from pdereg.stats.search.reml import Reml

POINTS, Z, COVARIATES = sample(300)


@pytest.fixture(scope="module")
def fit():
    model = pdereg.Model(unit_box(10), PDE(Unknown(), reaction=Unknown()))
    return messages(lambda: model.fit(POINTS, Z, COVARIATES, lam="reml", intercept=True))[0]


def test_the_error_of_lambda_is_that_of_the_likelihood():
    fit = pdereg.Model(unit_box(10)).fit(POINTS, Z, COVARIATES, lam="reml")
    state = result_of(fit).source.state
    low, middle, high = (
        Reml().value(fit_at(state.problem, state.lam * np.exp(x), {})) for x in (-0.1, 0, 0.1)
    )
    one = fit.uncertainty()["λ"]
    assert one.standard_error / one.estimate == pytest.approx(0.1 / np.sqrt(low - 2 * middle + high), rel=0.3)
    assert one.lower < one.estimate == fit.lam < one.upper
    assert not pdereg.Model(fit.domain).fit(POINTS, Z, lam=0.1).uncertainty()


def test_the_summary_has_every_estimate(fit):
    names = ["λ", "diffusion angle", "diffusion ratio", "reaction", "range, major", "range, minor"]
    assert list(fit.uncertainty()) == names and all(name in fit.summary() for name in names)
    assert fit.uncertainty()["diffusion ratio"].estimate == pytest.approx(fit.anisotropy.ratio)


@pytest.mark.tiny
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_unconditional_errors_add_what_refits_show(family, monkeypatch):
    monkeypatch.setattr(Roughness, "of", lambda choice: Roughness())
    z = Z if family == "gaussian" else np.round(np.exp(2 + Z / 3))
    model = pdereg.Model(unit_box(6), PDE(Unknown()), family=family)
    fit, _ = messages(lambda: model.fit(POINTS, z, COVARIATES, lam="reml"))
    estimation = result_of(fit).source
    curvature = estimation.curvature
    refits = [
        fit_at(estimation.state.problem, *curvature.after(1e-4 * step)).eta for step in curvature.root.T
    ]
    expected = estimation.smoother.rows.gather(np.sum(((refits - estimation.state.eta) / 1e-4) ** 2, axis=0))
    added = (
        fit.standard_error(POINTS, COVARIATES) ** 2
        - fit.standard_error(POINTS, COVARIATES, unconditional=False) ** 2
    )
    np.testing.assert_allclose(added, expected, rtol=0.01, atol=1e-3 * expected.max())


def test_draws_intervals_and_covariances_agree(fit):
    errors = fit.standard_error(POINTS[:5], unconditional=True)
    np.testing.assert_allclose(np.diag(fit.covariance(POINTS[:5], unconditional=True)), errors**2)
    np.testing.assert_allclose(
        np.ptp(fit.interval(POINTS[:5], kind="field", unconditional=True), axis=1),
        3.919928 * errors,
        rtol=1e-6,
    )
    extra = fit.draws(400).field(POINTS[:5]) - fit.draws(400, unconditional=False).field(POINTS[:5])
    np.testing.assert_allclose(
        np.mean(extra**2, axis=1),
        errors**2 - fit.standard_error(POINTS[:5], unconditional=False) ** 2,
        rtol=0.3,
    )


def test_an_automatic_fit_is_unconditional_and_robust():
    table = {"x": POINTS[:, 0], "y": POINTS[:, 1], "a": COVARIATES[:, 0], "b": COVARIATES[:, 1], "z": Z}
    fit = pdereg.autofit(table, "z ~ a + b", ("x", "y"), domain=unit_box(8))
    np.testing.assert_array_equal(fit.interval(table), fit.interval(table, unconditional=True))
    assert (fit.standard_error(table) > fit.standard_error(table, unconditional=False)).all()
    assert str(fit.test()) == str(fit.test("robust")) in fit.summary()


def test_the_bayesian_test_has_the_covariance_of_generalised_least_squares():
    fit = pdereg.Model(unit_box(6)).fit(POINTS, Z, COVARIATES, lam=0.01)
    smoothed = np.column_stack(
        [pdereg.Model(fit.domain).fit(POINTS, x, lam=0.01).fitted for x in COVARIATES.T]
    )
    covariance = fit.sigma2 * np.linalg.inv(COVARIATES.T @ (COVARIATES - smoothed))
    np.testing.assert_allclose(fit.test("bayesian").standard_errors, np.sqrt(np.diag(covariance)))
    assert (fit.test("bayesian").standard_errors > fit.test("wald").standard_errors).all()


@pytest.mark.accuracy
def test_a_transport_whose_sense_is_open_is_warned_of():
    # A half turn leaves the mesh and these rows as they are, and reverses the transport.
    points = np.vstack([POINTS, 1 - POINTS])
    z = np.cos(9 * (points[:, 1] - 0.5)) + 0.2 * np.tile(COVARIATES[:, 0], 2)
    _, said = messages(
        lambda: pdereg.Model(unit_box(10), PDE(transport=Unknown())).fit(points, z, lam="reml")
    )
    assert "from its reverse" in said


def test_a_transport_whose_reverse_is_clearly_likelier_is_warned_of(monkeypatch):
    monkeypatch.setattr("pdereg.stats.search.reml.Reml.gap", lambda reml, state, rival: -13.0)
    model = pdereg.Model(unit_box(6), PDE(transport=Unknown()))
    _, said = messages(lambda: model.fit(POINTS, np.cos(9 * POINTS[:, 1]) + COVARIATES[:, 0], lam="reml"))
    assert "prefers the reverse of the transport, by 13.0" in said and "cannot tell" not in said

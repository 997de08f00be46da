"""With lam="gcv", fits give what release 0.1.0 (commit 0684897) gave, on any number of ranks."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import pdereg

PLACES = np.array([[0.2, 0.7], [0.5, 0.5], [0.85, 0.15]])


def unit_box(cells, dim=2):
    return pdereg.Domain.box([0] * dim, [1] * dim, cells)


def hills(points):
    return np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])


def assert_gives(fit, predictions, *, lam, edf, beta, predicted):
    """The criterion is flat around its optimum, so λ has the widest tolerance."""
    assert_allclose(fit.lam, lam, rtol=5e-3)
    assert_allclose(fit.edf, edf, rtol=1e-3)
    assert_allclose(fit.beta, beta, rtol=1e-3)
    assert_allclose(predictions, predicted, rtol=1e-3, atol=1e-4)


def test_the_swiss_rainfall_of_the_readme():
    stations = pdereg.datasets.swiss_rainfall()
    domain = pdereg.Domain.around(stations[["x", "y"]])
    model = pdereg.Model(domain, pdereg.PDE(diffusion=pdereg.Unknown()))
    fit = model.fit_table(stations, "rainfall ~ altitude", coords=("x", "y"), lam="gcv")
    predictions = fit.predict(stations.iloc[[0, 200, 400]])
    assert_gives(
        fit, predictions, lam=10.0862, edf=124.133, beta=[-0.0113996], predicted=[143.938, 193.805, 226.617]
    )
    assert [fit.anisotropy.angle, fit.anisotropy.ratio] == pytest.approx([0.762061, 6.83608], rel=5e-3)


def test_gaussian_with_covariates():
    rng = np.random.default_rng(1)
    points, covariates = rng.random((800, 2)), rng.normal(size=(800, 2))
    z = hills(points) + covariates @ [1.5, -0.5] + 0.2 * rng.normal(size=800)
    fit = pdereg.Model(unit_box(14)).fit(points, z, covariates, lam="gcv")
    predictions = fit.predict(PLACES, [[0, 0], [1, 0], [0, -1]])
    assert_gives(
        fit,
        predictions,
        lam=0.00446497,
        edf=44.886,
        beta=[1.50345, -0.486234],
        predicted=[-0.761476, 1.24919, -0.29055],
    )
    assert_allclose(fit.test("wald").standard_errors, [0.00745833, 0.00748651], rtol=1e-3)


def test_poisson_with_an_offset():
    rng = np.random.default_rng(2)
    points, depth, effort = rng.random((700, 2)), rng.normal(size=700), rng.uniform(5, 15, 700)
    counts = rng.poisson(effort * np.exp(0.7 * hills(points) + 0.3 * depth))
    fit = pdereg.Model(unit_box(10), family="poisson").fit(
        points, counts, depth, offset=np.log(effort), lam="gcv"
    )
    predictions = fit.predict(PLACES, [-1, 0, 1], offset=0)
    assert_gives(
        fit, predictions, lam=0.206509, edf=22.4037, beta=[0.303333], predicted=[0.456736, 0.825571, 0.89938]
    )


def test_splines_in_time():
    rng = np.random.default_rng(3)
    points, times = rng.random((900, 2)), rng.uniform(0, 2, 900)
    z = hills(points) * np.cos(times) + np.sin(3 * times) + 0.2 * rng.normal(size=900)
    fit = pdereg.Model(unit_box(5), time=pdereg.Splines(4)).fit(points, z, times=times, lam="gcv")
    predictions = fit.predict(PLACES, times=[0.2, 1.4, 1.7])
    assert_gives(
        fit,
        predictions,
        lam=[0.00678656, 0.0436948],
        edf=101.517,
        beta=[],
        predicted=[-0.144954, -0.871436, -0.872406],
    )


def test_parabolic():
    rng = np.random.default_rng(4)
    points, times = rng.random((900, 2)), rng.uniform(0, 1, 900)
    z = np.cos(np.pi * points).prod(axis=1) * np.exp(-times) + 0.3 * hills(points) * times
    z += 0.1 * rng.normal(size=900)
    fit = pdereg.Model(unit_box(5), time=pdereg.Parabolic(5)).fit(points, z, times=times, lam="gcv")
    predictions = fit.predict(PLACES, times=[0.1, 0.9, 0.3])
    assert_gives(
        fit,
        predictions,
        lam=[0.0024282, 34.4717],
        edf=55.8388,
        beta=[],
        predicted=[-0.496664, 0.0124765, -0.627009],
    )


def test_regions():
    rng = np.random.default_rng(5)
    corners, income = np.mgrid[0:20, 0:20].reshape(2, -1).T / 20, rng.normal(size=400)
    squares = pdereg.Regions([shapely.box(*corner, *(corner + 0.05)) for corner in corners])
    z = hills(corners + 0.025) + 0.8 * income + 0.2 * rng.normal(size=400)
    fit = pdereg.Model(unit_box(12)).fit(squares, z, income, lam="gcv")
    new = pdereg.Regions([shapely.box(*(place - 0.1), *(place + 0.1)) for place in PLACES])
    predictions = fit.predict(new, [0, 1, -1])
    assert_gives(
        fit,
        predictions,
        lam=7.90961e-06,
        edf=35.4998,
        beta=[0.794057],
        predicted=[-0.670888, 0.582013, -1.43995],
    )


def test_a_volume_with_random_probes():
    rng = np.random.default_rng(6)
    points, depth = rng.random((4000, 3)), rng.normal(size=4000)
    z = hills(points) + points[:, 2] ** 2 + 0.5 * depth + 0.3 * rng.normal(size=4000)
    fit = pdereg.Model(unit_box(11, dim=3)).fit(points, z, depth, lam="gcv")
    predictions = fit.predict(np.column_stack([PLACES, [0.3, 0.9, 0.1]]), [0, 1, -1])
    assert fit.probes > 0
    assert_gives(
        fit,
        predictions,
        lam=0.0349029,
        edf=174.804,
        beta=[0.498256],
        predicted=[-0.616462, 1.09402, -1.17742],
    )

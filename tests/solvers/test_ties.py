"""Islands whose own data cannot set their level."""

import numpy as np
import pytest
import shapely
from dense import Mesh
from numpy.testing import assert_allclose

from pdereg import Domain, FitWarning, Model, Regions, Splines

MESH = Mesh(5)
RNG = np.random.default_rng(0)
POINTS = np.vstack([RNG.random((120, 2)), 2 + RNG.random((20, 2)) / 20])
ON_ISLAND = np.arange(140) >= 120
ISLAND = [[2.02, 2.03]]
SQUARES = [shapely.box(x, y, x + 0.25, y + 0.25) for x in np.arange(4) / 4 for y in np.arange(4) / 4]
SHARED = [*SQUARES[:-1], SQUARES[-1] | shapely.box(2, 2, 3, 3)]
COUNTS = np.r_[np.tile([3, 9, 20], 5), 40]


def model(family, **options):
    nodes = np.vstack([MESH.nodes, 2 + MESH.nodes / 20])
    return Model(
        Domain.from_arrays(nodes, np.vstack([MESH.cells, MESH.cells + 25])), family=family, **options
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_island_of_zeros_gets_half_an_event(solver):
    z = np.random.default_rng(1).poisson(4, 140) * ~ON_ISLAND
    with pytest.warns(FitWarning, match=r"20 rows \(120, .*no finite estimate of its own"):
        fit = model("poisson", solver=solver).fit(POINTS, z, lam=1.0)
    assert_allclose(fit.predict(ISLAND), z.mean() * 0.5 / (20 * z.mean() + 0.5), rtol=1e-6)
    assert_allclose(fit.standard_error(ISLAND), np.sqrt(2), rtol=1e-3)
    assert_allclose(fit.residuals, z - fit.fitted, atol=1e-12)
    alone = Model(Domain.from_arrays(MESH.nodes, MESH.cells), family="poisson")
    assert_allclose(fit.fitted[:120], alone.fit(POINTS[:120], z[:120], lam=1.0).fitted, rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_island_of_successes_with_time(link):
    rng = np.random.default_rng(2)
    z = (rng.random(140) < 0.5) | ON_ISLAND
    with pytest.warns(FitWarning, match="no finite estimate of its own"):
        fit = model("binomial", link=link, time=Splines(3)).fit(POINTS, z, times=rng.random(140), lam=(1, 1))
    ((low, high),) = fit.interval(ISLAND, times=0.5)
    assert 0.5 < low < 0.9 < fit.predict(ISLAND, times=0.5)[0] < high < 1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_an_island_takes_the_level_of_the_region_that_it_shares(family, solver):
    with pytest.warns(FitWarning, match="mean of the field over the rest"):
        fit = model(family, solver=solver).fit(Regions(SHARED), COUNTS, lam=1e-2)
    host = Regions(SQUARES[-1:])
    assert_allclose(fit.field(ISLAND), fit.field(host), rtol=1e-9)
    assert_allclose(fit.predict(Regions(SHARED)), fit.fitted, rtol=1e-9)
    error = fit.standard_error(ISLAND)
    assert 1.3 * fit.standard_error(host) < error < np.inf
    assert_allclose(fit.covariance(ISLAND)[0], error**2, rtol=1e-6)
    if solver == "direct":
        assert_allclose(fit.draws(800).standard_error(ISLAND), error, rtol=0.1)


def test_a_shared_island_follows_its_region_through_time():
    times = np.repeat(np.linspace(0, 1, 4), 16)
    z = np.tile(COUNTS, 4) * np.repeat([1, 3, 2, 1], 16)
    with pytest.warns(FitWarning, match="do not determine 1 of"):
        fit = model("poisson", time=Splines(4)).fit(Regions(SHARED * 4), z, times=times, lam=(1e-2, 1e-3))
    host = Regions(SQUARES[-1:] * 3)
    assert_allclose(fit.curve(ISLAND, [0, 0.4, 1]), fit.field(host, [0, 0.4, 1]), rtol=1e-9)


@pytest.mark.filterwarnings("error")
def test_an_island_with_a_region_of_its_own_is_left_alone():
    fit = model("poisson").fit(Regions([*SQUARES, shapely.box(2, 2, 3, 3)]), np.r_[COUNTS, 1], lam=1e-2)
    assert_allclose(fit.predict(ISLAND), 1, rtol=1e-6)

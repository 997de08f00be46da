"""The iterative solver on blocks of columns, and the solves that searches spend."""

from unittest import mock

import numpy as np
import pytest
from cases import hills, sample, unit_box
from numpy.testing import assert_allclose

from pdereg import PDE, Dirichlet, Model, Splines, Unknown
from pdereg.fit import result_of
from pdereg.smoother import Setting
from pdereg.solvers.iterative.gmres import IterativeSolver
from pdereg.solvers.iterative.grids import Grids


def counted(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.fixture(scope="module")
def domain():
    return unit_box(50)


def test_each_column_of_a_block_is_solved_to_its_own_size(domain):
    points, z, _ = sample(800)
    pde = PDE(forcing=5.0, boundary=Dirichlet(1.0))
    data = np.column_stack([1e-9 * z, 0 * z, 1e9 * np.cos(40 * z), z])
    affine = np.array([False, False, False, True])
    fields = []
    for solver in ("direct", "iterative"):
        smoother = result_of(Model(domain, pde, solver=solver).fit(points, z, lam=1.0)).source.smoother
        setting = Setting(np.ones(smoother.rows.size), 1e-3, {})
        fields.append(
            smoother.smooth(setting, data[smoother.rows.indices], affine=affine).f / [1e-9, 1, 1e9, 1]
        )
    assert_allclose(*fields, atol=1e-6)
    assert not fields[1][:, 1].any()


@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
@pytest.mark.parametrize(("rows", "lam", "is_enough"), [(2000, 0.01, True), (150, 1e-8, False)])
def test_a_block_without_room_for_its_basis_gets_a_head_start(domain, monkeypatch, rows, lam, is_enough):
    monkeypatch.setattr("pdereg.solvers.iterative.gmres._BASIS_BYTES", 1)
    points, z, x = sample(rows)
    with counted(IterativeSolver, "_correction") as runs:
        fit = Model(domain, solver="iterative").fit(points, z, x, lam=lam)
        assert (runs.call_count == 1) == is_enough
    assert_allclose(fit.fitted, Model(domain, solver="direct").fit(points, z, x, lam=lam).fitted, atol=1e-6)


def test_covariates_cost_no_solve_of_their_own(domain):
    points, z, _ = sample(2000)
    covariates = np.random.default_rng(0).normal(size=(2000, 10))
    with counted(IterativeSolver, "_solve_block") as solves:
        fit = Model(domain, solver="iterative").fit(points, z, covariates, lam=0.01)
        assert solves.call_count == 1
    assert fit.iterations < 25
    assert_allclose(
        fit.beta, Model(domain, solver="direct").fit(points, z, covariates, lam=0.01).beta, atol=1e-8
    )


def test_gcv_takes_a_few_solves_and_one_set_of_coarse_matrices(domain):
    points, z, x = sample(5000)
    with counted(IterativeSolver, "_solve_block") as solves, counted(Grids, "coarsened") as products:
        fit = Model(domain, solver="iterative").fit(points, z, x, lam="gcv", trace=4)
        assert solves.call_count <= 9
        assert products.call_count == 1
    direct = Model(domain, solver="direct").fit(points, z, x, lam=fit.lam * np.geomspace(0.5, 2, 15), trace=4)
    assert fit.gcv == pytest.approx(direct.gcv, rel=1e-5)
    assert fit.lam == pytest.approx(direct.lam, rel=0.01)


@pytest.mark.accuracy
def test_a_large_cascade_stops_beyond_its_valley_with_the_same_answer(monkeypatch):
    points, _, _ = sample(4000)
    rng = np.random.default_rng(1)
    waves = rng.normal(size=(100, 2)) * [12, 5]
    z = np.cos(points @ waves.T + rng.uniform(0, 7, 100)).sum(axis=1) / 7 + rng.normal(0, 0.05, 4000)
    model = Model(unit_box(30), PDE(Unknown()))
    frugal = model.fit(points, z, lam="gcv", trace=8)
    monkeypatch.setattr("pdereg.stats.search.cascade._FAR_BEHIND", np.inf)
    thorough = model.fit(points, z, lam="gcv", trace=8)
    assert len(frugal.path) < len(thorough.path)
    assert frugal.gcv == pytest.approx(thorough.gcv, rel=1e-6)


def test_the_modes_of_splines_share_their_levels():
    points, z, _ = sample(4000)
    times = np.random.default_rng(1).random(4000)
    z += np.sin(4 * times) * hills(points)
    with counted(Grids, "coarsened") as products:
        fits = [
            Model(unit_box(22), time=Splines(4), solver=solver).fit(points, z, times=times, lam=(0.01, 0.01))
            for solver in ("direct", "iterative")
        ]
        assert products.call_count == 1
    assert_allclose(fits[1].fitted, fits[0].fitted, atol=1e-6)
    assert fits[1].iterations < 30

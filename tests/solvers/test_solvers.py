import numpy as np
import pytest
import shapely
from cases import hills, sample, unit_box
from dense import Mesh
from numpy.testing import assert_allclose

from pdereg import PDE, ConvergenceError, Dirichlet, Domain, FitWarning, Model, Regions
from pdereg.fit import result_of


def both(domain, pde, where, z, lam, **options):
    return [
        Model(domain, pde, solver=solver, **options).fit(where, z, lam=lam)
        for solver in ("direct", "iterative")
    ]


@pytest.mark.parametrize(("dim", "sizes"), [(2, (48, 96, 192)), (3, (13, 20, 30))])
def test_iterations_stay_bounded(dim, sizes):
    points, z, _ = sample(5000, dim)
    counts = [Model(unit_box(n, dim), solver="iterative").fit(points, z, lam=0.01).iterations for n in sizes]
    assert 0 < max(counts) <= 30
    assert counts[-1] <= counts[0] + 6


@pytest.mark.parametrize(("dim", "cells"), [(2, 60), (3, 13)])
@pytest.mark.parametrize("peclet", [1, 5, 50])
@pytest.mark.filterwarnings("ignore:Where there are no data")
def test_strong_transport(dim, cells, peclet):
    points, z, _ = sample(2000, dim)
    speed = 2 * peclet * cells
    pde = PDE(transport=speed * np.array([0.8, 0.6, 0.0])[:dim])
    direct, iterative = both(unit_box(cells, dim), pde, points, z, 1 / speed**2)
    probes = np.random.default_rng(1).random((500, dim))
    assert_allclose(iterative.field(probes), direct.field(probes), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "lam"),
    [("clustered", 1e-3), ("few", 1e-6), ("stiff", 1e8), ("anisotropic", 1e-2), ("dirichlet", 1e-2)],
)
def test_solvers_agree_on_hard_problems(name, lam):
    points = sample(200 if name == "few" else 3000)[0]
    if name == "clustered":
        points[150:] *= 0.1
    pde = {
        "anisotropic": PDE(diffusion=[[2.6, 2.4], [2.4, 2.6]]),
        "dirichlet": PDE(forcing=30.0, boundary=Dirichlet(1e3, lambda p: p[:, 0] < 1e-9)),
    }.get(name, PDE())
    direct, iterative = both(unit_box(60), pde, points, hills(points) + 1e3, lam)
    probes = np.random.default_rng(1).random((500, 2))
    assert_allclose(iterative.field(probes), direct.field(probes), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("name", "most"),
    [("laplace", 200), ("dirichlet", 200), ("anisotropic", 150), ("quadratic", 450), ("weighted", 450)],
)
@pytest.mark.filterwarnings("ignore:Where there are no data")
def test_iterations_stay_moderate_near_interpolation(name, most):
    """The block preconditioner alone takes about twice the limit."""
    points, z, _ = sample(300, 3)
    pde = {
        "dirichlet": PDE(reaction=3.0, forcing=30.0, boundary=Dirichlet(2.0, lambda p: p[:, 0] < 1e-9)),
        "anisotropic": PDE(diffusion=np.eye(3) + 0.5),
    }.get(name, PDE())
    degree = 2 if name == "quadratic" else 1
    weights = np.geomspace(0.1, 10, 300) if name == "weighted" else None
    direct, iterative = (
        Model(unit_box(16 // degree, 3), pde, degree=degree, solver=solver).fit(
            points, z, weights=weights, lam=2e-6
        )
        for solver in ("direct", "iterative")
    )
    probes = np.random.default_rng(1).random((500, 3))
    assert_allclose(iterative.field(probes), direct.field(probes), atol=1e-5, rtol=0)
    assert iterative.iterations <= most


def test_near_interpolation_with_islands_that_have_few_or_no_data():
    ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    domain = Domain.from_polygon(
        shapely.MultiPolygon([[ring + np.array([2 * k, 0])] for k in range(3)]), h=0.025
    )
    points = np.vstack([sample(300)[0], [[2.5, 0.5]]])
    with pytest.warns(FitWarning, match="no data|no observations"):
        direct, iterative = both(domain, PDE(), points, hills(points), 1e-7)
    probes = np.random.default_rng(1).random((500, 2)) + np.repeat([[0, 0], [2, 0]], 250, axis=0)
    assert_allclose(iterative.field(probes), direct.field(probes), atol=1e-5, rtol=0)
    assert iterative.iterations <= 150


def test_a_list_of_lambdas_that_needs_both_preconditioners():
    points = sample(12, 3)[0]
    with pytest.warns(FitWarning, match="GCV"):
        direct, iterative = both(unit_box(12, 3), PDE(), points, points[:, 0], [1e-6, 1e-5, 1e-1, 1e3])
    assert iterative.lam == direct.lam
    assert_allclose(iterative.gcv_curve, direct.gcv_curve, rtol=1e-3)


def test_quadratic_elements_with_multigrid():
    points, z, _ = sample(2000, 3)
    direct, iterative = both(unit_box(7, 3), PDE(), points, z, 1e-2, degree=2)
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-6)
    assert iterative.iterations <= 40


@pytest.mark.filterwarnings("ignore:Where there are no data")
def test_large_regions_keep_the_system_sparse():
    centres = np.random.default_rng(0).random((40, 2))
    regions = Regions([shapely.Point(centre).buffer(0.4) for centre in centres])
    direct, iterative = both(unit_box(60), PDE(), regions, hills(centres), 1e-6)
    assert not result_of(direct).source.smoother.solver.system.has_sparse_gram
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-6)
    assert_allclose(direct.field(regions), direct.fitted, atol=1e-12)


def test_rounding_is_no_failure_where_half_the_rows_have_almost_no_weight():
    mesh, (points, z, _) = Mesh(12), sample(60)
    weights, basis = np.where(points[:, 0] < 0.5, 1e-10, 1.0), mesh.basis(points)
    fit = Model(Domain.from_arrays(mesh.nodes, mesh.cells)).fit(points, z, weights=weights, lam=1e-10)
    # The normal equations would lose these digits; least squares on their root keeps them.
    values, vectors = np.linalg.eigh(1e-10 * mesh.penalty())
    root = np.vstack([np.sqrt(weights)[:, None] * basis, (vectors * np.sqrt(np.maximum(values, 0))).T])
    assert fit.edf == pytest.approx(np.sum(np.linalg.qr(root)[0][:60] ** 2), abs=1e-4)


def test_an_unconverged_solve_raises():
    points, z, _ = sample(500)
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        Model(unit_box(20), solver="iterative", petsc_options={"ksp_max_it": 2}).fit(points, z, lam=0.01)


def test_a_loose_krylov_tolerance_does_not_loosen_the_fit():
    points, z, _ = sample(500)
    loose = {"ksp_rtol": 1e-3, "ksp_pc_side": "left"}
    fit = Model(unit_box(20), solver="iterative", petsc_options=loose).fit(points, z, lam=0.01)
    assert_allclose(fit.fitted, Model(unit_box(20)).fit(points, z, lam=0.01).fitted, atol=1e-6)


def test_auto_falls_back_to_the_direct_solver():
    points, z, _ = sample(500, 3)
    domain = unit_box(19, 3)
    with pytest.warns(FitWarning, match="direct solver took over"):
        fit = Model(domain, petsc_options={"ksp_max_it": 2}).fit(points, z, lam=0.01)
    usual = Model(domain).fit(points, z, lam=0.01)
    assert (fit.solver, usual.solver) == ("direct", "iterative")
    assert_allclose(fit.fitted, usual.fitted, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Where there are no data")
def test_auto_leaves_a_slow_iteration_for_the_direct_solver():
    points, z, _ = sample(300, 3)
    fit = Model(unit_box(17, 3), family="gamma").fit(points, np.exp(z), lam=1e-10)
    assert fit.solver == "direct"


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("rows", "transport", "solver"),
    [(2500, [0, 0, 0], "iterative"), (400, [0, 0, 0], "direct"), (2500, [1, 0, 0], "direct")],
)
def test_a_search_in_a_middling_volume_takes_factors_only_where_they_pay(rows, transport, solver):
    rng = np.random.default_rng(0)
    points = rng.random((rows, 3))
    z = np.sin(4 * points[:, 0]) + 0.3 * rng.normal(size=rows)
    model = Model(unit_box(17, 3), PDE(transport=transport))
    assert model.fit(points, z, lam="gcv").solver == solver

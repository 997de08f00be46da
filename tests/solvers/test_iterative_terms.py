"""The iterative solver against the direct one, for tension and for stacks of terms."""

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import hills, sample, unit_box
from numpy.testing import assert_allclose

from pdereg import PDE, ConvergenceError, Dirichlet, Domain, Model, Parabolic, Regions, Splines
from pdereg.fit import result_of
from pdereg.smoother import Setting
from pdereg.solvers.iterative import conjugate, elimination
from pdereg.solvers.iterative.gmres import IterativeSolver

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")

CELLS = 46  # 2,209 nodes, which is just enough for a hierarchy
COUNT = 2000
SHORT = PDE(reaction=400.0)
WALL = Dirichlet(1.0, lambda points: points[:, 0] < 1e-9)


def weight(wavenumber, reaction=0.0, tension=0.0):
    """The λ at which a field passes half of a wave."""
    rate = wavenumber**2 + reaction
    return COUNT / (rate * (rate + tension))


TWO = (weight(25, 400), weight(8))


@pytest.fixture(scope="module")
def square():
    return unit_box(CELLS)


@pytest.fixture(scope="module")
def table():
    points, z, _ = sample(COUNT)
    rng = np.random.default_rng(1)
    x, y = points.T
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "z": z,
            "t": rng.random(COUNT),
            "counts": rng.poisson(np.exp(hills(points))),
            "centred": rng.normal(size=COUNT),
            "uncentred": rng.normal(10, 1, COUNT),
            "smooth": np.sin(3 * x) + y,
            "few": rng.integers(30, size=COUNT),
            "many": rng.integers(COUNT // 2, size=COUNT),
            "others": rng.integers(COUNT // 2, size=COUNT),
            "block": np.floor(6 * points).astype(int) @ [1, 6],
        }
    )


def assert_solvers_agree(most, fit_with, dim=2, time=None):
    direct, iterative = fit_with("direct"), fit_with("iterative")
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-5, rtol=0)
    probes = np.random.default_rng(1).random((200, dim))
    assert_allclose(iterative.field(probes, time), direct.field(probes, time), atol=1e-4, rtol=0)
    assert 0 < iterative.iterations <= most


def on_table(domain, pde, table, formula, lam, times=None, **options):
    return lambda solver: Model(domain, pde, solver=solver, **options).fit_table(
        table, formula, ("x", "y"), lam=lam, times=times
    )


@pytest.mark.parametrize("tension", [1.0, 1e3, 1e8])
def test_tension(square, table, tension):
    assert_solvers_agree(20, on_table(square, PDE(tension=tension), table, "z ~ 1", weight(15, 0, tension)))


def test_tension_with_transport_and_a_wall(square, table):
    pde = PDE(transport=[30, 10], tension=1e3, boundary=WALL)
    assert_solvers_agree(35, on_table(square, pde, table, "z ~ 1", weight(15, 0, 1e3)))


def test_tension_near_interpolation_takes_the_coupled_multigrid(square, table):
    fit_with = on_table(square, PDE(tension=1e3), table[:100], "z ~ 1", 1e-7)
    assert_solvers_agree(100, fit_with)
    assert result_of(fit_with("iterative")).source.smoother.solver.crossover.solver.preconditioner.is_coupled


@pytest.mark.parametrize(
    ("pdes", "lam", "most"),
    [
        pytest.param([SHORT, PDE(reaction=2.0)], TWO, 22, id="two ranges"),
        pytest.param([SHORT, PDE()], (weight(25, 400), weight(0.01)), 22, id="stiff second"),
        pytest.param([SHORT, PDE()], (1e3, weight(8)), 22, id="stiff first"),
        pytest.param([PDE(), PDE(np.diag([3, 0.3]), tension=100.0)], TWO, 30, id="both free"),
        pytest.param([PDE(reaction=400.0, boundary=WALL), PDE()], TWO, 30, id="wall"),
        pytest.param([PDE(reaction=400.0, boundary=WALL), PDE(boundary=Dirichlet(0.0))], TWO, 25, id="walls"),
        pytest.param([PDE(reaction=40.0, transport=[30, 10]), PDE()], TWO, 35, id="transport"),
    ],
)
def test_two_fields(square, table, pdes, lam, most):
    assert_solvers_agree(most, on_table(square, pdes, table, "z ~ 1", lam))


def test_two_fields_in_a_cube():
    points, z, _ = sample(COUNT, 3)
    cube = unit_box(12, 3)
    assert_solvers_agree(
        25, lambda solver: Model(cube, [SHORT, PDE()], solver=solver).fit(points, z, lam=TWO), dim=3
    )


def test_a_field_on_a_coarser_and_larger_mesh(square, table):
    coarse = Domain.box([-0.5, -0.5], [1.5, 1.5], 17)
    formula = "z ~ field(by=uncentred)"
    assert_solvers_agree(22, on_table([square, coarse], [SHORT, PDE()], table, formula, (*TWO, 100.0)))


@pytest.mark.parametrize(
    ("term", "lam", "most"),
    [
        ("field(by=uncentred)", 100 * weight(10), 25),
        ("field(by=smooth)", weight(15), 25),
        ("s(smooth)", 0.01, 40),
        ("(1|few)", 0.05, 22),
        ("(1|many)", 0.05, 25),
        ("(1|block)", 0.05, 32),
    ],
)
def test_one_effect(square, table, term, lam, most):
    assert_solvers_agree(most, on_table(square, PDE(), table, f"z ~ {term}", (weight(15), lam)))


def test_a_smooth_effect_that_the_field_can_mimic(square):
    points, z, _ = sample(10 * COUNT)
    dense = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z, "depth": points @ [1.0, 0.3]})
    fit_with = on_table(square, PDE(), dense, "z ~ s(depth)", (10 * weight(60), 1e-4))
    assert_solvers_agree(45, fit_with)
    assert result_of(
        fit_with("iterative")
    ).source.smoother.solver.crossover.solver.preconditioner.block.uses_reserve


def test_random_slopes(square, table):
    """Their covariance is always searched for, and each solver has its own probes, so one system is compared."""
    fit = on_table(square, PDE(), table, "z ~ (1 + centred|few)", (weight(15), 0.05))("direct")
    smoother = result_of(fit).source.smoother
    system = smoother.solver.system
    load = system.psi.transposed(np.random.default_rng(0).normal(size=(system.rows.size, 1)))
    right = np.stack([load, np.zeros_like(load)])
    iterative = IterativeSolver(system, {})
    assert_allclose(
        iterative.solve(right, None, 1e-8),
        smoother.solver.crossover.solver.solve(right, None, 1e-8),
        atol=1e-5,
    )
    assert iterative.iterations <= 25


def test_an_effect_for_each_site(square, table):
    sites = table.assign(x=table.x.to_numpy()[table.many // 5], y=table.y.to_numpy()[table.many // 5])
    sites["site"] = table.many // 5
    assert_solvers_agree(25, on_table(square, PDE(), sites, "z ~ (1|site)", (weight(5), 0.05)))


@pytest.mark.parametrize(("factor", "groups"), [("others", 2), ("pairs", 1)])
def test_large_factors_are_factorised_together_only_if_nested(square, table, monkeypatch, factor, groups):
    monkeypatch.setattr(elimination, "_MOST_CROSSED", 100)
    formula = f"z ~ s(centred) + (1|many) + (1|{factor})"
    fit_with = on_table(square, PDE(), table.assign(pairs=table.many // 2), formula, (weight(15), 1, 1, 1))
    assert_solvers_agree(25, fit_with)
    assert (
        len(elimination.factorable_groups(result_of(fit_with("iterative")).source.smoother.solver.system))
        == groups
    )


def test_counts_with_every_kind_of_term(square, table):
    formula = "counts ~ s(t) + field(by=centred) + (1|few)"
    pdes = [PDE(reaction=400.0, tension=1e3), PDE()]
    assert_solvers_agree(22, on_table(square, pdes, table, formula, (*TWO, 1, 1, 1), family="poisson"))


def test_quadratic_elements_on_two_meshes(table):
    domains = [unit_box(CELLS // 2), unit_box(7)]
    assert_solvers_agree(30, on_table(domains, [SHORT, PDE()], table, "z ~ 1", TWO, degree=2))


def test_two_fields_on_islands_one_of_which_has_no_data(table):
    ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    islands = Domain.from_polygon(
        shapely.MultiPolygon([[ring + np.array([2 * k, 0])] for k in range(3)]), h=0.04
    )
    apart = table.assign(x=table.x + 2 * (table.few % 2))
    assert_solvers_agree(30, on_table(islands, [SHORT, PDE()], apart, "z ~ (1|few)", (*TWO, 1.0)))


def test_counts_in_regions(square):
    corners = np.random.default_rng(0).uniform(0, 0.9, (100, 2))
    regions = Regions([shapely.box(*corner, *corner + 0.1) for corner in corners], "integral")
    counts = np.random.default_rng(0).poisson(20 * np.exp(hills(corners)))

    def fit_with(solver):
        return Model(square, [SHORT, PDE()], family="poisson", solver=solver).fit(regions, counts, lam=TWO)

    assert_solvers_agree(30, fit_with)


def test_large_regions(square):
    centres = np.random.default_rng(0).random((40, 2))
    regions = Regions([shapely.Point(centre).buffer(0.2) for centre in centres])
    pdes = [SHORT, PDE(tension=10.0)]
    assert_solvers_agree(
        40, lambda solver: Model(square, pdes, solver=solver).fit(regions, hills(centres), lam=(1e-5, 1e-4))
    )


@pytest.mark.parametrize(
    "time",
    [Splines([0, 1]), Parabolic([0, 0.5, 1]), Parabolic([0, 0.5, 1], initial=0.0)],
    ids=["splines", "parabolic", "initial"],
)
def test_time(square, table, time):
    domains = [square, unit_box(10)]
    pdes = [PDE(reaction=400.0, tension=100.0), PDE()]
    formula = "z ~ field(by=uncentred) + (1|few)"
    lam = (TWO[0], 1.0, TWO[1], 100.0, 1.0)
    assert_solvers_agree(30, on_table(domains, pdes, table, formula, lam, times="t", time=time), time=0.7)


def prior_draws(domain, pde, points, solver):
    """Two draws from the prior at the data, less their means."""
    fit = Model(domain, pde, solver=solver).fit(points, points[:, 0], lam=1.0)
    smoother = result_of(fit).source.smoother
    setting = Setting(np.ones(smoother.rows.size), 1.0, {})
    draws = smoother.solver.prior_response(setting, smoother.prior.noise(setting, 0, np.arange(2)))
    values = smoother.rows.gather(smoother.observation @ draws.f)
    return values - values.mean(axis=0)


@pytest.mark.parametrize(
    ("height", "pde"),
    [
        pytest.param(1.0, PDE(), id="pinned"),
        pytest.param(1.0, PDE(reaction=1e-3, tension=1e7), id="shifted"),
        pytest.param(1.0, PDE([[2.6, 2.4], [2.4, 2.6]], boundary=WALL), id="anisotropic"),
        pytest.param(0.01, PDE(tension=10.0), id="flat"),
    ],
)
def test_conjugate_gradients_draw_from_the_prior(monkeypatch, height, pde):
    monkeypatch.setattr(conjugate, "_MOST", 35)
    domain = Domain.box([0, 0], [1, height], CELLS)
    points = sample(200)[0] * [1, height]
    direct, iterative = (prior_draws(domain, pde, points, solver) for solver in ("direct", "iterative"))
    assert_allclose(iterative, direct, atol=1e-4 * np.abs(direct).max(), rtol=0)


def test_unconverged_conjugate_gradients_raise(square, monkeypatch):
    monkeypatch.setattr(conjugate, "_MOST", 2)
    with pytest.raises(ConvergenceError, match="own matrix in 2 iterations"):
        prior_draws(square, PDE(), sample(200)[0], "iterative")

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import hills, load, sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.interpolate import BSpline

from pdereg import PDE, Dirichlet, Domain, FitWarning, InputError, Model, Parabolic, Regions, Splines, Unknown
from pdereg.fit import result_of

MESH, KNOTS = Mesh(5), np.array([0, 0.3, 1.1, 1.5, 2])
POINTS, NOISE, X = sample(250)
TIMES = np.random.default_rng(4).uniform(0, 2, 250)
Z = NOISE + np.cos(3 * TIMES) * POINTS[:, 0]
TERMS = {"diffusion": np.array([[1, 0.3], [0.3, 2]]), "transport": [1, -2]}


def model(time, pde=None, **options):
    return Model(Domain.from_arrays(MESH.nodes, MESH.cells), pde or PDE(**TERMS), time=time, **options)


def moving(points, times):
    return hills(points) * np.cos(2 * times) + times * points[:, 1]


def rows_of(in_time, points, times):
    return np.einsum("nk,ni->nki", in_time(times), MESH.basis(points)).reshape(len(points), -1)


def check_against(fit, in_time, penalty):
    ridge = Ridge(X, rows_of(in_time, POINTS, TIMES), penalty)
    new = np.hstack([X, rows_of(in_time, POINTS[::-1], TIMES)])[:9]
    assert_allclose(fit.predict(POINTS[::-1][:9], X[:9], times=TIMES[:9]), new @ ridge.solve @ Z, atol=1e-6)
    if fit.solver == "direct":
        assert fit.edf == pytest.approx(np.trace(ridge.hat))
        errors = np.sqrt(fit.sigma2 * np.diag(new @ ridge.bayesian @ new.T))
        assert_allclose(fit.standard_error(POINTS[::-1][:9], X[:9], times=TIMES[:9]), errors, rtol=1e-6)
        assert_allclose(
            fit.standard_error(POINTS[::-1][:9], X[:9], times=TIMES[:9], draws=800), errors, rtol=0.1
        )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["integral", "coefficient"])
def test_splines_against_dense_algebra(kind, solver):
    spline = BSpline(np.pad(KNOTS, 3, mode="edge"), np.eye(7), 3)
    mass, curvature = (
        quad_vec(lambda t, nu=nu: np.outer(*[spline(t, nu)] * 2), 0, 2, points=KNOTS)[0] for nu in (0, 2)
    )
    in_time, in_space = (mass, MESH.mass) if kind == "integral" else (np.eye(7), np.eye(25))
    fit = model(Splines(KNOTS, kind), solver=solver).fit(POINTS, Z, X, times=TIMES, lam=(0.01, 0.2))
    assert fit.lam == (0.01, 0.2)
    check_against(
        fit, spline, 0.01 * np.kron(in_time, MESH.penalty(**TERMS)) + 0.2 * np.kron(curvature, in_space)
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_parabolic_with_uneven_steps_and_an_estimated_start(solver):
    steps = np.diff(KNOTS)
    derivative = np.vstack([np.zeros(5), np.diff(np.eye(5), axis=0) / steps[:, None]])
    residual = np.kron(np.eye(5), MESH.operator(**TERMS)) + 3 * np.kron(derivative, MESH.mass)
    weights = np.kron(np.diag([1, *steps / steps.mean()]), np.linalg.inv(MESH.mass))
    fit = model(Parabolic(KNOTS), solver=solver).fit(POINTS, Z, X, times=TIMES, lam=(0.01, 3))
    check_against(
        fit, BSpline(np.pad(KNOTS, 1, mode="edge"), np.eye(5), 1), 0.01 * residual.T @ weights @ residual
    )


def test_convergence_to_the_heat_equation():
    def heat(p, t=0.0):
        return 1 + np.exp(-2 * np.pi**2 * t) * np.prod(np.sin(np.pi * p), axis=1)

    errors = []
    for cells in (8, 16):
        time = Parabolic(np.linspace(0, 0.05, cells**2 // 16 + 1), initial=heat)
        heated = Model(unit_box(cells), PDE(boundary=Dirichlet(1.0)), time=time)
        fit = heated.fit(POINTS, Z, times=TIMES / 40, lam=(1e10, 1))
        errors.append(np.sqrt(np.mean((fit.field(POINTS, 0.05) - heat(POINTS, 0.05)) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


@pytest.mark.accuracy
@pytest.mark.parametrize(
    "time",
    [Splines(5), Splines(5, "coefficient"), Parabolic(6)],
    ids=["integral", "coefficient", "parabolic"],
)
def test_both_lambdas_minimise_gcv(time):
    z = moving(POINTS, TIMES) + 0.1 * X[:, 0]
    fit = model(time, PDE()).fit(POINTS, z, times=TIMES, lam="gcv")
    for factors in [(1.3, 1), (1 / 1.3, 1), (1, 1.3), (1, 1 / 1.3)]:
        assert (
            fit.gcv
            < model(time, PDE()).fit(POINTS, z, times=TIMES, lam=tuple(np.multiply(fit.lam, factors))).gcv
        )
    hours = model(time, PDE()).fit(POINTS, z, times=1e4 + 24 * TIMES, lam="gcv")
    assert_allclose(hours.fitted, fit.fitted, atol=1e-4)
    listed = model(time, PDE()).fit(
        POINTS, z, times=TIMES, lam=tuple(np.outer(fit.lam, [0.1, 1, 10]).tolist())
    )
    assert listed.lam == pytest.approx(fit.lam)


@pytest.mark.parametrize(("solver", "lam"), [("direct", "reml"), ("iterative", "gcv")])
def test_large_searches_recover_the_field(solver, lam):
    points, _, x = sample(3000)
    times = np.random.default_rng(1).uniform(0, 2, 3000)
    z = moving(points, times) + 0.3 * x[:, 0]
    fit = Model(unit_box(10), time=Splines(5), solver=solver).fit(points, z, times=times, lam=lam, trace=2)
    assert np.std(fit.field(POINTS, TIMES) - moving(POINTS, TIMES)) < 0.08


@pytest.mark.parametrize("time", [Splines(6), Parabolic(6, initial=hills)], ids=["splines", "parabolic"])
def test_multigrid_in_a_volume(time):
    points, z, _ = sample(4000, 3)
    times = np.random.default_rng(1).uniform(0, 2, 4000)
    model = Model(unit_box(12, 3), time=time, solver="iterative")
    fit, shifted = (model.fit(points, z + shift * times, times=times, lam=(0.01, 0.1)) for shift in (0, 1))
    assert fit.iterations < 60
    assert np.mean(shifted.fitted - fit.fitted) == pytest.approx(1, abs=0.05)


def test_periodic_splines():
    z = np.sin(np.pi * TIMES) + 0.05 * X[:, 0]
    fit = model(Splines(np.linspace(0, 2, 9), periodic=True)).fit(
        POINTS, z, times=TIMES + 2 * (X[:, 1] > 0), lam=(1, 1e-3)
    )
    times = np.linspace(-3, 7, 41)
    assert_allclose(fit.curve([0.5, 0.5], times), np.sin(np.pi * times), atol=0.05)
    slopes = np.diff(fit.curve([0.5, 0.5], [2 - 1e-5, 0, 1e-5]))
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)
    assert fit.field([0.5, 0.5], [[1.7, 4.2]]) == pytest.approx(
        fit.curve([0.5, 0.5], np.arange(1.7005, 4.2, 0.001)).mean(), abs=1e-6
    )


def test_dates_and_cuts():
    start = pd.Timestamp("2020-03-01")
    dates = pd.Series(start + pd.to_timedelta(TIMES, unit="D"))
    knots = start + pd.to_timedelta(KNOTS, unit="D")
    fit = model(Splines(knots)).fit(POINTS, Z, times=dates, lam=(0.01, 0.1))
    plain = model(Splines(KNOTS)).fit(POINTS, Z, times=TIMES, lam=(0.01, 0.1))
    assert_allclose(fit.at("2020-03-02")(POINTS), plain.field(POINTS, 1.0), atol=1e-8)
    assert_allclose(fit.curve(POINTS[0], dates[:3]), plain.field(POINTS[[0, 0, 0]], TIMES[:3]), atol=1e-8)
    assert len(fit.f) == 5
    assert "5 knots from 2020-03-01 to 2020-03-03" in fit.summary()
    for times, message in [
        ("2021-01-01", "runs from 2020-03-01"),
        (1.0, "must be dates"),
        (None, "times= is needed"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.field(POINTS, times)


def test_integrals_over_regions_and_intervals():
    boxes = [shapely.box(*corner, *(corner + 0.2)) for corner in 0.8 * POINTS]
    spans = np.column_stack([0.7 * TIMES, 0.7 * TIMES + 0.1 + 0.4 * POINTS[::-1, 0]])
    extents = 0.04 * np.diff(spans)[:, 0]
    fit = model(Splines(KNOTS)).fit(
        Regions(boxes, "integral"), extents * (1 + spans.mean(axis=1)), times=spans, lam=(1, 1)
    )
    assert_allclose(fit.field(POINTS, TIMES), 1 + TIMES, atol=1e-9)
    noisy = model(Splines(KNOTS)).fit(Regions(boxes, "integral"), extents * Z, times=spans, lam=(1, 1))
    assert noisy.deviance == pytest.approx(np.sum(noisy.residuals**2 / extents))


def test_areal_counts_over_time_on_a_surface():
    case = load("surface")
    nodes, cells = np.array(case["nodes"]), np.array(case["cells"])
    chosen, times = np.arange(0, 380, 2), np.tile([0, 0.5, 1, 1.5, 2], 38)
    eta = 3 + nodes[cells[chosen], 2].mean(axis=1) * np.cos(times)
    z = np.random.default_rng(0).poisson(np.exp(eta))
    model = Model(Domain.from_arrays(nodes, cells), family="poisson", time=Splines(3))
    fit = model.fit(Regions(chosen[:, None].tolist()), z, X[:190, 0], times=times, lam=(1, 1))
    assert np.std(np.log(fit.fitted) - eta) < 0.12
    assert fit.test().pvalues[0] > 0.01


@pytest.mark.serial
@pytest.mark.parametrize("lam", ["gcv", "reml"])
def test_an_unknown_diffusion_with_time(lam):
    z = np.sin(6 * (POINTS[:, 0] - POINTS[:, 1])) * np.cos(2 * TIMES) + hills(POINTS) / 2 + 0.1 * X[:, 0]
    fit = Model(unit_box(7), PDE(Unknown()), time=Splines(3)).fit(POINTS, z, times=TIMES, lam=lam)
    assert fit.anisotropy.angle == pytest.approx(np.pi / 4, abs=0.15)


def test_bad_time_input():
    with pytest.raises(InputError, match="increase strictly"):
        Splines([0, 2, 1])
    with pytest.raises(InputError, match="need their knots"):
        Splines(8, periodic=True)
    for arguments, message in [
        ({"lam": 0.1}, r"\(space, time\)"),
        ({"rho": 0.1}, "rho is not defined"),
        ({"times": None}, "times= is needed"),
        ({"times": TIMES + 1}, "out of range"),
        ({"times": np.where(TIMES > 1.9, np.nan, TIMES)}, "times is missing"),
        ({"covariates": TIMES}, "linear in time"),
    ]:
        with pytest.raises(InputError, match=message):
            model(Splines(KNOTS)).fit(POINTS, Z, **({"times": TIMES} | arguments))
    with pytest.warns(FitWarning, match="only at one time"):
        fit = model(Splines(KNOTS)).fit(POINTS, Z, times=0.4, lam=(1e6, 1))
    assert_allclose(fit.curve([0.5, 0.5], [0, 2]), Z.mean(), atol=1e-3)
    assert np.isinf(fit.standard_error(POINTS[:2], times=[0.4, 2])).tolist() == [False, True]


def test_rows_that_are_left_out_do_not_place_the_knots():
    plain = model(Splines(4)).fit(POINTS, Z, times=TIMES, lam=(0.01, 0.1))
    points, z = np.vstack([POINTS, [[0.5, 0.5], [0.5, 0.5], [9, 9]]]), np.append(Z, [np.nan, np.nan, 0])
    with pytest.warns(FitWarning):
        fit = model(Splines(4)).fit(
            points, z, times=np.append(TIMES, [1e3, np.nan, -50]), lam=(0.01, 0.1), outside="drop"
        )
    assert_allclose(fit.fitted[:250], plain.fitted, atol=1e-10)


@pytest.mark.accuracy
@pytest.mark.parametrize("unknown", [Unknown(), Unknown(times=1.0)], ids=["tensor", "factor"])
def test_the_diffusivity_of_a_heat_equation(unknown):
    domain, heat = unit_box(8), Parabolic(np.linspace(0, 2, 6), initial=hills)
    truth = Model(domain, PDE(0.05), time=heat).fit(POINTS, Z, times=TIMES, lam=(1e9, 1)).fitted
    fit = Model(domain, PDE(unknown), time=heat).fit(
        POINTS, truth + 0.005 * X[:, 0], times=TIMES, lam=(1e3, 1), trace=2
    )
    assert_allclose(np.linalg.eigvalsh(np.atleast_2d(fit.parameters["diffusion"])), 0.05, rtol=0.1)


def test_kinds_of_initial_field():
    steady = Model(unit_box(4)).fit(POINTS, Z, lam=0.01)
    fit = Model(steady.domain, time=Parabolic(3, steady.f)).fit(POINTS, Z, times=TIMES, lam=(1, 1))
    assert_allclose(fit.field(POINTS, TIMES.min()), steady.fitted, atol=1e-12)
    with pytest.raises(InputError, match="initial must be a number or a function"):
        model(Parabolic(3, MESH.nodes[:, 0])).fit(POINTS, Z, times=TIMES, lam=(1, 1))


def test_the_end_of_a_list_for_time_warns():
    with pytest.warns(FitWarning, match="upper end of the list for λ_T"):
        model(Splines(KNOTS)).fit(POINTS, Z, X, times=TIMES, lam=(0.001, [1e-9, 1e-8]))


@pytest.mark.filterwarnings("ignore:Where there are no data")
@pytest.mark.parametrize(("lam_in_time", "needs_reserve"), [(0.01, False), (10.0, True)])
def test_gaps_that_move_about(lam_in_time, needs_reserve):
    points, z, _ = sample(9000)
    times = np.random.default_rng(1).uniform(0, 10, 9000)
    clear = np.sin(5 * points[:, 0] + 2 * times) * np.cos(4 * points[:, 1] - times) < 0.1
    fits = [
        Model(unit_box(10), time=Splines(11), solver=solver).fit(
            points[clear], z[clear], times=times[clear], lam=(1e-5, lam_in_time)
        )
        for solver in ("direct", "iterative")
    ]
    assert_allclose(fits[1].field(POINTS, 5 * TIMES), fits[0].field(POINTS, 5 * TIMES), atol=1e-4)
    assert (
        result_of(fits[1]).source.smoother.solver.crossover.solver.preconditioner.block.uses_reserve
        == needs_reserve
    )
    assert fits[1].iterations < 170


@pytest.mark.accuracy
def test_a_field_that_swings_where_there_are_no_data_warns():
    z = np.sin(6 * TIMES) + hills(POINTS) / 5 + 0.05 * X[:, 0]
    with pytest.warns(FitWarning, match="Do not trust it in the gaps"):
        model(Splines([*np.linspace(0, 2, 9), 8]), PDE()).fit(POINTS, z, times=TIMES)

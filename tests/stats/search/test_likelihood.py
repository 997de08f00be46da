"""REML from the factors, and Newton's steps on it."""

from unittest import mock

import numpy as np
import pytest
import shapely
from cases import criterion_called, grouped_table, hills, messages, sample, state_before_search, unit_box
from dense import Mesh
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from pdereg import PDE, Dirichlet, Domain, Model, Parabolic, Splines, Unknown
from pdereg.fit import result_of
from pdereg.solvers.direct import DirectSolver
from pdereg.stats.fits import fit_at
from pdereg.stats.search.reml import Reml, average_information
from pdereg.stats.search.space import moved

XY = ("x", "y")
CASES = (
    *("plain", "tension", "free tension", "transport", "boundary", "two fields", "two levels", "effects"),
    *("islands", "splines", "parabolic", "poisson", "regions", "curved"),
)


def state_of(name):
    table = grouped_table(80, levels=6).assign(t=np.linspace(0, 1, 80))
    table["count"] = np.round(np.exp(table.z / 2))
    domain = unit_box(5)
    matern = PDE(Unknown(), reaction=Unknown(), tension=Unknown())
    side = Dirichlet(lambda p: p[:, 1], lambda p: p[:, 0] < 1e-9)
    pair = [PDE(reaction=Unknown()), PDE(Unknown(), tension=Unknown())]
    formula = "z ~ a"
    options = {"coords": XY}
    if name in ("regions", "curved"):
        domain = unit_box(14)  # so that a region has many nodes
        corners = 0.3 * table[["x", "y"]].to_numpy()
        table["geometry"] = shapely.box(*corners.T, *(corners + 0.7).T)
        options = {"coords": "geometry", "regions": "integral"}
    if name == "islands":
        domain = Domain.from_polygon([shapely.box(0, 0, 0.49, 1), shapely.box(0.51, 0, 1, 1)], h=0.25)
        options["outside"] = "snap"
    if name in ("splines", "parabolic"):
        options["times"] = "t"
    if name in ("effects", "islands"):
        formula = "z ~ s(depth, k=6) + field(by=a) + (x|g)"
    if name in ("poisson", "curved"):
        formula = "count ~ a + (1|g)"
    model = {
        "plain": lambda: Model(domain, PDE(Unknown())),
        "tension": lambda: Model(domain, matern),
        "free tension": lambda: Model(domain, PDE(Unknown(), tension=Unknown())),
        "transport": lambda: Model(domain, PDE(Unknown(), Unknown(), tension=Unknown())),
        "boundary": lambda: Model(
            domain, PDE(reaction=Unknown(), forcing=3.0, boundary=side, tension=Unknown())
        ),
        "two fields": lambda: Model([domain, unit_box(2)], pair),
        "two levels": lambda: Model(domain, [PDE(tension=Unknown()), PDE()]),
        "splines": lambda: Model(unit_box(3), pair, time=Splines(3)),
        "parabolic": lambda: Model(unit_box(3), pair, time=Parabolic([0, 0.3, 1], initial=hills)),
        "poisson": lambda: Model(domain, matern, family="poisson"),
        "curved": lambda: Model([domain, unit_box(2)], pair, family="poisson"),
    }.get(name, lambda: Model(domain, PDE(tension=Unknown())))()
    return state_before_search(lambda: model.fit_table(table, formula, **options))


@pytest.mark.parametrize("name", CASES)
def test_the_factors_the_draws_and_the_gradients_agree_with_the_hat_matrix(name):
    state = state_of(name)
    wanted = state.problem.smoother.tunables
    exact = Reml(wanted).sloped(state)
    assert Reml().value(state) == pytest.approx(exact.value, abs=1e-5)
    if not state.problem.smoother.observation.curved:
        assert Reml([]).sloped(state).gradient == pytest.approx(exact.gradient[:1], abs=1e-5)

    drawn = Reml(wanted, draws=400).sloped(state)
    assert drawn.value == pytest.approx(exact.value, abs=1e-5)
    assert_allclose(drawn.gradient, exact.gradient, atol=0.5)

    direction = np.random.default_rng(0).normal(size=len(exact.gradient))
    nearby = [
        fit_at(
            state.problem, state.lam * np.exp(h * direction[0]), moved(state.theta, wanted, h * direction[1:])
        )
        for h in (1e-3, -1e-3)
    ]
    with_priors = Reml(wanted, has_priors=True)
    above, below = map(with_priors.value, nearby)
    # The prior's slope leaves out how curved rows turn, which is of the order of its own weight.
    slack = 0.02 if name == "curved" else 0.0
    assert with_priors.sloped(state).gradient @ direction == pytest.approx(
        (above - below) / 2e-3, rel=2e-4, abs=slack
    )
    for criterion in map(criterion_called, ("gcv", "reml")):
        above, below = (criterion(one, []).value for one in nearby)
        assert criterion(state, wanted).gradient @ direction == pytest.approx(
            (above - below) / 2e-3, rel=2e-4
        )


def dense_covariance(mesh, points, lam, reaction, tension):
    """Of the data, in units of the noise."""
    penalty = mesh.penalty(reaction=reaction) + tension * mesh.operator(reaction=reaction)
    basis = mesh.basis(points)
    return np.eye(len(points)) + basis @ np.linalg.solve(lam * penalty, basis.T)


def test_the_average_information_is_that_of_dense_algebra():
    mesh, (points, z, _) = Mesh(6), sample(60)
    model = Model(Domain.from_arrays(mesh.nodes, mesh.cells), PDE(reaction=Unknown(), tension=Unknown()))
    state = state_before_search(lambda: model.fit(points, z))
    at = np.array([state.lam, *state.problem.smoother.prior.parameters(state.theta).values()])
    inverse = np.linalg.inv(dense_covariance(mesh, points, *at))
    slopes = [
        dense_covariance(mesh, points, *(at * np.exp(step)))
        - dense_covariance(mesh, points, *(at / np.exp(step)))
        for step in 1e-5 * np.eye(3)
    ]
    moves = np.column_stack([slope / 2e-5 @ inverse @ z for slope in slopes])
    size = z @ inverse @ z
    by_scale = moves.T @ inverse @ z
    expected = 60 / size / 2 * (moves.T @ inverse @ moves - np.outer(by_scale, by_scale) / size)
    assert_allclose(average_information(state, state.problem.smoother.tunables), expected, rtol=1e-5)


def rough_sample(count, seed=0):
    """A field with an exponential covariance, and noise."""
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    frequencies = 6 * rng.normal(size=(500, 2)) / np.abs(rng.normal(size=(500, 1)))
    field = np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 500)).sum(axis=1) / np.sqrt(250)
    return points, field + 0.2 * rng.normal(size=count)


@pytest.mark.accuracy
def test_newton_finds_the_optimum_of_dense_algebra_with_any_seed():
    mesh, (points, z) = Mesh(16), rough_sample(300)
    model = Model(Domain.from_arrays(mesh.nodes, mesh.cells), PDE(reaction=Unknown(), tension=Unknown()))

    def loss(logs):
        covariance = dense_covariance(mesh, points, *np.exp(logs))
        return (300 * np.log(z @ np.linalg.solve(covariance, z)) + np.linalg.slogdet(covariance)[1]) / 2

    fits = [messages(lambda seed=seed: model.fit(points, z, lam="reml", seed=seed))[0] for seed in (0, 1)]
    ours = [np.log([fit.lam, *fit.parameters.values()]) for fit in fits]
    best = minimize(loss, ours[0], method="L-BFGS-B", options={"eps": 1e-5}).fun
    assert [loss(logs) for logs in ours] == pytest.approx([best, best], abs=0.02)


def test_a_large_problem_has_the_exact_lam_whatever_the_seed():
    points, z = rough_sample(25_000)
    model = Model(unit_box(30))
    fits = [messages(lambda seed=seed: model.fit(points, z, lam="reml", seed=seed))[0] for seed in (0, 1)]
    assert fits[0].probes
    assert fits[1].lam == pytest.approx(fits[0].lam, rel=0.01)
    state = result_of(fits[0]).source.state
    values = [Reml().value(fit_at(state.problem, state.lam * factor, {})) for factor in (0.98, 1, 1.02)]
    assert np.argmin(values) == 1


def test_a_handful_of_parameters_take_about_ten_factorisations():
    points, z = rough_sample(25_000)
    model = Model(unit_box(60), PDE(Unknown(), reaction=Unknown(), tension=Unknown()))
    with mock.patch.object(
        DirectSolver, "_factorise", autospec=True, side_effect=DirectSolver._factorise
    ) as spy:
        fit, _ = messages(lambda: model.fit(points, z, intercept=True))
    assert result_of(fit).source.choice.converged
    assert spy.call_count <= 14


@pytest.mark.accuracy
@pytest.mark.parametrize("seed", [4, 6])
def test_short_waves_are_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    height, phase = rng.uniform(0.1, 0.2), rng.uniform(0, 2 * np.pi)
    points = rng.random((700, 2))
    waves = np.sin(30 * (points[:, 1] + height * np.sin(2 * np.pi * points[:, 0] + phase)))
    z = waves + 0.4 * rng.normal(size=700)
    fit, _ = messages(lambda: Model(unit_box(40), PDE(Unknown())).fit(points, z, lam="reml"))
    assert np.std(fit.field(points) - waves) < 0.35

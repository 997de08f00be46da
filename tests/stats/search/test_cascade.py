"""Unknown terms."""

import numpy as np
import pytest
import shapely
import ufl
from cases import criterion_called, hills, sample, state_before_search, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pdereg import (
    PDE,
    Dirichlet,
    Domain,
    FitWarning,
    InputError,
    Model,
    Parabolic,
    Parameter,
    Splines,
    Texture,
    Unknown,
    datasets,
)
from pdereg.fit import result_of
from pdereg.physics.description import Anisotropy, Flow
from pdereg.stats.fits import fit_at
from pdereg.stats.search.lam import choose_lam
from pdereg.stats.search.request import Request
from pdereg.stats.search.space import moved


def waves(points, tensor, seed, scale=9.0):
    """A random field whose correlation is a function of pᵀK⁻¹p."""
    rng = np.random.default_rng(seed)
    frequencies = scale / 2 * rng.normal(size=(200, len(tensor))) @ np.linalg.inv(np.linalg.cholesky(tensor))
    return np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10


def angle_between(one, other):
    return np.arccos(min(1, abs(one @ other) / np.linalg.norm(one) / np.linalg.norm(other)))


def state_of(model, points, z, x, times=None, trace="auto"):
    return state_before_search(lambda: model.fit(points, z, x, times=times, trace=trace))


def gradient_cases(name):
    points, z, x = sample(70, 3 if name == "volume" else 2)
    domain = unit_box(3, 3) if name == "volume" else unit_box(6)
    everything = PDE(Unknown(), Unknown(), Unknown())
    if name in ("gaussian", "volume", "stochastic"):
        return Model(domain, everything), points, z, x, {"trace": 3} if name == "stochastic" else {}
    if name == "named":
        place = ufl.SpatialCoordinate(domain.mesh)
        slope, source = Parameter(domain, "slope", (-1, 3)), Parameter(domain, "source", (0.1, 50))
        side = Dirichlet(lambda p: p[:, 1], lambda p: p[:, 0] < 1e-9)
        pde = PDE(
            ufl.exp(slope * place[0]),
            Unknown(times=lambda p: p[:, ::-1]),
            forcing=source**2 * place[1],
            boundary=side,
        )
        return Model(domain, pde), points, z, x, {}
    if name in ("splines", "parabolic"):
        time = Splines(3) if name == "splines" else Parabolic([0, 0.3, 1], initial=hills)
        return Model(domain, PDE(Unknown()), time=time), points, z, x, {"times": points[::-1, 0]}
    y = {"probit": z > 0, "poisson": np.round(np.exp(z / 2))}[name]
    family = {"family": "binomial", "link": name} if name == "probit" else {"family": name}
    return Model(domain, PDE(Unknown(), Unknown()), **family), points, y, x[:, 1], {}


@pytest.mark.parametrize(
    "name", ["gaussian", "volume", "stochastic", "named", "splines", "parabolic", "poisson", "probit"]
)
def test_gradients_against_finite_differences(name):
    model, points, z, x, options = gradient_cases(name)
    state = state_of(model, points, z, x, **options)
    wanted = state.problem.smoother.tunables
    direction = np.random.default_rng(0).normal(size=1 + sum(map(len, state.theta.values())))
    nearby = [
        fit_at(
            state.problem, state.lam * np.exp(h * direction[0]), moved(state.theta, wanted, h * direction[1:])
        )
        for h in (1e-4, -1e-4)
    ]
    for criterion in ("deviance", "gcv", "reml"):
        above, below = (criterion_called(criterion)(one, []).value for one in nearby)
        assert criterion_called(criterion)(state, wanted).gradient @ direction == pytest.approx(
            (above - below) / 2e-4, rel=2e-5
        )


def test_reml_in_the_unknowns_is_that_of_dense_algebra():
    mesh, (points, z, x) = Mesh(7), sample(70)
    model = Model(Domain.from_arrays(mesh.nodes, mesh.cells), PDE(Unknown(), Unknown()))
    state = state_of(model, points, z, x)
    ours, dense = [], []
    for one in (
        state,
        fit_at(state.problem, 0.02, {name: -2 * values for name, values in state.theta.items()}),
    ):
        terms = one.problem.smoother.prior.parameters(one.theta)
        ours.append(2 * criterion_called("reml")(one, []).value)
        dense.append(Ridge(x, mesh.basis(points), one.lam * mesh.penalty(**terms)).reml(z, 3))
    assert np.diff(ours) == pytest.approx(np.diff(dense), rel=1e-6)


@pytest.fixture(scope="module")
def swiss():
    table = datasets.swiss_rainfall()
    return table[["x", "y"]].to_numpy(), table.rainfall.to_numpy(), table


@pytest.mark.accuracy
def test_swiss_rainfall(swiss):
    points, rain, table = swiss
    fit, metres = (
        Model(Domain.around(points * unit), PDE(Unknown())).fit(points * unit, rain, lam="gcv")
        for unit in (1, 1000)
    )
    assert fit.anisotropy.angle == pytest.approx(0.883, abs=0.15)
    assert fit.anisotropy.alpha == pytest.approx(fit.anisotropy.angle + np.pi / 2)
    assert 4 < fit.anisotropy.gamma < 9
    assert np.sqrt(np.mean(fit.loo() ** 2)) < 46.5
    assert fit.gcv == pytest.approx(min(candidate.gcv for candidate in fit.path), rel=1e-6)
    assert_allclose(metres.parameters["diffusion"], fit.parameters["diffusion"], rtol=1e-3)
    assert_allclose(metres.fitted, fit.fitted, atol=0.05)
    known = Model(fit.domain, PDE(fit.parameters["diffusion"])).fit(points, rain, table.altitude)
    assert known.test("eigen-sign-flip").pvalues[0] > 0.1


@pytest.mark.serial
def test_swiss_wind(swiss):
    points, rain, _ = swiss
    fit = Model(Domain.around(points, h=9), PDE(Unknown(), Unknown())).fit(points, rain)
    assert fit.flow.phi == pytest.approx(0.917, abs=0.2)


def test_swiss_training_stations_by_reml(swiss):
    points, rain, table = swiss
    train = table.train.to_numpy() == 1
    fit = Model(Domain.around(points), PDE(Unknown())).fit(points[train], rain[train], lam="reml")
    assert np.sqrt(np.mean((fit.predict(points[~train]) - rain[~train]) ** 2)) < 57


@pytest.mark.accuracy
@pytest.mark.parametrize("lam", ["gcv", "reml"])
def test_isotropic_data(lam):
    points = sample(300)[0]
    z = waves(points, np.eye(2), 1, 20) + 0.1 * np.random.default_rng(0).normal(size=300)
    assert Model(unit_box(24), PDE(Unknown())).fit(points, z, lam=lam).anisotropy.ratio < 1.7


@pytest.mark.serial
@pytest.mark.parametrize("lam", ["gcv", "reml"])
def test_a_tensor_in_general_position(lam):
    rotation = Rotation.from_euler("zyx", [0.6, -0.5, 0.8]).as_matrix()
    tensor, points = rotation @ np.diag([4, 1, 0.25]) @ rotation.T, sample(2500, 3)[0]
    z = waves(points, tensor, 0, 6) + 0.2 * np.random.default_rng(0).normal(size=2500)
    shape = Model(unit_box(13, 3), PDE(Unknown())).fit(points, z, lam=lam, trace=8).anisotropy
    assert max(angle_between(axis, true) for axis, true in zip(shape.axes, rotation.T, strict=True)) < 0.25
    assert shape.gamma[0] > 2 * shape.gamma[1] > 4


@pytest.mark.accuracy
@pytest.mark.parametrize(("solver", "lam"), [("direct", "gcv"), ("direct", "reml"), ("iterative", "gcv")])
def test_a_transport_direction(solver, lam):
    domain, (points, noise, _) = unit_box(20), sample(200)
    wind = 40 * np.array([np.cos(0.5), np.sin(0.5)])
    inflow = Dirichlet(lambda p: np.sin(9 * (p[:, 1] - p[:, 0])), lambda p: p.min(axis=1) < 1e-9)
    truth = Model(domain, PDE(transport=wind, boundary=inflow)).fit(points, noise, lam=1e9)
    z = truth.fitted + 0.05 * np.random.default_rng(0).normal(size=200)
    fit = Model(domain, PDE(transport=Unknown()), solver=solver).fit(
        points, z, lam=lam, trace=2 if solver == "iterative" else "auto"
    )
    assert angle_between(fit.parameters["transport"], wind) < 0.1


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore:The estimate of transport ran to its")
@pytest.mark.filterwarnings("ignore:.*Trust its line")
@pytest.mark.parametrize(("angle", "lam"), [(5.8, "gcv"), (3.5, "reml"), (1.2, "reml")])
def test_a_strong_transport_fits_no_better_reversed(angle, lam):
    """From b = 0, one descent falls into the worse of the two valleys, or stalls on the way."""
    points, noise, _ = sample(150)
    wind = 150 * np.array([np.cos(angle), np.sin(angle)])
    upwind = Dirichlet(
        lambda p: np.sin(9 * p @ [-wind[1], wind[0]] / 150), lambda p: np.isclose(p, wind < 0).any(axis=1)
    )
    pde = PDE(transport=wind, forcing=lambda p: 200 * np.cos(12 * p**2).sum(axis=1), boundary=upwind)
    z = Model(unit_box(50), pde).fit(points, noise, lam=1e6).fitted
    z = z + 0.1 * np.random.default_rng(0).normal(size=150)
    fit = Model(unit_box(16), PDE(transport=Unknown())).fit(points, z, lam=lam)
    assert angle_between(fit.parameters["transport"], wind) < 0.1
    state = result_of(fit).source.state
    turned = choose_lam(state.problem, Request(criterion=lam), {"transport": -state.theta["transport"]}).state
    assert criterion_called(lam)(state, []).value < criterion_called(lam)(turned, []).value


@pytest.mark.accuracy
def test_a_factor_and_a_named_parameter_agree_and_find_the_truth():
    domain, points = unit_box(16), sample(150)[0]
    rest = {
        "transport": lambda p: np.column_stack([1 + p[:, 1], 0 * p[:, 0]]),
        "forcing": 2.0,
        "boundary": Dirichlet(0),
    }
    truth = Model(domain, PDE(0.15, **rest)).fit(points, points[:, 0], lam=1e9).fitted
    z = truth + 0.01 * np.random.default_rng(0).normal(size=150)
    factor = Model(domain, PDE(Unknown(times=2.0), **rest)).fit(points, z, lam=100)
    named = Model(domain, PDE(Parameter(domain, "eta", (1e-3, 10)), **rest)).fit(points, z, lam=100)
    assert 2 * factor.parameters["diffusion"] == pytest.approx(0.15, rel=0.03)
    assert named.parameters["eta"] == pytest.approx(2 * factor.parameters["diffusion"], rel=1e-3)
    whole = Model(domain, PDE(Unknown(), **rest)).fit(points, z, lam=100)
    assert_allclose(whole.parameters["diffusion"], 0.15 * np.eye(2), atol=0.03)
    with pytest.warns(FitWarning, match="eta ran to its lower bound"):
        Model(domain, PDE(Parameter(domain, "eta", (0.5, 10)), **rest)).fit(points, z, lam=100)


@pytest.mark.accuracy
@pytest.mark.parametrize("lam", ["gcv", "reml"])
def test_a_reaction(lam):
    domain, points, sides = unit_box(16), sample(150)[0], Dirichlet(1.0)
    truth = Model(domain, PDE(reaction=30.0, boundary=sides)).fit(points, points[:, 0], lam=1e9).fitted
    z = truth + 0.01 * np.random.default_rng(0).normal(size=150) + 0.02 * hills(points)
    fit = Model(domain, PDE(reaction=Unknown(), boundary=sides)).fit(points, z, lam=lam)
    assert fit.parameters["reaction"] == pytest.approx(30, rel=0.2)


def test_the_papers_grid_and_no_compilation_in_the_loop(monkeypatch):
    import dolfinx.jit

    points, z, x = sample(100)
    model, grid = Model(unit_box(8), PDE(Unknown())), np.array([1e-5, 1e-4, 1e-3])
    model.fit(points, z, x, lam="reml")
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
    fit = model.fit(points, z, x, cascade_rho=grid)
    assert_allclose([candidate.level for candidate in fit.path], 100 * grid / (1 - grid))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"diffusion": Unknown(times=1.0)}, "scale every term"),
        (
            {"diffusion": Unknown(times=1.0), "transport": Unknown(times=[1, 0]), "reaction": Unknown()},
            "scale every term",
        ),
        ({"diffusion": Unknown(times=1.0), "transport": Unknown()}, "scale every term"),
        ({"transport": Unknown(times=[0, 0])}, "no effect"),
    ],
)
def test_unidentifiable_requests(terms, message):
    with pytest.raises(InputError, match=message):
        Model(unit_box(4), PDE(**terms)).fit(*sample(30))


def test_two_parameters_with_one_effect():
    domain = unit_box(4)
    reaction = Parameter(domain, "a", (1, 9)) * Parameter(domain, "b", (1, 9))
    with pytest.raises(InputError, match=r"\(a, b\) have the same effect"):
        Model(domain, PDE(reaction=reaction)).fit(*sample(30))


def test_angles_are_those_of_the_papers():
    turn = Rotation.from_euler("z", 2.454).as_matrix()[:2, :2]
    shape = Anisotropy.of(turn @ np.diag([6**-0.5, 6**0.5]) @ turn.T)
    assert (shape.alpha, shape.gamma, shape.angle) == pytest.approx((2.454, 6, 2.454 - np.pi / 2))
    turn = Rotation.from_euler("ZY", [0.7, 0.4]).as_matrix()
    shape = Anisotropy.of(turn @ np.diag([6, 2, 1]) @ turn.T)
    assert_allclose([shape.alpha, shape.gamma], [(0.7, 0.4), (6, 2)])
    assert_allclose(
        Flow.of(2 * np.array([np.cos(4) * np.sin(1), np.sin(4) * np.sin(1), np.cos(1)])).phi, (4, 1)
    )


def test_a_texture_beats_the_laplacian_on_a_field_that_follows_roads():
    roads = [shapely.Point(0.5, 0.5).buffer(radius).exterior for radius in np.arange(0.05, 0.75, 0.05)]
    points, probes = sample(150)[0], sample(1000, seed=1)[0]

    def rings(p):
        return np.sin(22 * np.linalg.norm(p - 0.5, axis=1))

    z, errors = rings(points) + 0.1 * np.random.default_rng(0).normal(size=150), []
    for diffusion in (1.0, Texture.from_roads([shapely.LineString(road) for road in roads], 0.05)):
        fit = Model(unit_box(40), PDE(diffusion)).fit(points, z, lam=1e-5)
        errors.append(np.std(fit.field(probes) - rings(probes)))
    assert errors[1] < 0.7 * errors[0]


def test_a_parameter_that_cannot_move_the_fit_warns():
    domain = unit_box(6)
    with pytest.warns(FitWarning) as caught:
        Model(domain, PDE(forcing=10 * Parameter(domain, "source", (0.1, 10)))).fit(*sample(80))
    assert any("does not depend on source" in str(warning.message) for warning in caught)


def test_a_tilted_plane_does_not_show_a_tensor_in_3d():
    mesh, (points, z, _) = Mesh(4), sample(30)
    tilt = np.array([[1, 0, 0.5], [0, 1, 0]])
    with pytest.raises(InputError, match="surface is flat"):
        Model(Domain.from_arrays(mesh.nodes @ tilt, mesh.cells), PDE(Unknown())).fit(points @ tilt, z)

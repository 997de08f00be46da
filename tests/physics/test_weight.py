"""The weight of the misfit, which by default undoes the local size of K."""

import numpy as np
import pytest
import ufl
from cases import sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from pdereg import PDE, Domain, InputError, Model, Parabolic, Parameter, Splines, Unknown, load

POINTS, Z, X = sample(90)
NEW = sample(12, seed=1)[0]
MESH = Mesh(7)
AREAS = np.abs(np.linalg.det(MESH.nodes[MESH.cells[:, 1:]] - MESH.nodes[MESH.cells[:, :1]])) / 2
SIZES, GIVEN = np.exp(2 * np.random.default_rng(0).normal(size=(2, len(MESH.cells))))
TENSOR = np.array([[2.0, 0.5], [0.5, 1.0]])


def by_cell(values):
    return lambda points: values[MESH.triangulation.find_simplex(points)]


def layers(contrast):
    return lambda points: np.where((5 * points[:, -1]).astype(int) % 2, 1 / contrast, 1.0)


@pytest.mark.parametrize("tension", [0.0, 30.0])
@pytest.mark.parametrize(
    ("weight", "inverses"),
    [
        (None, (SIZES / (AREAS @ SIZES)) ** 2),
        (1, 1 + 0 * SIZES),
        (4, 0.25 + 0 * SIZES),
        (by_cell(GIVEN), 1 / GIVEN),
    ],
    ids=["default", "one", "four", "function"],
)
def test_against_dense_algebra(weight, inverses, tension, folder):
    pde = PDE(by_cell(SIZES[:, None, None] * TENSOR), weight=weight, tension=tension)
    fit = Model(Domain.from_arrays(MESH.nodes, MESH.cells), pde).fit(POINTS, Z, X, lam="reml")
    operator = MESH.operator(TENSOR, factors=SIZES)
    norm = MESH.operator(np.zeros((2, 2)), reaction=1.0, factors=inverses)
    penalty = operator.T @ np.linalg.solve(norm, operator) + tension * operator

    def ridge(log_ratio):
        return Ridge(X, MESH.basis(POINTS), fit.lam * np.exp(log_ratio) * penalty)

    assert abs(minimize_scalar(lambda one: ridge(one).reml(Z, 3), bounds=(-2, 2)).x) < 0.01
    assert_allclose(fit.fitted, ridge(0).hat @ Z, atol=1e-6)
    fixed = Model(fit.domain, pde).fit(POINTS, Z, X, lam=fit.lam)
    fixed.save(folder / "fit")
    rows = np.pad(MESH.basis(NEW), ((0, 0), (2, 0)))
    errors = np.sqrt(fixed.sigma2 * np.diag(rows @ ridge(0).bayesian @ rows.T))
    assert_allclose(load(folder / "fit").standard_error(NEW), errors, rtol=1e-5)
    assert_allclose(fixed.standard_error(NEW, draws=800), errors, rtol=0.1)


def test_an_even_weight_is_a_factor_of_lam():
    plain, weighted = (
        Model(unit_box(6), PDE(reaction=9.0, weight=weight)).fit(POINTS, Z, X) for weight in (None, 1e6)
    )
    assert weighted.lam * 1e6 == pytest.approx(plain.lam, rel=1e-3)
    assert_allclose(weighted.standard_error(NEW), plain.standard_error(NEW), rtol=1e-3)
    assert_allclose(weighted.g.x.array, plain.g.x.array, atol=1e-3 * np.abs(plain.g.x.array).max())


@pytest.mark.filterwarnings("ignore:The fit has .* degrees of freedom")
def test_the_true_diffusion_of_an_aquitard_improves_the_map():
    def head(points):
        return np.cos(np.pi * points[:, 0]) + 3 * np.clip((points[:, 1] - 0.45) / 0.1, 0, 1)

    def band(points):
        return np.where(np.abs(points[:, 1] - 0.5) < 0.05, 1e-4, 1.0)

    points, new = sample(120)[0], sample(2000, seed=1)[0]
    z = head(points) + 0.05 * np.random.default_rng(0).normal(size=120)
    without, with_it = (
        Model(unit_box(20), pde).fit(points, z).field(new) - head(new) for pde in (PDE(), PDE(band))
    )
    assert with_it.std() < without.std() / 3


@pytest.mark.parametrize("lam", [0.01, 10.0])
def test_layers_take_at_most_twice_the_iterations_of_even_ground(lam):
    points, z, _ = sample(2000, 3)
    even, layered = (
        Model(unit_box(15, 3), pde, solver="iterative").fit(points, z, lam=lam)
        for pde in (PDE(), PDE(layers(1e6)))
    )
    assert layered.iterations <= 2 * even.iterations


@pytest.mark.parametrize(
    ("terms", "second", "time", "lam"),
    [
        ({"tension": 10.0}, [], None, 0.01),
        ({"transport": lambda p: layers(1e3)(p)[:, None] * [8.0, 0.0]}, [], None, 0.01),
        ({"reaction": 0.1}, [PDE(reaction=400.0)], None, (0.1, 0.01)),
        ({}, [], Splines(3), (0.01, 0.01)),
        ({}, [], Parabolic(np.linspace(0, 1, 4)), (0.01, 0.01)),
    ],
)
def test_both_solvers_agree(terms, second, time, lam):
    points, z, _ = sample(600)
    times = None if time is None else np.random.default_rng(0).random(600)
    direct, iterative = (
        Model(unit_box(45), [PDE(layers(1e3), **terms), *second], time=time, solver=solver).fit(
            points, z, times=times, lam=lam
        )
        for solver in ("direct", "iterative")
    )
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-5)
    assert iterative.iterations < 100


def test_an_unknown_factor_of_layers_keeps_their_weight():
    known = Model(unit_box(10), PDE(layers(1e3), reaction=1.0))
    fit = Model(unit_box(10), PDE(Unknown(layers(1e3)), reaction=1.0)).fit(POINTS, Z, X)
    factor = fit.parameters["diffusion"]
    again = Model(known.domain, PDE(lambda p: factor * layers(1e3)(p), reaction=1.0)).fit(
        POINTS, Z, X, lam=fit.lam
    )
    assert_allclose(again.fitted, fit.fitted, atol=1e-6)


def test_a_bad_weight_is_refused():
    domain = unit_box(3)
    x = ufl.SpatialCoordinate(domain.mesh)
    for weight in (
        0,
        -1.0,
        np.nan,
        lambda p: p[:, 0] - 0.5,
        x[0] - 0.5,
        [1, 2],
        Parameter(domain, "a", (1, 2)),
    ):
        with pytest.raises(InputError, match="weight"):
            Model(domain, PDE(weight=weight))
    with pytest.raises(InputError, match="weight cannot be Unknown"):
        PDE(weight=Unknown())

"""The selected inverse, and the exact traces that rest on it or on repeated sites."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from cases import sample, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from with_terms import FORMULA, LAM, simulated

from pdereg import PDE, Dirichlet, Domain, FitWarning, Model, Splines
from pdereg.fit import result_of
from pdereg.solvers.fronts import Fronts
from pdereg.solvers.solver import MixedSolver
from pdereg.stats.traces.dense import DenseTraces

MESH = Mesh(18)
PENALTY = 0.003 * MESH.penalty(transport=[1, 0])
POINTS, Z, X = sample(200)
WEIGHTS = np.random.default_rng(3).uniform(0.5, 2, 200)


def fit_on_mesh(points=POINTS, x=X, **options):
    model = Model(Domain.from_arrays(MESH.nodes, MESH.cells), PDE(transport=[1, 0]), **options)
    return model.fit(points, Z, x, weights=WEIGHTS, lam=0.003, trace="exact")


@contextmanager
def at_most_solves(count):
    with mock.patch.object(MixedSolver, "solve", autospec=True, side_effect=MixedSolver.solve) as solve:
        yield
    assert sum(call.args[1].shape[2] for call in solve.call_args_list) <= count


def assert_exact_without_solves(fit, points, **arguments):
    """Ten points at a time take a solve each."""
    for variance in ("bayesian", "sampling"):
        options = {"variance": variance, "unconditional": False}
        with at_most_solves(2):
            errors = fit.standard_error(points, **options, **arguments)
        few = {name: values[:10] for name, values in arguments.items()}
        assert_allclose(errors[:10], fit.standard_error(points[:10], **options, **few), rtol=1e-7)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("variance", ["bayesian", "sampling"])
def test_standard_errors_are_the_dense_formulas(variance, solver):
    fit, (points, _, x) = fit_on_mesh(solver=solver), sample(700, seed=1)
    rows = np.hstack([x, MESH.basis(points)])
    covariance = fit.sigma2 * getattr(Ridge(X, MESH.basis(POINTS), PENALTY, WEIGHTS), variance)
    with at_most_solves(2):
        errors = fit.standard_error(points, x, variance=variance)
    assert_allclose(errors**2, np.sum(rows @ covariance * rows, axis=1), rtol=1e-7)


MODELS = {
    "quadratic": lambda: Model(unit_box(8), degree=2),
    "volume": lambda: Model(unit_box(6, 3)),
    "tension": lambda: Model(unit_box(16), PDE(reaction=3.0, tension=20.0)),
    "fixed edge": lambda: Model(unit_box(16), PDE(boundary=Dirichlet(1.0, where=lambda p: p[:, 0] < 1e-9))),
    "two meshes": lambda: Model([unit_box(16), unit_box(4)], [PDE(), PDE()]),
    "counts": lambda: Model(unit_box(16), family="poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_field_has_exact_errors(name):
    dim = 3 if name == "volume" else 2
    points, z, _ = sample(400, dim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit = MODELS[name]().fit(points, np.rint(z**2), lam=(0.01, 0.1) if name == "two meshes" else 0.01)
    assert_exact_without_solves(fit, sample(500, dim, seed=1)[0])


@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_surfaces_time_and_effects_have_exact_errors():
    points, z, _ = sample(500)

    def lifted(flat):
        return np.column_stack([flat, flat @ [0.5, 0.2]])

    surface = Model(Domain.from_arrays(lifted(MESH.nodes), MESH.cells)).fit(lifted(points), z, lam=0.01)
    assert_exact_without_solves(surface, lifted(sample(500, seed=1)[0]))
    times = np.linspace(0, 1, 500)
    in_time = Model(unit_box(7), time=Splines([0, 0.5, 1])).fit(points, z, times=times, lam=(0.01, 0.01))
    assert_exact_without_solves(in_time, sample(500, seed=1)[0], times=times)
    table = simulated(600)
    with_effects = Model(unit_box(12), [PDE(reaction=30.0), PDE()]).fit_table(
        table, FORMULA, ("x", "y"), lam=LAM
    )
    assert_exact_without_solves(with_effects, table.assign(x=table.y, y=table.x))


@pytest.mark.parametrize("sites", [200, 150, 20])
def test_the_hat_matrix_needs_no_solve_for_each_row(sites):
    points = POINTS[np.arange(200) % sites]
    x = np.column_stack([X[:, 0], points[:, 0] ** 2])  # the second is constant at each site
    regression = result_of(fit_on_mesh(points, x)).source.state.regression
    roots = np.sqrt(WEIGHTS)
    hat = roots[:, None] * Ridge(x, MESH.basis(points), PENALTY, WEIGHTS).hat / roots
    own = regression.rows.indices
    traces = DenseTraces()
    with at_most_solves(3 * 21):
        found = traces.trace(regression, [])
        leverages = traces.leverages(regression)
        spectrum = next(traces.spectra(regression, Z[own, None], 0.0, 3))
    assert found.value == pytest.approx(np.trace(hat) - 3, rel=1e-9)
    assert found.gradient[0] == pytest.approx(np.trace(hat @ hat - hat), rel=1e-9)
    assert_allclose(found.by_weight, np.diag(hat - hat @ hat)[own], atol=1e-10)
    assert_allclose(leverages, np.diag(hat)[own], rtol=1e-9)
    assert_allclose(spectrum.trace[0][-15:], np.linalg.eigvalsh(hat)[-18:-3], rtol=1e-9)


def test_fronts_that_lose_their_digits_give_way_to_solves():
    invert, whole = Fronts._invert, Fronts.whole

    def spoiled(self, panels):
        invert(self, panels)
        panels *= 1.0001

    regression = result_of(fit_on_mesh()).source.state.regression
    expected = np.trace(Ridge(X, MESH.basis(POINTS), PENALTY, WEIGHTS).hat)
    with (
        mock.patch.object(Fronts, "_invert", spoiled),
        mock.patch.object(Fronts, "whole", lambda *arguments: 1.0001 * whole(*arguments)),
    ):
        assert 3 + DenseTraces().trace(regression, None).value == pytest.approx(expected, rel=1e-9)
        spectrum = next(DenseTraces().spectra(regression, regression.root_weights, 0.0, 3))
        assert spectrum.edf(0.003) == pytest.approx(expected, rel=1e-9)

"""The levels that a mesh was refined through, as multigrid and the search use them."""

import numpy as np
import pytest
from cases import hills, messages, sample, unit_box
from numpy.testing import assert_allclose

import pdereg
from pdereg import PDE, Dirichlet, Domain, Model, Splines, Unknown
from pdereg.fit import result_of
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import coarser_domain
from pdereg.geometry.refinement import refine_mesh
from pdereg.solvers.iterative.nested import nested_interpolations
from pdereg.solvers.matrix import Matrix, to_rows

NEW = np.random.default_rng(5).random((500, 3))
DOMAINS = {
    "square": lambda: unit_box(48),
    "cube": lambda: unit_box(16, 3),
    "refined twice": lambda: Domain(*refine_mesh(unit_box(4, 3).mesh, None, None, 2)),
}


def transfers(basis, fixed):
    made = nested_interpolations(basis, fixed, 100)
    return [Matrix(basis.domain.comm, to_rows(one), one.getLocalSize()[1]) for one in made]


@pytest.mark.parametrize("name", DOMAINS)
def test_every_level_holds_the_linear_functions(name):
    basis = Basis(DOMAINS[name](), 1)
    levels = transfers(basis, np.zeros(basis.dofs.size, dtype=bool))
    assert len(levels) >= 2
    values = np.ascontiguousarray(basis.points[: basis.dofs.size])
    for level in levels:
        # The nodes that stay have the weight 1.
        coarse = level.with_values((level.values == 1).astype(float)).transposed(values)
        assert_allclose(level @ coarse, values, atol=1e-12)
        values = coarse


@pytest.mark.parametrize("cells", [(17, 16, 13), 16])
@pytest.mark.parametrize("boundary", [(), Dirichlet(1.0, lambda p: p[:, 0] < 1e-9)], ids=["free", "fixed"])
def test_multigrid_on_them_gives_the_direct_fit(cells, boundary):
    domain, (points, z, _) = Domain.box([0, 0, 0], [1, 1, 1], cells), sample(2000, 3)
    direct, iterative = (
        Model(domain, PDE(boundary=boundary), solver=solver).fit(points, z, lam=0.01)
        for solver in ("direct", "iterative")
    )
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-6)
    assert iterative.iterations < 22


def test_a_mesh_that_was_moved_or_built_anew_has_no_coarser_level():
    assert coarser_domain(Domain(unit_box(50).mesh)).num_nodes == 26**2
    moved = Domain.box([0, 0], [1, 1], 50).mesh
    moved.geometry.x[:, 0] *= 2
    assert coarser_domain(Domain(moved)) is None
    assert coarser_domain(Domain.from_arrays(**unit_box(50).comm.bcast(unit_box(50).to_arrays()))) is None


@pytest.mark.parametrize("name", ["plain", "counts", "tensor", "two fields", "time"])
def test_a_search_on_a_coarse_level_gives_the_fit_of_the_fine_one(name, monkeypatch, folder):
    points, _, x = sample(1500)
    rng = np.random.default_rng(0)
    z, times = hills(points) + x[:, 0] + 0.4 * rng.normal(size=1500), rng.random(1500)
    pde = {"tensor": PDE(Unknown()), "two fields": [PDE(reaction=300.0), PDE()]}.get(name, PDE())
    time, family = Splines(2) if name == "time" else None, "poisson" if name == "counts" else "gaussian"
    z = rng.poisson(np.exp(1 + 0.3 * z)) if name == "counts" else z
    model = Model(unit_box(90), pde, family=family, time=time)
    fits = []
    for worth in (5000, np.inf):
        monkeypatch.setattr("pdereg.estimation.levels.WORTH_LEVELS", worth)
        fits.append(messages(lambda: model.fit(points, z, x, times=times if time else None))[0])
    quick, slow = fits
    assert result_of(quick).source.pilot.smoother.scales.size == 46**2 and not result_of(slow).source.pilot
    assert (quick.criterion, quick.family, quick.domain.num_nodes) == (slow.criterion, slow.family, 91**2)
    assert np.std(quick.fitted - slow.fitted) < 0.02 * np.std(slow.fitted)
    assert_allclose(quick.test().pvalues, slow.test().pvalues, atol=0.02)
    assert [one.name for one in quick.check().findings if one.name == "search"]
    errors = [fit.standard_error(NEW[:3, :2], times=[0.5] * 3 if time else None) for fit in fits]
    assert_allclose(*errors, rtol=0.1)
    if name == "tensor":
        quick.save(folder / "fit")
        assert_allclose(pdereg.load(folder / "fit").standard_error(NEW[:3, :2]), errors[0], rtol=1e-4)
        assert np.isfinite(quick.cross_validate(2, reselect=True).rmse)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_detail_that_a_coarse_level_cannot_hold_is_searched_for_on_the_fine_one(solver, monkeypatch):
    monkeypatch.setattr("pdereg.estimation.levels.WORTH_LEVELS", 5000)
    rng = np.random.default_rng(0)
    points = rng.random((6000, 2))
    waves = np.sin(110 * points[:, 0]) + hills(points)
    fit = messages(
        lambda: Model(unit_box(90), solver=solver).fit(points, waves + 0.2 * rng.normal(size=6000))
    )[0]
    assert result_of(fit).source.pilot is None and np.std(fit.fitted - waves) < 0.2


def test_autofit_tries_its_models_on_a_coarse_level_of_a_given_mesh(monkeypatch):
    monkeypatch.setattr("pdereg.automatic.meshes.WORTH_LEVELS", 5000)
    monkeypatch.setattr("pdereg.automatic.meshes._MOST_FOR_TRIALS", {2: 4000})
    points, _, x = sample(400)
    table, domain = {"x": points[:, 0], "y": points[:, 1], "z": hills(points) + 0.2 * x[:, 0]}, unit_box(90)
    fit = pdereg.autofit(table, "z ~ 1", ("x", "y"), domain=domain)
    assert fit.domain is domain and np.std(fit.predict(NEW[:, :2]) - hills(NEW[:, :2])) < 0.12


def test_two_anisotropic_fields_whose_blend_is_round_share_the_levels():
    pdes = [PDE([30, 1, 1], reaction=30.0), PDE([1, 30, 30], reaction=3.0)]
    points, z, _ = sample(2000, 3)
    direct, iterative = (
        Model(unit_box(13, 3), pdes, solver=solver).fit(points, z, lam=(0.01, 0.01))
        for solver in ("direct", "iterative")
    )
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-5)

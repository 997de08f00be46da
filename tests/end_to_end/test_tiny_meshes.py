"""Ranks with no cell, no dof or exactly d cells give the serial answer. `make test` runs these on three ranks too."""

import dolfinx
import numpy as np
import pytest
import shapely
from cases import messages, sample, unit_box
from mpi4py import MPI
from numpy.testing import assert_allclose

from pdereg import PDE, Dirichlet, Domain, Model, Parabolic, Regions, Robin, Splines, Unknown, load

pytestmark = pytest.mark.tiny

WORLD = MPI.COMM_WORLD
MESHES = {
    "two triangles": (1, 2),
    "two for each of two": ([2, 1], 2),
    "two for each of three": ([3, 1], 2),
    "six tetrahedra": (1, 3),
}


def on_both(figures, tolerance=1e-6):
    (alone, said_alone), (shared, said) = (messages(lambda c=c: figures(c)) for c in (MPI.COMM_SELF, WORLD))
    assert said == said_alone
    for one, other in zip(alone, shared, strict=True):
        assert_allclose(other, one, rtol=tolerance, atol=tolerance)


def diagonal(points):
    return np.tile(1.0 + np.arange(points.shape[1]), (len(points), 1))


MODELS = {
    "plain": {},
    "iterative": {"solver": "iterative"},
    "quadratic": {"degree": 2},
    "diagonal": {"pde": PDE(diffusion=diagonal)},
    "transport": {"pde": PDE(transport=diagonal, reaction=lambda p: p[:, 0]), "solver": "iterative"},
    "tension": {"pde": PDE(tension=2.0, boundary=Robin(1.0, lambda p: p[:, 1]))},
    "dirichlet": {"pde": PDE(boundary=Dirichlet(lambda p: p[:, 1], where=lambda p: p[:, 0] == 0))},
    "poisson": {"family": "poisson"},
    "splines": {"time": Splines(3)},
    "parabolic": {"time": Parabolic(3, initial=lambda p: p[:, 0]), "solver": "iterative"},
}


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("name", MODELS)
def test_fits_and_their_uncertainty(mesh, name):
    cells, dim = MESHES[mesh]
    options = MODELS[name]
    points, z, x = sample(60, dim)
    z = np.round(np.abs(z)) if name == "poisson" else z
    times = np.linspace(0, 1, 60) if "time" in options else None
    new = {"times": 0.5} if "time" in options else {}

    def figures(comm):
        model = Model(unit_box(cells, dim, comm=comm), **options)
        fit = model.fit(points, z, x, times=times, lam=(0.1, 0.1) if new else 0.1)
        drawn = fit.draws(2).field(points[:2], **new)
        return fit.fitted, fit.edf, fit.beta_covariance, fit.standard_error(points[:5], **new), drawn

    on_both(figures, 1e-4 if "solver" in options else 1e-6)


@pytest.mark.parametrize("lam", ["gcv", "reml", "cv"])
def test_searches(lam):
    points, z, x = sample(80)

    def figures(comm):
        pde = PDE(reaction=Unknown()) if lam == "reml" else PDE()
        fit = Model(unit_box(1, comm=comm), pde).fit(points, z, x, lam=lam)
        return fit.fitted, fit.loo(), fit.cross_validate(3).rmse

    on_both(figures, 1e-4)


def test_regions_snapping_and_files(folder):
    points, z, _ = sample(30)
    discs = shapely.buffer(shapely.points(points), 0.2, quad_segs=40)

    def figures(comm):
        model = Model(unit_box([2, 1], comm=comm))
        snapped = model.fit(3 * points - 1, z, lam=0.1, outside="snap")
        fit = model.fit(Regions(discs), z, lam=0.1)
        stem = folder / f"{comm.size}_{WORLD.rank - comm.rank}"
        fit.save(stem)
        for suffix in (".vtu", ".xdmf", ".csv"):
            fit.write(stem.with_suffix(suffix))
        return snapped.fitted, fit.fitted, load(stem, comm).field(Regions([[0, 3], [2]]))

    on_both(figures)


def test_a_submesh_has_draws_and_checks():
    mesh = unit_box(6).mesh
    left = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    points, z, _ = sample(50)
    points *= [0.5, 1]
    fit = Model(Domain(dolfinx.mesh.create_submesh(mesh, 2, left)[0])).fit(points, z, lam=0.01)
    assert_allclose(fit.draws(600).standard_error(points[:4]), fit.standard_error(points[:4]), rtol=0.15)
    assert fit.check().findings

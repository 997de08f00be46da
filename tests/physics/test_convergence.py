"""Manufactured solutions. A huge λ leaves only the PDE, so the fit is the finite-element solution."""

import numpy as np
import pytest
import ufl
from cases import hills, unit_box
from dolfinx import fem

from pdereg import PDE, Dirichlet, Model, Neumann, Robin

K, B, C = np.array([[1.5, 0.4], [0.4, 0.8]]), np.array([3.0, -2.0]), 0.7
WAVE = np.array([2.0, 1.5])
PROBES = np.random.default_rng(0).random((2000, 2))


def exact(p):
    return np.sin(p @ WAVE)


def forcing(p):
    return (WAVE @ K @ WAVE + C) * exact(p) + (B @ WAVE) * np.cos(p @ WAVE)


def flux(normal):
    return lambda p: (K @ WAVE) @ normal * np.cos(p @ WAVE)


def side(axis, value):
    return lambda p: np.isclose(p[:, axis], value)


def robin(coefficient, normal, where):
    return Robin(coefficient, lambda p: flux(normal)(p) + coefficient * exact(p), where)


CONDITIONS = {
    "dirichlet": [Dirichlet(exact)],
    "neumann": [
        Neumann(flux((2 * end - 1) * np.eye(2)[axis]), side(axis, end)) for axis in (0, 1) for end in (0, 1)
    ],
    "mixed": [
        Neumann(flux([1, 0]), side(0, 1)),
        robin(2.0, [0, 1], side(1, 1)),
        robin(0.5, [0, -1], side(1, 0)),
        Dirichlet(exact),
    ],
}


def error(model, truth=exact):
    fit = model.fit(PROBES[:20], np.zeros(20), lam=1e12)
    return np.sqrt(np.mean((fit.field(PROBES) - truth(PROBES)) ** 2))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("boundary", CONDITIONS)
def test_rate_under_transport(boundary, degree):
    pde = PDE(K, B, C, forcing, CONDITIONS[boundary])
    coarse, fine = (error(Model(unit_box(cells), pde, degree=degree)) for cells in (24, 48))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.15)


def test_rate_with_ufl_terms():
    def model(cells):
        domain = unit_box(cells)
        x = ufl.SpatialCoordinate(domain.mesh)
        f, diffusion = ufl.sin(2 * x[0] + 1.5 * x[1]), 1 + x[0] * x[1]
        reaction = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
        reaction.interpolate(lambda x: 1 + x[0])
        source = -ufl.div(diffusion * ufl.grad(f)) + reaction * f
        return Model(domain, PDE(diffusion, reaction=reaction, forcing=source, boundary=Dirichlet(exact)))

    assert np.log2(error(model(12)) / error(model(24))) == pytest.approx(2, abs=0.15)


def test_rate_of_a_fit_to_data():
    points, probes = PROBES[:300], PROBES[300:]
    fields = [
        Model(unit_box(cells)).fit(points, hills(points), lam=0.01).field(probes) for cells in (16, 32, 64)
    ]
    coarse, fine = np.linalg.norm(np.diff(fields, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_misfit_is_the_residual_of_the_pde():
    domain, points = unit_box(40), np.random.default_rng(1).random((20000, 2))
    fit = Model(domain, PDE(forcing=2.0)).fit(points, np.cos(np.pi * points[:, 0]), lam=1e-3)
    x = ufl.SpatialCoordinate(domain.mesh)
    gap = fem.assemble_scalar(fem.form((fit.g - (np.pi**2 * ufl.cos(np.pi * x[0]) - 2)) ** 2 * ufl.dx))
    assert np.sqrt(domain.comm.allreduce(gap)) < 0.1

"""Ranges and standard deviations against the covariances that they describe, and the summary's table."""

from dataclasses import replace

import cases
import dense
import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import j0
from with_terms import NAMES, TABLE, fitted

import pdereg
from pdereg import PDE, Unknown
from pdereg.fit import result_of
from pdereg.stats.stationary import stationary_range, stationary_variance

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")


def field_of(pde, domain=None, lam=0.01):
    domain = domain or cases.unit_box(3)
    points, z, _ = cases.sample(40, domain.dim)
    fit = pdereg.Model(domain, pde).fit(points, z, lam=lam, outside="snap")
    return fit, fit.effect("field")


@pytest.mark.parametrize("tension", [0, 1e-9, 1e-5, 3, 400])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_formulas_against_the_spectrum(dimension, tension):
    def density(k):
        shell = k / (2 * np.pi) if dimension == 2 else k**2 / (2 * np.pi**2)
        return shell / ((k**2 + 2) * (k**2 + 2 + tension))

    variance = quad(density, 0, np.inf)[0]
    assert stationary_variance(dimension, 2, tension) == pytest.approx(variance)
    k = np.linspace(0, 2000, 400_001)
    phases = k * stationary_range(dimension, 2, tension)
    waves = j0(phases) if dimension == 2 else np.sinc(phases / np.pi)
    assert np.trapezoid(density(k) * waves, k) / variance == pytest.approx(0.1397, abs=1e-4)


@pytest.mark.parametrize(("diffusion", "tension"), [([2.0, 2.0], 0.0), ([1.5, 3.0], 150.0)])
def test_a_field_against_the_inverse_of_its_penalty(diffusion, tension):
    """The mesh has about ten cells to a range, which leaves an error of a few per cent."""
    fit, effect = field_of(PDE(diffusion=diffusion, reaction=250.0, tension=tension))
    mesh = dense.Mesh(37)
    operator = mesh.operator(np.diag(diffusion), reaction=250.0)
    penalty = operator @ np.linalg.solve(mesh.mass, operator) + tension * operator
    major, minor = np.broadcast_to(effect.range, 2)
    centre = mesh.nodes[len(mesh.nodes) // 2]
    basis = mesh.basis(centre + np.array([[0, 0], [0, major], [minor, 0]]))
    covariances = fit.sigma2 / fit.lam * basis @ np.linalg.solve(penalty, basis[0])
    assert effect.sd == pytest.approx(np.sqrt(covariances[0]), rel=0.03)
    assert_allclose(covariances[1:] / covariances[0], 0.14, atol=0.01)
    assert f"{effect.sd:.4g}" in fit.summary() and f"{major:.4g}" in fit.summary()


def test_surfaces_and_solids():
    mesh = dense.Mesh(4)
    surface = pdereg.Domain.from_arrays(np.column_stack([mesh.nodes, mesh.nodes[:, 0] ** 2]), mesh.cells)
    fit, effect = field_of(PDE(diffusion=2.0, reaction=50.0), surface)
    assert_allclose(
        [effect.range, effect.sd**2], [np.sqrt(8 * 2 / 50), fit.sigma2 / (0.01 * 4 * np.pi * 2 * 50)]
    )
    assert field_of(PDE(diffusion=[1, 2, 3], reaction=50.0), surface)[1].range is None
    fit, effect = field_of(PDE(diffusion=[1, 9, 4], reaction=25.0), cases.unit_box(2, 3))
    assert_allclose(np.exp(-5 * effect.range / [3, 2, 1]), 0.1397, atol=1e-4)
    assert effect.sd**2 == pytest.approx(fit.sigma2 / (0.01 * 8 * np.pi * 5 * 6))


def test_estimated_terms_count_and_the_boundary_does_not():
    domain = cases.unit_box(3)
    parameter = pdereg.Parameter(domain, "decay", (1, 50))
    for reaction, name in [(Unknown(2.0), "reaction"), (2 * parameter, "decay")]:
        fit, effect = field_of(PDE(reaction=reaction, boundary=pdereg.Robin(3.0, 0.0)), domain)
        assert effect.range == pytest.approx(np.sqrt(8 / (2 * fit.parameters[name])))


def test_other_fields_have_neither():
    domain = cases.unit_box(3)
    varying = [lambda p: 1 + p[:, 0], 1 + ufl.SpatialCoordinate(domain.mesh)[0]]
    for pde in [PDE(), PDE(reaction=5.0, transport=[1, 0]), *(PDE(reaction=one) for one in varying)]:
        fit, effect = field_of(pde, domain)
        assert (effect.sd, effect.range, effect.edf) == (None, None, fit.edf)
        assert "Term" not in fit.summary()


def test_the_summary_lists_every_term():
    fit = fitted()
    lines = fit.summary().splitlines()
    assert "λ              [0.002, 0.05, 0.3, 0.04, 0.6, 0.8] for the terms below, given" in lines
    for effect in map(fit.effect, NAMES):
        (line,) = (line for line in lines if line.startswith(effect.name))
        figures = [one for one in (effect.edf, effect.lam, effect.sd, effect.range) if isinstance(one, float)]
        assert_allclose(
            np.array(line.removeprefix(effect.name).split(), float), figures, rtol=1e-3, atol=0.005
        )
    site = fit.effect("site")
    assert ["b", f"{site.sd[1]:.4g}", f"{site.correlation[1, 0]:.2f}"] in [line.split() for line in lines]


def test_the_summary_describes_later_unknowns_and_what_was_chosen():
    result = result_of(pdereg.Model(cases.unit_box(2)).fit(TABLE[["x", "y"]], TABLE.z, lam=1))
    changed = replace(
        result, chosen="two fields\n  and more", parameters={"diffusion 2": np.diag([1.0, 4.0])}
    )
    summary = pdereg.Fit(changed).summary()
    assert "\nModel          two fields\n                 and more\nFamily" in summary
    assert "major axis at 1.571 rad" in summary

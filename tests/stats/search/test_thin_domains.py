"""The range of λ, and unknown terms, on domains that are not roundish."""

import warnings

import numpy as np
import pytest
import shapely
from cases import hills, messages, unit_box
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pdereg import PDE, Domain, FitWarning, Model, Unknown, load
from pdereg.fit import result_of
from pdereg.geometry.aspect import aspect_tensor
from pdereg.stats.fits import fit_at
from pdereg.stats.search.limits import first_lam, lam_limits

UTM = np.array([5e5, 4e6, 100.0])
TURNS = {
    2: Rotation.from_euler("z", 30, degrees=True).as_matrix()[:2, :2],
    3: Rotation.from_euler("xz", [12, 35], degrees=True).as_matrix(),
}


def uniform(count, dim, seed=0):
    return np.random.default_rng(seed).random((count, dim))


def noise(count):
    return 0.1 * np.random.default_rng(9).normal(size=count)


def wells(count, seed=0):
    return np.column_stack(
        [np.repeat(uniform(count, 2, seed), 6, axis=0), np.tile(np.linspace(0, 1, 6), count)]
    )


def tilted(unit, sides):
    return unit * sides @ TURNS[len(sides)].T + UTM[: len(sides)]


def cloud(unit, sides, steps):
    points = tilted(unit, sides)
    return Domain.around(points, h=np.divide(sides, steps)), points


def spiral():
    angles = np.linspace(0, 10 * np.pi, 300)
    course = (5 + angles[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)])
    return Domain.from_polygon(shapely.LineString(course).buffer(0.05), h=1.5), course[::5]


DOMAINS = {
    "strip": lambda: cloud(uniform(60, 2), [1e5, 1], [60, 8]),
    "slab": lambda: cloud(wells(10), [5000, 5000, 5], [8, 8, 8]),
    "pencil": lambda: cloud(uniform(60, 3), [5000, 5, 5], [25, 4, 4]),
    "spiral": spiral,
    "flat cells": lambda: (Domain.box([0, 0], [1, 1], (200, 8)), uniform(60, 2)),
}


def problem_of(domain, points, diffusion=1.0):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = Model(domain, PDE(diffusion)).fit(points, noise(len(points)), lam="reml")
    return result_of(fit).source.state.problem


@pytest.mark.accuracy
@pytest.mark.parametrize("is_isotropic", [True, False])
@pytest.mark.parametrize("name", DOMAINS)
def test_the_range_runs_from_interpolation_to_a_constant(name, is_isotropic):
    domain, points = DOMAINS[name]()
    anisotropic = aspect_tensor(domain) if domain.proportions.is_thin else np.diag([1e4, 1])
    problem = problem_of(domain, points, 1.0 if is_isotropic else anisotropic)
    lower, upper = lam_limits(problem, {})
    assert fit_at(problem, lower, {}).edf > 0.97 * len(points)
    assert 1 <= fit_at(problem, upper, {}).edf < 1.01
    assert 4 < fit_at(problem, first_lam(problem, {}), {}).edf < 40


def test_a_roundish_domain_is_taken_for_a_square():
    problem = problem_of(unit_box(10), uniform(60, 2))
    lams = [problem.smoother.scales.lam_for(problem.weights, {}, modes) for modes in (60, 1)]
    assert lams[1] / lams[0] == pytest.approx(60**2)
    assert lam_limits(problem, {}) == pytest.approx((1e-5 * lams[0], 1e4 * lams[1]))


def test_the_width_of_a_narrow_channel_does_not_matter():
    unit = uniform(150, 2)
    z = np.sin(8 * unit[:, 0]) + noise(150)
    wide, narrow = (
        Model(Domain.box([0, 0], [length, 1], (100, 1))).fit(unit * [length, 1], z, lam="reml")
        for length in (1e3, 1e5)
    )
    assert narrow.edf == pytest.approx(wide.edf, rel=0.01)
    assert_allclose(narrow.fitted, wide.fitted, atol=1e-3)


def test_reml_ignores_a_source_that_cannot_flow_out_of_a_strip():
    unit = uniform(100, 2)
    domain, points = cloud(unit, [1e4, 10], [60, 12])
    z = np.sin(8 * unit[:, 0]) + noise(100)
    plain, forced = (Model(domain, PDE(forcing=source)).fit(points, z, lam="reml") for source in (0, 1e-7))
    assert_allclose(forced.fitted, plain.fitted, atol=1e-4)


def layers(unit):
    return np.sin(3 * unit[:, 0]) * np.cos(2 * unit[:, 1]) + np.sin(5 * unit[:, 2])


@pytest.mark.accuracy
@pytest.mark.parametrize("unit", [wells(25), uniform(200, 3)], ids=["wells", "scattered"])
def test_the_default_shows_the_layers(unit, folder):
    sides = [5000, 5000, 20]
    domain, points = cloud(unit, sides, [6, 6, 7])
    z = layers(unit) + noise(len(unit))
    fit = Model(domain).fit(points, z)
    unseen = wells(10, seed=1) * [0.5, 0.5, 0.8] + [0.25, 0.25, 0.1]
    assert np.std(fit.field(tilted(unseen, sides)) - layers(unseen)) < 0.15
    assert "domain is thin" in fit.reason and fit.anisotropy.ratio > 1e4
    again = Model(domain, PDE(fit.parameters["diffusion"])).fit(points, z, lam=fit.lam)
    assert_allclose(again.fitted, fit.fitted, atol=1e-6)
    fit.save(folder / "fit")
    assert load(folder / "fit").summary() == fit.summary()

    literal, said = messages(lambda: Model(domain).fit(points, z, lam="gcv"))
    assert literal.parameters == {} and "Unknown()" in said


def test_the_default_keeps_the_laplacian_where_nothing_changes_across():
    unit = uniform(200, 2)
    domain, points = cloud(unit, [1e4, 10], [60, 8])
    fit = Model(domain).fit(points, np.sin(8 * unit[:, 0]) + noise(200))
    assert (fit.criterion, fit.reason, fit.parameters) == ("reml", "", {})


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.accuracy
def test_an_unknown_diffusion_predicts_the_layers_of_unseen_wells(criterion):
    sides = [5000, 5000, 5]
    domain, points = cloud(wells(20), sides, [4, 4, 7])
    fit = Model(domain, PDE(Unknown())).fit(points, layers(wells(20)) + noise(120), lam=criterion)
    unseen = wells(10, seed=1) * [0.5, 0.5, 1] + [0.25, 0.25, 0]
    assert np.std(fit.field(tilted(unseen, sides)) - layers(unseen)) < 0.15
    assert fit.anisotropy.ratio > 1e6
    assert np.linalg.det(fit.parameters["diffusion"]) == pytest.approx(1)


def test_an_unknown_diffusion_starts_from_the_aspect_and_reaches_a_million():
    domain, points = cloud(uniform(40, 2), [100, 10], [8, 8])
    smoother = problem_of(domain, points, Unknown()).smoother
    (tunable,) = smoother.tunables
    assert_allclose(
        smoother.prior.parameters({"diffusion": tunable.start})["diffusion"], aspect_tensor(domain)
    )
    along, across = TURNS[2].T
    ends = [
        smoother.prior.parameters({"diffusion": sign * tunable.upper * [1, 0]})["diffusion"]
        for sign in (-1, 1)
    ]
    least = min((along @ end @ along) / (across @ end @ across) for end in ends)
    assert least < 1
    assert np.linalg.cond(ends[0]) > 1e6


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
@pytest.mark.parametrize("term", ["reaction", "transport"])
def test_unknown_terms_fit_alike_on_any_strip_made_round(term):
    unit = uniform(80, 2)
    fits = []
    for sides in ([30, 1], [3000, 1]):
        domain = Domain.box([0, 0], sides, 10)
        model = Model(domain, PDE(aspect_tensor(domain), **{term: Unknown()}))
        fits.append(model.fit(unit * sides, hills(unit) + noise(80), lam="reml"))
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-3)

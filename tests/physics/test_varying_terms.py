"""Unknown terms that vary in space."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import hills, messages, sample, state_before_search, unit_box

import pdereg
from pdereg import PDE, Unknown
from pdereg.stats.fits import fit_at
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.space import moved

VARYING = Unknown(varying=True)
CORNER = np.array([-0.1, -0.1])


def rings(points):
    return np.sin(28 * np.linalg.norm(points[:, :2] - CORNER, axis=1))


def survey(count=500, noise=0.35):
    rng = np.random.default_rng(1)
    points = rng.random((count, 2))
    return points, rings(points) + noise * rng.normal(size=count)


def misalignment(tensors, points):
    """The cosine between each major axis and the radius."""
    radii = (points[:, :2] - CORNER) / np.linalg.norm(points[:, :2] - CORNER, axis=1, keepdims=True)
    return np.abs(np.sum(np.linalg.eigh(tensors)[1][:, :2, -1] * radii, axis=1))


@pytest.fixture(scope="module")
def fit():
    return pdereg.Model(unit_box(28), PDE(VARYING)).fit(*survey())


@pytest.mark.parametrize(
    ("pde", "options"),
    [
        pytest.param(PDE(Unknown(varying=5), tension=3.0), {"degree": 2}, marks=pytest.mark.tiny),
        (PDE(transport=Unknown(varying=5), reaction=Unknown(varying=4), forcing=1.0), {}),
        (PDE(Unknown([2, 1], varying=5), reaction=1.0), {"family": "poisson"}),
        (PDE(Unknown(varying=4), Unknown(varying=4)), {"time": pdereg.Splines(2)}),
    ],
)
def test_the_gradient_is_that_of_the_likelihood(pde, options):
    points, z, covariates = sample(50)
    z = np.round(np.exp(np.tanh(z) + 1)) if "family" in options else z
    timing = {"times": np.linspace(0, 1, 50), "lam": (0.01, 0.01)} if "time" in options else {"lam": 0.01}
    model = pdereg.Model(unit_box(3), pde, **options)
    start = state_before_search(lambda: model.fit(points, z, covariates, **timing), lam=0.01)
    tunables = start.problem.smoother.tunables
    size = sum(len(one.start) for one in tunables)
    step, direction = 0.2 * np.random.default_rng(0).normal(size=(2, size))
    theta = moved(start.theta | {one.name: one.start for one in tunables}, tunables, step)

    def at(length):
        return fit_at(start.problem, 0.01, moved(theta, tunables, length * direction))

    slope = (Reml().value(at(1e-3)) - Reml().value(at(-1e-3))) / 2e-3
    assert Reml(tunables).sloped(at(0)).gradient[1:] @ direction == pytest.approx(slope, rel=1e-3, abs=1e-4)


def test_bending_ridges_are_followed(fit):
    new = np.random.default_rng(2).random((1000, 2))
    constant = pdereg.Model(fit.domain, PDE(Unknown())).fit(*survey(), lam="reml")
    errors = [np.std(one.predict(new) - rings(new)) for one in (fit, constant)]
    assert errors[0] < 0.85 * errors[1]
    assert np.median(misalignment(fit.parameters["diffusion"](new), new)) < 0.15
    assert "varies in space" in fit.summary()
    assert (fit.standard_error(new) > fit.standard_error(new, unconditional=False)).all()


def test_it_is_the_constant_when_nothing_varies():
    points = sample(200)[0]
    z = np.sin(6 * points[:, 0] + 3 * points[:, 1]) + 0.3 * hills(points) + 0.2 * sample(200, seed=1)[2][:, 0]
    domain = unit_box(12)
    learnt, constant = (pdereg.Model(domain, PDE(k)).fit(points, z, lam="reml") for k in (VARYING, Unknown()))
    assert not learnt.parameters["diffusion"].varies
    np.testing.assert_allclose(
        learnt.parameters["diffusion"]([[0.1, 0.9]])[0], constant.parameters["diffusion"], rtol=0.02
    )
    assert learnt.anisotropy.angle == pytest.approx(constant.anisotropy.angle, abs=0.01)


def test_the_field_is_saved_written_drawn_and_reused(fit, folder, comm):
    points, z = survey()
    learnt = fit.parameters["diffusion"]
    fit.save(folder / "fit")
    loaded = pdereg.load(folder / "fit")
    for other in (loaded.parameters["diffusion"], pickle.loads(pickle.dumps(learnt))):
        np.testing.assert_array_equal(other(points), learnt(points))
    assert loaded.summary() == fit.summary()
    np.testing.assert_allclose(
        *(one.interval(points[:5], unconditional=True) for one in (loaded, fit)), rtol=1e-6
    )
    again = pdereg.Model(fit.domain, PDE(learnt)).fit(points, z, lam=fit.lam)
    np.testing.assert_allclose(again.fitted, fit.fitted, atol=0.02)
    learnt.write(folder / "k.csv", grid=29)
    table = pd.read_csv(folder / "k.csv")
    np.testing.assert_allclose(table.diffusion_xy, learnt(table[["x", "y"]])[:, 0, 1], atol=1e-9)
    fit.write(folder / "fit.vtu")
    assert b"diffusion_ratio" in (folder / "fit.vtu").read_bytes()
    figure = learnt.plot()
    assert comm.rank > 0 or any(one.get_gid() == "diffusion" for one in figure.axes[0].collections)


@pytest.mark.accuracy
@pytest.mark.parametrize("kind", ["iterative", "surface", "binomial", "gcv"])
def test_other_domains_families_and_solvers(kind):
    points, z = survey(600, 0.25)
    domain, options = unit_box(24), {}
    if kind == "surface":
        flat = domain.to_arrays() or {"nodes": np.zeros((0, 2)), "cells": None}
        lift = lambda p: np.column_stack([p, 0.3 * np.sin(3 * p[:, 0])])  # noqa: E731
        domain, points = pdereg.Domain.from_arrays(lift(flat["nodes"]), flat["cells"]), lift(points)
    elif kind == "iterative":
        options = {"trace": 8}
    elif kind == "binomial":
        z, options = (
            np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(-2 * rings(points)))),
            {"trials": 20},
        )
    model = pdereg.Model(
        domain,
        PDE(VARYING),
        family="binomial" if "trials" in options else "gaussian",
        solver=kind if kind == "iterative" else "auto",
    )
    fit, said = messages(lambda: model.fit(points, z, lam="gcv" if kind == "gcv" else "reml", **options))
    tensors = fit.parameters["diffusion"](points)[:, :2, :2]
    assert np.median(misalignment(tensors, points)) < 0.2 and "converged" not in said


@pytest.mark.accuracy
def test_shells_in_a_volume_are_followed():
    rng = np.random.default_rng(1)
    points = rng.random((1500, 3))
    outward = points - [0.5, 0.5, -0.1]
    radii = np.linalg.norm(outward, axis=1)
    z = np.sin(12 * radii) + 0.25 * rng.normal(size=1500)
    fit = pdereg.Model(unit_box(12, 3), PDE(VARYING)).fit(points, z, lam="reml")
    minor_axes = np.linalg.eigh(fit.parameters["diffusion"](points))[1][:, :, 0]
    assert np.median(np.abs(np.sum(minor_axes * outward, axis=1)) / radii) > 0.99


@pytest.mark.accuracy
def test_a_rotating_flow_is_recovered():
    rng = np.random.default_rng(0)
    points, times = rng.random((1500, 2)), rng.random(1500)
    radius, angle = np.hypot(*(points - 0.5).T), np.arctan2(*(points - 0.5).T[::-1])
    z = np.sin(2 * (angle - 3 * times)) * np.sin(np.pi * np.minimum(radius / 0.6, 1)) + 0.1 * rng.normal(
        size=1500
    )
    model = pdereg.Model(unit_box(10), PDE(0.01, Unknown(varying=30)), time=pdereg.Parabolic(9))
    fit, said = messages(lambda: model.fit(points, z, times=times))
    inner = points[(radius > 0.15) & (radius < 0.4)]
    flow, true = fit.parameters["transport"](inner), (inner - 0.5)[:, ::-1] * [-1, 1]
    cosines = np.sum(flow * true, axis=1) / np.linalg.norm(flow, axis=1) / np.linalg.norm(true, axis=1)
    assert np.median(cosines) > 0.95 and "reverse" not in said


@pytest.mark.parametrize(
    "make", [lambda: Unknown(varying="yes"), lambda: Unknown(varying=10**6), lambda: PDE(tension=VARYING)]
)
def test_refusals(make):
    with pytest.raises(pdereg.InputError):
        make()

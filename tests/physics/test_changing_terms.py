"""Known terms that change in time."""

import numpy as np
import pytest
import xarray as xr
from cases import messages, sample, unit_box

import pdereg
from pdereg import PDE, Parabolic, Unknown

POINTS, Z, _ = sample(150)
TIMES = np.random.default_rng(1).random(150)


def wind(points, time):
    return np.tile(1.2 * np.array([np.cos(2 * np.pi * time), np.sin(2 * np.pi * time)]), (len(points), 1))


def plume(points, time):
    """The exact solution under that wind and a diffusion of 0.002."""
    centre = (
        np.stack([np.sin(2 * np.pi * time), -np.cos(2 * np.pi * time)], axis=-1) * 1.2 / (2 * np.pi) + 0.5
    )
    variance = 0.012 + 0.004 * time
    return 0.012 / variance * np.exp(-np.sum((points - centre) ** 2, axis=1) / (2 * variance))


def fitted(pde, steps=5, times=TIMES, lam=(0.1, 1.0), **options):
    return pdereg.Model(unit_box(4), pde, time=Parabolic(steps), **options).fit(
        POINTS, Z, times=times, lam=lam
    )


@pytest.mark.tiny
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_terms_that_do_not_really_change_give_the_steady_fit(solver):
    values = (lambda p: 1 + p[:, 0], lambda p: p[:, ::-1], lambda p: p[:, 1], lambda p: np.sin(p[:, 0]))
    left = lambda p: p[:, 0] < 1e-9  # noqa: E731

    def pde(wrap):
        boundary = [pdereg.Dirichlet(wrap(values[2]), left), pdereg.Robin(wrap(values[0]), wrap(values[3]))]
        return PDE(*map(wrap, values), boundary)

    steps = [0, 0.1, 0.5, 1]
    changing = fitted(pde(lambda term: lambda p, t: term(p)), steps, solver=solver)
    np.testing.assert_allclose(changing.fitted, fitted(pde(lambda term: term), steps).fitted, atol=1e-6)


def test_a_stiff_fit_solves_the_equation():
    """f = t·x + t is linear in time and space, so the steps hold it exactly."""
    terms = {
        "transport": lambda p, t: np.tile([t, 0], (len(p), 1)),
        "diffusion": lambda p, t: np.full(len(p), 1 + t),
        "forcing": lambda p, t: p[:, 0] + 1 + t * t,
        "boundary": [
            pdereg.Dirichlet(lambda p, t: t, lambda p: p[:, 0] < 1e-9),
            pdereg.Neumann(lambda p, t: t * (1 + t), lambda p: p[:, 0] > 1 - 1e-9),
        ],
    }
    model = pdereg.Model(unit_box(4), PDE(**terms), time=Parabolic([0, 0.3, 0.5, 1], initial=0.0))
    fit, _ = messages(lambda: model.fit(POINTS, Z, times=TIMES, lam=(1e12, 1)))
    np.testing.assert_allclose(fit.fitted, TIMES * (POINTS[:, 0] + 1), atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_turning_wind_carries_a_plume(solver):
    rng = np.random.default_rng(0)
    points, times = rng.random((1500, 2)), rng.random(1500)
    z = plume(points, times) + 0.05 * rng.normal(size=1500)
    errors = []
    for transport in (wind, 0.0):
        model = pdereg.Model(unit_box(12), PDE(0.002, transport), time=Parabolic(25), solver=solver)
        fit, _ = messages(lambda: model.fit(points[:300], z[:300], times=times[:300], lam=(0.3, 1)))  # noqa: B023
        within = (times > times[:300].min()) & (times < times[:300].max())
        errors.append(np.std(fit.predict(points[within], times=times[within]) - plume(points, times)[within]))
    assert errors[0] < 0.6 * errors[1]


def test_a_raster_with_dates_is_the_same_function(folder):
    start = np.datetime64("2024-03-01")
    days = start + (TIMES * 10 * 86400).astype("timedelta64[s]")
    axes = {"time": start + np.array([0, 4, 10]), "y": [0.0, 1.0], "x": [0.0, 0.5, 1.0]}
    speed = xr.DataArray(np.multiply.outer([0, 4, 10], np.ones((2, 3))) * axes["x"], axes)
    current = xr.Dataset({"u": speed, "v": 0 * speed + 1})

    def function(points, time):
        return np.column_stack(
            [points[:, 0] * ((time - start) / np.timedelta64(1, "D")), np.ones(len(points))]
        )

    fit = fitted(PDE(transport=current), times=days)
    np.testing.assert_allclose(fit.fitted, fitted(PDE(transport=function), times=days).fitted, atol=1e-6)
    fit.save(folder / "fit")
    intervals = [one.interval(POINTS[:4], times=days[:4]) for one in (fit, pdereg.load(folder / "fit"))]
    np.testing.assert_allclose(*intervals, rtol=1e-6)
    with pytest.raises(pdereg.InputError, match="runs from"):
        fitted(PDE(transport=current), times=days + np.timedelta64(30, "D"))


@pytest.mark.accuracy
def test_the_strength_of_a_turning_wind_is_estimated():
    rng = np.random.default_rng(0)
    points, times = rng.random((1500, 2)), rng.random(1500)
    z = plume(points, times) + 0.03 * rng.normal(size=1500)
    model = pdereg.Model(unit_box(10), PDE(0.002, Unknown(lambda p, t: wind(p, t) / 3)), time=Parabolic(21))
    fit, _ = messages(lambda: model.fit(points, z, times=times, lam=(0.3, 1)))
    assert fit.parameters["transport"] == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"time": pdereg.Splines(3)}])
def test_it_needs_a_parabolic_model(options):
    with pytest.raises(pdereg.InputError, match="Parabolic"):
        pdereg.Model(unit_box(2), PDE(transport=wind), **options)

"""Each fault gets its warning, with the cause and the remedy, and sound fits get none."""

import numpy as np
import pytest
import shapely
from cases import hills, messages, sample, tracks, unit_box
from scipy.special import expit

from pdereg import PDE, Dirichlet, Domain, FitWarning, Model, Regions, load

POINTS, _, X = sample(300)
Z = hills(POINTS) + 0.2 * X[:, 0]


def finding(fit, name):
    return next(one for one in fit.check().findings if one.name == name)


def test_a_wild_field_at_a_given_lam():
    points, z, _ = tracks()
    with pytest.warns(FitWarning, match="Where there are no data the field runs from.*lam='cv'"):
        fit = Model(unit_box(60)).fit(points * [0.5, 0.2], z, lam=1e-11)
    assert finding(fit, "range").value > 1 and not fit.check().passed


def test_what_the_pde_asks_for_is_not_wild():
    middle = 0.4 + 0.2 * POINTS
    fit = Model(unit_box(20), PDE(boundary=Dirichlet(0.0))).fit(middle, 50 + 0.1 * X[:, 0], lam=1e-3)
    assert finding(fit, "range").value < 1


def test_a_mesh_that_is_too_coarse():
    points = sample(1500)[0]
    z = (
        np.sin(25 * points[:, 0]) * np.cos(20 * points[:, 1])
        + 3 * hills(points)
        + 0.1 * sample(1500)[2][:, 0]
    )
    with pytest.warns(FitWarning, match="mesh is too coarse.*smaller h="):
        Model(unit_box(6)).fit(points, z)
    with pytest.warns(FitWarning, match="mesh is too coarse"):
        Model(unit_box(6)).fit(points, z, lam=1e-4)
    assert Model(unit_box(40)).fit(points, z).check().passed


def test_a_stray_coordinate_is_named():
    points = 1000 * POINTS + [5e5, 4e6]
    points[17] = 0
    _, said = messages(lambda: Model(Domain.around(points)).fit(points, Z))
    assert "coordinates of 1 row (17)" in said and "interpolates" not in said


def test_rows_are_named_by_their_place_in_the_input():
    z = Z.copy()
    z[[2, 3, 40]] = [np.nan, np.nan, 8]
    _, said = messages(lambda: Model(unit_box(10)).fit(POINTS, z))
    assert "dominated by 1 row (40): the residual" in said


def test_a_dominant_covariate_weight_or_count():
    model = Model(unit_box(10))
    marked = np.arange(300) == 9
    with pytest.warns(FitWarning, match=r"1 row \(9\): depth is"):
        model.fit(POINTS, Z, {"depth": np.where(marked, -9999, X[:, 1])})
    with pytest.warns(FitWarning, match=r"1 row \(9\): the weight"):
        model.fit(POINTS, Z, weights=np.where(marked, 1e6, 1), lam=0.01)
    counts = np.where(marked, 99999, np.random.default_rng(0).poisson(5, 300))
    _, said = messages(lambda: Model(unit_box(10), family="poisson").fit(POINTS, counts, lam=1.0))
    assert "1 row (9): the response" in said


@pytest.mark.parametrize("rows", [[5], [5, 60, 61, 150, 299]])
def test_codes_for_missing_values(rows):
    coded = np.isin(np.arange(300), rows)
    model = Model(unit_box(24))
    named = ", ".join(map(str, rows))
    assert f"({named}): the response is" in messages(lambda: model.fit(POINTS, np.where(coded, -999, Z)))[1]
    assert f"({named}): x0 is" in messages(lambda: model.fit(POINTS, Z, np.where(coded, -999, X[:, 1])))[1]
    points = np.where(coded[:, None], 0, POINTS + 50)
    assert f"({named}) are" in messages(lambda: Model(Domain.around(points)).fit(points, Z, lam=1.0))[1]


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_spike_that_the_field_absorbs(family):
    rng = np.random.default_rng(0)
    mean = np.exp(1.5 + hills(POINTS))
    y = rng.poisson(mean) if family == "poisson" else mean * rng.gamma(8, 1 / 8, 300)
    y[9] = 10 * y.max()
    assert "dominated by 1 row (9)" in messages(lambda: Model(unit_box(24), family=family).fit(POINTS, y))[1]


def test_rows_in_one_corner_of_the_domain():
    with pytest.warns(FitWarning, match="Most of the map is extrapolation"):
        Model(unit_box(30)).fit(0.3 * POINTS, Z)


@pytest.mark.accuracy
def test_a_peak_made_of_a_handful_of_events():
    counts = np.zeros(300)
    counts[np.argsort(np.linalg.norm(POINTS - 0.5, axis=1))[:4]] = 1
    with pytest.warns(FitWarning, match="for only 4 events"):
        Model(unit_box(14), family="poisson").fit(POINTS, counts)


def test_a_large_exposure_dominates_nothing():
    exposure = np.where(np.arange(300) == 9, 500.0, 1.0)
    counts = np.random.default_rng(0).poisson(exposure * np.exp(1 + hills(POINTS)))
    assert Model(unit_box(10), family="poisson").fit(POINTS, counts, offset=np.log(exposure)).check().passed


@pytest.mark.accuracy
@pytest.mark.parametrize("lam", ["reml", 1.0])
def test_overdispersion(lam):
    rng = np.random.default_rng(0)
    counts = rng.poisson(20 * np.exp(hills(POINTS)) * rng.gamma(5, 0.2, 300))
    with pytest.warns(FitWarning, match="overdispersed.*family='negative_binomial'"):
        Model(unit_box(8), family="poisson").fit(POINTS, counts, lam=lam)
    assert Model(unit_box(8), family="negative_binomial").fit(POINTS, counts, lam=lam).check().passed

    successes = rng.binomial(30, expit(hills(POINTS) + X[:, 0]))
    model = Model(unit_box(8), family="binomial")
    with pytest.warns(FitWarning, match="overdispersed.*trials"):
        model.fit(POINTS, successes, trials=30, lam=lam)
    fit = model.fit(POINTS, successes, X[:, 0], trials=30)
    assert finding(fit, "dispersion").value == pytest.approx(1, abs=0.3)


@pytest.mark.accuracy
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_well_specified_fits_get_no_warning(family):
    model = Model(unit_box(14), family=family)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        points = rng.random((rng.integers(150, 400), 2))
        eta = 1.5 * hills(points)
        y = {
            "gaussian": eta + 0.4 * rng.normal(size=len(eta)),
            "poisson": rng.poisson(np.exp(eta)),
            "binomial": rng.binomial(1, expit(eta)),
            "gamma": np.exp(eta) * rng.gamma(3, 1 / 3, len(eta)),
        }[family]
        assert model.fit(points, y).check().passed


def test_the_report_and_the_variogram(folder, comm):
    points, z, _ = tracks()
    fit = Model(unit_box(24)).fit(points, z)
    checks = fit.check(folder / "variogram.png")
    names = ["search", "stray places", "spacing", "reach", "range", "dominant rows", "mesh", "correlation"]
    assert [one.name for one in checks.findings] == names
    assert all(name in str(checks) for name in names) and "DOUBT" not in str(checks)
    assert finding(fit, "correlation").value > 0.6

    variogram = checks.variogram
    neighbours = np.diff(fit.residuals.reshape(8, 80), axis=1)
    assert variogram.distance[0] == pytest.approx(1 / 79)
    assert variogram.semivariance[0] == pytest.approx(np.mean(neighbours**2) / 2, rel=0.35)
    assert variogram.semivariance[-3] == pytest.approx(variogram.variance, rel=0.3)
    comm.barrier()
    assert (folder / "variogram.png").stat().st_size > 5000


def test_regions_and_loaded_fits_have_checks(folder):
    corners = np.arange(6) / 6
    squares = [shapely.box(x, y, x + 1 / 6, y + 1 / 6) for x in corners for y in corners]
    fit = Model(unit_box(12)).fit(
        Regions(squares),
        hills(shapely.get_coordinates(shapely.centroid(squares))) + 0.3 * X[:36, 0],
        lam=1e-5,
    )
    fit.save(folder / "fit")
    checks = load(folder / "fit").check()
    assert checks.findings == fit.check().findings
    assert checks.variogram.distance[0] == pytest.approx(1 / 6)


def test_constant_data_pass():
    assert Model(unit_box(4)).fit(POINTS, np.full(300, 3.0)).check().passed

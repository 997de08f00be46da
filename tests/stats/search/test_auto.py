"""The default keeps GCV's fit where that is sound, and chooses again where it is not."""

import numpy as np
import pytest
from cases import hills, messages, sample, tracks, unit_box
from numpy.testing import assert_allclose
from scipy.special import expit

from pdereg import PDE, Domain, FitWarning, Model, Splines, Unknown, datasets, load

NEW = np.random.default_rng(5).random((500, 2))


def sound_case(name):
    points, z, x = sample(400)
    if name == "counts":
        return (
            Model(unit_box(12), family="poisson"),
            (points, np.random.default_rng(1).poisson(np.exp(2 + hills(points)))),
            {},
        )
    if name == "probes":
        return Model(unit_box(16), solver="iterative"), (points, z, x), {"trace": 4}
    if name == "unknown":
        return Model(unit_box(10), PDE(Unknown())), (points, z, x), {}
    if name == "time":
        return (
            Model(unit_box(6), time=Splines(4)),
            (points, z + np.sin(4 * points[::-1, 0]), x),
            {"times": points[::-1, 0]},
        )
    if name == "repeated":
        points = np.tile(points[:100], (4, 1))
        return Model(unit_box(12)), (points, hills(points) + 0.2 * x[:, 0]), {}
    if name == "lines":
        points = tracks(along=50)[0]
        return Model(unit_box(16)), (points, hills(points) + 0.2 * x[:, 0]), {}
    return Model(unit_box(12)), (points, z, x), {}


@pytest.mark.accuracy
@pytest.mark.parametrize("name", ["plain", "counts", "probes", "unknown", "time", "repeated", "lines"])
def test_a_sound_fit_is_that_of_gcv(name, comm):
    model, data, options = sound_case(name)
    fit = model.fit(*data, **options)
    literal = model.fit(*data, lam="gcv", **options)
    assert (fit.criterion, fit.reason) == ("gcv", "")
    # On several ranks MUMPS sums in no fixed order, so even one call gives other last digits each time.
    rounding = 0.0 if comm.size == 1 else 1e-5
    assert_allclose(fit.lam, literal.lam, rtol=rounding)
    assert_allclose(fit.fitted, literal.fitted, rtol=0, atol=rounding)
    assert fit.check().passed


@pytest.mark.accuracy
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rare_events_get_reml(family):
    rng = np.random.default_rng(3)
    points = rng.random((600, 2))
    y = rng.binomial(1, expit(1.5 * hills(points) - 3.3))
    model = Model(unit_box(14), family=family)
    fit = model.fit(points, y)
    assert fit.criterion == "reml"
    assert fit.lam == pytest.approx(model.fit(points, y, lam="reml").lam, rel=1e-6)
    assert fit.predict(NEW).max() < 0.5
    assert "by REML" in fit.summary() and "because GCV follows the noise" in fit.summary()

    literal, said = messages(lambda: model.fit(points, y, lam="gcv"))
    assert literal.criterion == "gcv" and literal.edf > 5 * fit.edf
    assert "GCV misleads here" in said and "lam='reml'" in said


def test_a_small_sample_that_gcv_interpolates():
    stations = datasets.swiss_rainfall()
    domain = Domain.around(stations[["x", "y"]])
    given = stations[stations.train == 1]
    rest = stations[stations.train == 0]
    fit = Model(domain).fit_table(given, "rainfall ~ 1", ("x", "y"))
    assert fit.criterion == "reml" and fit.edf < 70
    assert np.sqrt(np.mean((fit.predict(rest) - rest.rainfall) ** 2)) < 63


@pytest.mark.accuracy
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_correlated_tracks_get_cross_validation(solver, folder):
    points, z, _ = tracks()
    model = Model(unit_box(24), solver=solver)
    fit = model.fit(points, z)
    assert fit.criterion == "cv" and "along lines" in fit.reason
    error = np.std(fit.predict(NEW) - hills(NEW))
    assert error < 0.6 * np.std(hills(NEW))

    for criterion in ("gcv", "reml"):
        literal, said = messages(lambda criterion=criterion: model.fit(points, z, lam=criterion))
        assert np.std(literal.predict(NEW) - hills(NEW)) > 1.5 * error
        assert f"{criterion.upper()} misleads here" in said

    fit.save(folder / "fit")
    loaded = load(folder / "fit")
    assert (loaded.criterion, loaded.reason, loaded.summary()) == ("cv", fit.reason, fit.summary())
    assert loaded.check().findings == fit.check().findings


def test_duplicated_rows_are_not_interpolated():
    points, _, x = sample(150)
    z = hills(points) + 0.5 * x[:, 0]
    model = Model(unit_box(24))
    once = model.fit(points, z)
    thrice = model.fit(np.tile(points, (3, 1)), np.tile(z, 3))
    assert thrice.lam == pytest.approx(once.lam, rel=1e-3)
    assert np.std(thrice.predict(NEW) - hills(NEW)) < 1.2 * np.std(once.predict(NEW) - hills(NEW))


def test_groups_are_left_out_even_where_the_rows_look_even():
    rng = np.random.default_rng(0)
    points = rng.random((900, 2))
    village = (8 * points).astype(int) @ [1, 8]
    z = hills(points) + rng.normal(size=64)[village] + 0.1 * rng.normal(size=900)
    fit = Model(unit_box(24)).fit(points, z, groups=village)
    assert fit.criterion == "cv" and "left-out groups" in fit.reason and fit.edf < 30


@pytest.mark.accuracy
def test_the_choice_has_no_units():
    points, z, _ = tracks()
    plain = Model(unit_box(24)).fit(points, z)
    origin = np.array([441_871.0, 6_329_700.0])
    moved = Model(Domain.box(origin, origin + 1e4, 24)).fit(origin + 1e4 * points, 1e6 * z + 1e6)
    assert moved.criterion == "cv"
    assert_allclose(moved.fitted / 1e6 - 1, plain.fitted, atol=1e-4)


def test_a_list_stays_with_gcv():
    points, z, _ = tracks()
    with pytest.warns(FitWarning):
        fit = Model(unit_box(24)).fit(points, z, lam=[1e-6, 1e-3, 1.0])
    assert (fit.criterion, fit.lam) == ("gcv", 1e-6)

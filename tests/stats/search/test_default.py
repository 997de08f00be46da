"""The default is REML with weak priors, unless rows that are left out in blocks overrule it."""

from functools import partial

import numpy as np
import pytest
from cases import hills, messages, sample, tracks, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit

from pdereg import PDE, Domain, FitWarning, Model, Splines, Unknown, datasets, load
from pdereg.fit import result_of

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
def test_the_priors_hardly_move_a_sound_fit(name):
    model, data, options = sound_case(name)
    fit = model.fit(*data, **options)
    plain = model.fit(*data, lam="reml", **options)
    assert (fit.criterion, fit.reason) == ("reml", "")
    assert fit.edf == pytest.approx(plain.edf, rel=0.05)
    assert np.std(fit.fitted - plain.fitted) < 0.01 * np.std(plain.fitted)
    assert fit.check().passed


@pytest.mark.parametrize("count", [25, 90])
def test_it_is_the_mode_of_the_posterior_in_dense_algebra(count):
    mesh, (points, z, x) = Mesh(9), sample(count)
    basis, penalty = mesh.basis(points), mesh.penalty()

    def loss(log_lam):
        ridge = Ridge(x, basis, np.exp(log_lam) * penalty)
        complexity = -np.log(1 - np.sort(np.linalg.eigvals(ridge.hat).real)[:-3]).sum()
        return ridge.reml(z, 3) / 2 + min(4 / count, 0.15) * complexity / 2 - np.log(complexity)

    fit = Model(Domain.from_arrays(mesh.nodes, mesh.cells)).fit(points, z, x)
    assert np.log(fit.lam) == pytest.approx(minimize_scalar(loss, bounds=(-12, 2)).x, abs=1e-3)


def test_few_rows_get_neither_a_flat_field_nor_one_without_noise():
    model, ends = Model(unit_box(12)), {"auto": 0, "reml": 0}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        points = rng.random((20, 2))
        z = hills(points) + (0.8 if seed % 2 else 0.1) * rng.normal(size=20)
        for lam in ends:
            ends[lam] += not 1.5 < messages(partial(model.fit, points, z, lam=lam))[0].edf < 19
    assert ends["auto"] == 0 < ends["reml"]


def test_a_larger_lam_leaves_the_effects_of_covariates_as_they_were():
    points, z, _ = tracks()
    depth = np.random.default_rng(1).random(len(z))
    table = {"x": points[:, 0], "y": points[:, 1], "depth": depth, "z": z + np.sin(9 * depth)}
    model = Model(unit_box(24))
    fit = model.fit_table(table, "z ~ s(depth)", ("x", "y"))
    plain = messages(lambda: model.fit_table(table, "z ~ s(depth)", ("x", "y"), lam="reml"))[0]
    assert fit.criterion == "cv" and fit.lam[0] > 100 * plain.lam[0]
    assert fit.lam[1] == pytest.approx(plain.lam[1], rel=0.3)


@pytest.mark.accuracy
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rare_events_give_a_tame_map(family):
    rng = np.random.default_rng(3)
    points = rng.random((600, 2))
    y = rng.binomial(1, expit(1.5 * hills(points) - 3.3))
    model = Model(unit_box(14), family=family)
    fit = model.fit(points, y)
    assert fit.criterion == "reml"
    assert fit.predict(NEW).max() < 0.5
    assert "by REML" in fit.summary()

    literal, said = messages(lambda: model.fit(points, y, lam="gcv"))
    assert literal.criterion == "gcv" and literal.edf > 5 * fit.edf
    assert "may be chance" in said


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


@pytest.mark.parametrize("events", [1, 2, 3])
def test_a_handful_of_events_leave_the_rest_of_the_map_its_rate(events):
    model = Model(unit_box(10), family="binomial")
    for seed in range(4):
        rng = np.random.default_rng(seed)
        fit = messages(partial(model.fit, rng.random((200, 2)), np.arange(200) < events))[0]
        assert np.median(fit.fitted) > 0.2 * events / 200


@pytest.mark.parametrize("seed", [5, 21, 53])
def test_two_groups_flatten_nothing(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((150, 2))
    z = np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) + 0.2 * rng.normal(size=150)
    model = Model(unit_box(10))
    fit = model.fit(points, z, groups=points[:, 0] > 0.5)
    assert fit.lam == pytest.approx(model.fit(points, z).lam, rel=1e-4)
    assert np.isfinite(messages(lambda: fit.cross_validate(2, reselect=True))[0].rmse)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_operator_that_is_not_positive_needs_no_factors(family):
    points, z, _ = sample(300)
    z = z if family == "gaussian" else np.random.default_rng(0).poisson(np.exp(1 + hills(points)))
    direct, iterative = (
        messages(
            partial(Model(unit_box(24), PDE(reaction=-30.0), family=family, solver=solver).fit, points, z)
        )[0]
        for solver in ("direct", "iterative")
    )
    assert iterative.edf == pytest.approx(direct.edf, rel=0.1)
    assert_allclose(iterative.standard_error(NEW[:5]), direct.standard_error(NEW[:5]), rtol=0.1)


def test_a_quantile_keeps_its_shift_in_folds_and_in_its_file(folder):
    rng = np.random.default_rng(0)
    points = rng.random((200, 2))
    z = np.maximum(0, 2 * hills(points) + 0.5 * rng.normal(size=200)) ** 3
    fit = Model(unit_box(8), family="quantile", quantile=0.9).fit(points, z)
    assert result_of(fit).family.shift > 0
    fit.save(folder / "fit")
    loaded = load(folder / "fit")
    assert_allclose(loaded.standard_error(NEW[:3]), fit.standard_error(NEW[:3]), rtol=1e-4)
    assert_allclose(loaded.cross_validate(3).predicted, fit.cross_validate(3).predicted, atol=1e-5)

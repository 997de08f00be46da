"""What `autofit` chooses, and how well that predicts."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import grouped_table, hills, messages, sample, unit_box, with_unresolved
from numpy.testing import assert_allclose

import pdereg
from pdereg import PDE, Domain, InputError, Model, autofit

XY = ("x", "y")


def matern(points, length, seed, smoothness=1.0):
    """A field of variance 1, the same function of the points for the same seed."""
    rng = np.random.default_rng(seed)
    tails = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, (600, 1)))
    frequencies = rng.normal(size=(600, points.shape[1])) * tails / length
    return np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 600)).sum(axis=1) / np.sqrt(300)


def table_of(points, mean, noise=0.2, seed=0):
    table = pd.DataFrame(points, columns=["x", "y", "w"][: points.shape[1]])
    return table.assign(
        mean=mean, z=mean + noise * np.random.default_rng(seed + 100).normal(size=len(points))
    )


def error(fit, table):
    return np.sqrt(np.mean((fit.predict(table) - table["mean"]) ** 2))


def coverage(bounds, values):
    return np.mean((bounds[:, 0] <= values) & (values <= bounds[:, 1]))


@pytest.fixture(scope="module")
def swiss():
    stations = pdereg.datasets.swiss_rainfall()
    return autofit(stations[stations.train == 1], "rainfall ~ 1", XY), stations


@pytest.mark.accuracy
def test_the_swiss_stations_are_predicted_better_than_by_kriging(swiss):
    fit, stations = swiss
    others = stations[stations.train == 0]
    assert np.sqrt(np.mean((fit.predict(others) - others.rainfall) ** 2)) < 55
    assert 0.92 < coverage(fit.interval(others, kind="prediction"), others.rainfall) < 0.98
    assert fit.anisotropy.angle == pytest.approx(0.88, abs=0.15)
    assert fit.criterion == "reml"


@pytest.mark.accuracy
def test_the_summary_has_a_model_that_repeats_the_fit(swiss):
    fit, stations = swiss
    fitted = stations[stations.train == 1]
    written = re.search(r"Model\(.*?\)\n(?=\S)", fit.summary(), re.DOTALL).group()
    model = eval(written, vars(pdereg) | {"points": fitted[list(XY)]})
    again = model.fit_table(fitted, "rainfall ~ 1", XY, lam=fit.lam)
    assert_allclose(again.predict(stations), fit.predict(stations), atol=0.2)


def test_it_is_saved_like_any_fit(swiss, folder):
    fit, stations = swiss
    fit.save(folder / "swiss.pdereg")
    loaded = pdereg.load(folder / "swiss.pdereg")
    assert loaded.summary() == fit.summary()
    assert_allclose(loaded.predict(stations), fit.predict(stations), rtol=1e-10)


@pytest.mark.accuracy
def test_units_do_not_matter(swiss):
    fit, stations = swiss
    moved = stations.assign(
        x=1000 * stations.x + 2.6e6, y=1000 * stations.y + 1.2e6, rainfall=stations.rainfall / 10
    )
    other = autofit(moved[moved.train == 1], "rainfall ~ 1", XY)
    assert np.std(10 * other.predict(moved) - fit.predict(stations)) < 1.0


@pytest.mark.accuracy
def test_a_plain_field_gets_a_plain_model_and_its_range():
    points = np.random.default_rng(0).random((900, 2))
    table = table_of(points, matern(points, 0.1, seed=1))
    fit = autofit(table[:500], "z ~ 1", XY)
    assert list(fit.parameters) == ["reaction"]
    assert fit.effect("field").range == pytest.approx(0.2, rel=0.35)
    assert fit.sigma2 == pytest.approx(0.04, rel=0.4)


def test_intervals_cover_plain_fields_at_their_level():
    covered = []
    for seed in range(4):  # one field's coverage varies by over two points
        points = np.random.default_rng(seed).random((900, 2))
        table = table_of(points, matern(points, 0.1, seed=seed + 1))
        fit = autofit(table[:500], "z ~ 1", XY)
        covered.append(coverage(fit.interval(table[500:]), table["mean"][500:]))
    assert 0.93 < np.mean(covered) < 0.97 and min(covered) > 0.91


@pytest.mark.accuracy
def test_two_scales_are_found_and_bridge_a_gap():
    points = np.random.default_rng(0).random((2500, 2))
    table = table_of(
        points, 2 * matern(points, 0.5, seed=1, smoothness=2) + 0.5 * matern(points, 0.025, seed=2)
    )
    in_gap = np.abs(table.x - 0.5) < 0.08
    fit = autofit(table[~in_gap], "z ~ 1", XY)
    assert fit.effect("field 2").range > 5 * fit.effect("field 1").range
    assert error(fit, table[in_gap]) < 0.6
    assert 0.9 < coverage(fit.interval(table[in_gap], kind="prediction"), table.z[in_gap]) < 0.99


def test_intervals_include_what_the_mesh_cannot_resolve():
    points = np.random.default_rng(0).random((1200, 2))
    table = table_of(points, matern(points, 0.15, seed=1), noise=0.1)
    fit, _ = messages(lambda: autofit(table[:800], "z ~ 1", XY, domain=unit_box(14)))
    new = table[800:]
    plain = with_unresolved(fit, None)
    assert coverage(plain.interval(new), new["mean"]) < 0.8
    assert 0.88 < coverage(fit.interval(new), new["mean"]) < 0.99
    assert 0.91 < coverage(fit.interval(new, kind="prediction"), new.z) < 0.985


def crossing_tracks(count, seed):
    """Each has errors of its own that vary along it."""
    rng = np.random.default_rng(seed)
    starts, ends = rng.random((2, count, 1, 2))
    along = np.linspace(0, 1, 40)[:, None]
    points = (starts + along * (ends - starts)).reshape(-1, 2)
    track = np.repeat(np.arange(count), 40)
    table = table_of(points, hills(points), noise=0.1, seed=seed)
    table["z"] += 0.5 * matern(points + 10 * track[:, None], 0.1, seed=seed, smoothness=3)
    return table.assign(track=track)


@pytest.mark.accuracy
def test_errors_along_tracks_are_not_taken_for_the_field():
    table = crossing_tracks(30, seed=0)
    new = crossing_tracks(30, seed=1)
    fit, _ = messages(lambda: autofit(table, "z ~ 1", XY, groups="track"))
    assert fit.criterion == "cv"
    assert "left-out groups" in fit.reason
    assert error(fit, new) < 0.3
    assert coverage(fit.interval(new, kind="prediction"), new.z) > 0.9


@pytest.mark.parametrize("alpha", [0.0, 0.7])
@pytest.mark.accuracy
def test_poisson_counts_become_negative_binomial_only_if_they_are_overdispersed(alpha):
    rng = np.random.default_rng(0)
    points = rng.random((250, 2))
    table = table_of(points, np.exp(2 + hills(points)))
    table["z"] = rng.poisson(table["mean"] * (rng.gamma(1 / alpha, alpha, 250) if alpha else 1))
    fit, said = messages(lambda: autofit(table, "z ~ 1", XY, family="poisson"))
    assert fit.family == ("negative_binomial" if alpha else "poisson")
    assert ("fitted as negative binomial" in said) == bool(alpha)
    assert np.std(np.log(fit.predict(table) / table["mean"])) < 0.35


@pytest.mark.parametrize("correlation", [1e-9, 0.15])
@pytest.mark.accuracy
def test_proportions_become_quasibinomial_only_if_they_are_overdispersed(correlation):
    rng = np.random.default_rng(0)
    points = rng.random((600, 2))
    table = table_of(points, 1 / (1 + np.exp(-hills(points)))).assign(n=20)
    size = 1 / correlation - 1
    table["z"] = rng.binomial(20, rng.beta(size * table["mean"], size * (1 - table["mean"])))
    fit, said = messages(lambda: autofit(table[:200], "z ~ 1", XY, family="binomial", trials="n"))
    assert ("fitted as quasibinomial" in said) == (correlation > 0.1)
    assert fit.dispersion == pytest.approx(1 + 19 * correlation, rel=0.25)
    assert np.std(fit.predict(table) / 20 - table["mean"]) < 0.08
    assert 0.93 < coverage(fit.interval(table[200:], kind="prediction"), table.z[200:]) < 0.995


@pytest.mark.accuracy
def test_rows_entered_twice_do_not_hide_the_noise():
    points = np.random.default_rng(0).random((60, 2))
    table = table_of(points, hills(points))
    twice, said = messages(lambda: autofit(pd.concat([table, table]), "z ~ 1", XY))
    assert (twice.n, said) == (120, "")
    assert twice.sigma2 == pytest.approx(autofit(table, "z ~ 1", XY).sigma2, rel=0.05)


@pytest.mark.accuracy
def test_a_thin_cloud_with_a_round_field_gets_rounder_cells():
    points = np.random.default_rng(0).random((700, 2)) * [20, 1]
    table = table_of(points, np.sin(3 * points[:, 0]) * np.cos(3 * points[:, 1]), noise=0.05)
    fit = autofit(table[:300], "z ~ 1", XY)
    assert "flatness=0" in str(fit.summary())
    assert error(fit, table[300:]) < 0.12


@pytest.mark.accuracy
def test_regions_that_were_not_fitted_are_in_the_domain():
    corners = np.stack(np.meshgrid(*[np.arange(7) / 7] * 2), axis=-1).reshape(-1, 2)
    table = table_of(corners, hills(corners + 1 / 14), noise=0.05)
    table["geometry"] = shapely.box(*corners.T, *(corners + 1 / 7).T)
    held = np.arange(49) % 6 == 0
    assert error(autofit(table[~held], "z ~ 1", "geometry"), table[held]) < 0.15


def test_a_formula_keeps_its_terms_and_rows_may_be_distributed(comm):
    table = grouped_table(400)
    table["z"] -= table.a * (1 + 2 * table.x * table.y)
    mine = table[:300][comm.rank :: comm.size]
    fit = autofit(mine, "z ~ s(depth) + (1|g)", XY, distributed=True)
    assert fit.n == 300
    assert fit.effect("g").sd == pytest.approx(0.5, rel=0.4)
    new = table[300:]
    assert np.std(fit.predict(new) - new["mean"] + new.a * (1 + 2 * new.x * new.y)) < 0.2


def test_points_round_a_sphere_get_its_surface():
    points = np.random.default_rng(0).normal(size=(500, 3))
    points = 6371 * points / np.linalg.norm(points, axis=1, keepdims=True)
    table = table_of(points, matern(points, 4000, seed=1, smoothness=2))
    fit = autofit(table[:300], "z ~ 1", ("x", "y", "w"))
    assert fit.domain.measure == pytest.approx(4 * np.pi * 6371**2, rel=0.01)
    assert error(fit, table[300:]) < 0.25


@pytest.mark.accuracy
def test_layers_between_wells():
    rng = np.random.default_rng(0)
    unit = np.column_stack([np.repeat(rng.random((40, 2)), 10, axis=0), rng.random(400)])
    table = table_of(unit * [5000, 5000, 20], matern(unit, 0.6, seed=1, smoothness=2), noise=0.1)
    fit, _ = messages(lambda: autofit(table[:320], "z ~ 1", ("x", "y", "w")))
    assert fit.anisotropy.ratio > 1e3
    assert error(fit, table[320:]) < 0.4 * table["mean"].std()


@pytest.mark.accuracy
def test_without_a_determinant_the_left_out_rows_choose():
    points = np.random.default_rng(0).random((400, 2))
    table = table_of(points, matern(points * [1, 0.15], 0.1, seed=1, smoothness=2))
    fit, _ = messages(lambda: autofit(table, "z ~ 1", XY, domain=unit_box(16), solver="iterative", trace=4))
    assert fit.solver == "iterative"
    assert fit.anisotropy.angle == pytest.approx(np.pi / 2, abs=0.15)


def test_a_constant_response_gives_a_constant():
    table = table_of(sample(30)[0], 3.0, noise=0.0)
    assert_allclose(autofit(table, "z ~ 1", XY).predict({"x": [0.5], "y": [0.5]}), 3.0)


def test_a_graded_domain_is_fine_among_the_points_and_coarse_in_its_margin():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.random((200, 2)), 0.2 + 0.05 * rng.random((800, 2))])
    domain = Domain.graded(points, 2000)
    assert domain.contains([[-0.4, 0.5], [1.4, 0.5]]).all()
    nodes = domain.comm.bcast(domain.to_arrays())["nodes"]

    def density(lower, upper):
        return np.all((nodes > lower) & (nodes < upper), axis=1).sum() / np.prod(np.subtract(upper, lower))

    assert density([0.2, 0.2], [0.25, 0.25]) > 30 * density([0.5, 0.5], [0.9, 0.9])
    assert density([0.5, 0.5], [0.9, 0.9]) > 4 * density([1.2, 0], [1.45, 1])
    assert Model(domain, PDE(reaction=10.0)).fit(points, hills(points), lam=1e-3).n == 1000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lam": 0.1}, "is what an automatic fit chooses"),
        ({"domain": "border.geojson"}, "domain must be a Domain"),
        ({"coords": ("x", "north")}, "no column 'north'"),
        ({"coords": None}, "name its coordinates"),
        ({"family": "normal-ish"}, "family must be one of"),
        ({"table": {"x": [], "y": [], "z": []}}, "has no rows"),
        ({"table": {"x": [0, np.nan, 1], "y": [0, 1, 1], "z": [1, 2, 3]}}, "NaN"),
        ({"table": {"x": [1, 1, 1], "y": [2, 2, 2], "z": [1, 2, 3]}}, "All points are at"),
    ],
)
def test_bad_input_is_refused(change, cause):
    arguments = {"table": table_of(sample(30)[0], 0.0), "formula": "z ~ 1", "coords": XY}
    with pytest.raises(InputError, match=cause):
        autofit(**arguments | change)


def test_an_unknown_option_is_refused_before_any_mesh():
    with pytest.raises(InputError, match="autofit has no option 'z'"):
        autofit({"x": [0.0], "y": [0.0], "v": [1.0]}, "v ~ 1", ("x", "y"), z=1)


@pytest.mark.accuracy
def test_a_quantile_in_time_is_chosen_by_its_own_loss():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((2500, 3)), columns=["x", "y", "t"])
    table["z"] = hills(table[["x", "y"]].to_numpy()) + table.t + 0.3 * rng.normal(size=2500)
    options = {
        "family": "quantile",
        "quantile": 0.9,
        "time": pdereg.Splines(2),
        "times": "t",
        "domain": unit_box(5),
    }
    fit = messages(lambda: autofit(table[:500], "z ~ 1", ("x", "y"), **options))[0]
    inside = table[500:][table.t[500:].between(table.t[:500].min(), table.t[:500].max())]
    assert fit.criterion == "cv" and np.mean(inside.z > fit.predict(inside)) < 0.15

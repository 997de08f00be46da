"""Functional principal components."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import load, messages, unit_box

import pdereg
from pdereg import PDE, Dirichlet, Domain, InputError, Model, Splines
from pdereg.base.rows import Rows

PROBES = np.random.default_rng(9).random((400, 2))


@pytest.fixture(scope="module")
def square():
    return unit_box(12)


def patterns(points):
    """Orthonormal on the unit box."""
    return np.sqrt(2) * np.cos(np.pi * points[:, :2] * [1, 2])


def subjects(count=40, sites=250, dim=2, seed=0):
    """The sites, the fields there, and the same with noise."""
    rng = np.random.default_rng(seed)
    points = rng.random((sites, dim))
    scores = np.linalg.qr(np.column_stack([np.ones(count), rng.normal(size=(count, 2))]))[0][:, 1:] * np.sqrt(
        count
    )
    fields = 5 + points[:, 1] + scores * [2, 1] @ patterns(points).T
    return points, fields, fields + 0.5 * rng.normal(size=fields.shape)


def mismatch(found, truth):
    return np.sqrt(
        np.minimum(np.mean((found - truth) ** 2, axis=0), np.mean((found + truth) ** 2, axis=0))
    ).max()


@pytest.mark.tiny
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_reference_components(solver):
    case = load("fpca_2d")
    expected = case["expected"]
    model = Model(Domain.from_arrays(case["nodes"], case["cells"]), solver=solver)
    z = np.array(case["z"]) + np.array(case["points"])[:, 0]
    found = model.pca(case["points"], z, components=case["components"], lam=case["lam"])
    signs = np.sign(np.sum(found.scores.T * expected["scores"], axis=1))
    assert (
        pytest.approx(np.array(expected["loadings"]), abs=1e-6) == (found.loadings(case["probes"]) * signs).T
    )
    assert pytest.approx(np.array(expected["scores"]), abs=1e-6) == (found.scores * signs).T
    assert found.variances == pytest.approx(expected["variance"], abs=1e-6)
    assert model.pca(case["points"], z, lam=case["lam_grid"]).lam == expected["lam_gcv"]


def test_the_defaults_recover_the_patterns_and_the_mean(square):
    points, fields, z = subjects()
    found = Model(square).pca(points, z, components=2)
    assert mismatch(found.loadings(PROBES), patterns(PROBES)) < 0.06
    assert found.mean(PROBES) == pytest.approx(5 + PROBES[:, 1], abs=0.12)
    assert found.variances == pytest.approx([4, 1], rel=0.06)
    assert found.variance_shares == pytest.approx(np.array([4, 1]) / 5.25, abs=0.04)
    assert np.sqrt(np.mean((found.reconstruct(points) - fields) ** 2)) < 0.08


def test_the_shares_never_pass_one(square):
    points, _, z = subjects(count=6, sites=30)
    for lam in (1e-9, 1e-2, 10.0):
        shares = Model(square).pca(points, z, components=5, lam=lam).variance_shares
        assert (shares >= 0).all() and shares.sum() <= 1 + 1e-12


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_subjects_with_different_gaps(square, solver):
    points, fields, z = subjects()
    rng = np.random.default_rng(1)
    clouds = np.linalg.norm(points - rng.random((40, 1, 2)), axis=2) < 0.45
    z[clouds] = np.nan
    z[7] = z[:, 11] = np.nan
    found, said = messages(lambda: Model(square, solver=solver).pca(points, z, components=2))
    assert "The subjects 7 have no value" in said and np.isnan(found.scores[7]).all()
    assert mismatch(found.loadings(PROBES), patterns(PROBES)) < 0.12
    assert np.sqrt(np.nanmean((found.reconstruct(points) - fields)[clouds] ** 2)) < 0.17
    assert 0.9 < found.variance_shares.sum() < 1 and "missing" in found.summary()


@pytest.mark.accuracy
@pytest.mark.parametrize("per_site", [1, 2])
def test_sites_that_few_subjects_share(square, per_site):
    points, fields, z = subjects(sites=800 // per_site)
    z[(np.arange(len(points)) - np.arange(40)[:, None]) % 40 >= per_site] = np.nan
    found = Model(square).pca(points, z, components=2)
    assert mismatch(found.loadings(PROBES), patterns(PROBES)) < 0.2
    assert np.sqrt(np.mean((found.reconstruct(points) - fields) ** 2)) < 0.3
    assert found.variance_shares == pytest.approx(np.array([4, 1]) / 5.25, abs=0.08)


def test_a_level_of_each_site_does_not_leak_through_the_gaps(square):
    points, fields, z = subjects()
    rng = np.random.default_rng(1)
    z[rng.random(z.shape) < 0.6] = np.nan
    found, _ = messages(lambda: Model(square).pca(points, z + 10 * rng.normal(size=250), components=2))
    anomalies = found.scores @ found.loadings(points).T
    assert np.sqrt(np.mean((anomalies - (fields - fields.mean(axis=0))) ** 2)) < 0.12


def test_boundary_values_bear_on_the_mean_alone(square):
    points, _, z = subjects()
    fits = [
        Model(square, PDE(forcing=value, boundary=Dirichlet(value))).pca(points, z, 2) for value in (0.0, 5.0)
    ]
    assert fits[1].loadings(PROBES) == pytest.approx(fits[0].loadings(PROBES), abs=1e-6)
    assert fits[1].mean([(0, 0.5)]) == pytest.approx(5)


@pytest.mark.accuracy
def test_a_volume_and_time():
    points, _, z = subjects(sites=500, dim=3)
    in_volume = Model(unit_box(7, 3)).pca(points, z, 2)
    in_time, _ = messages(
        lambda: Model(unit_box(7), time=Splines([0, 1])).pca(points[:, :2], z, 2, times=points[:, 2])
    )
    assert mismatch(in_volume.loadings(points), patterns(points)) < 0.08
    assert mismatch(in_time.loadings(points[:, :2], points[:, 2]), patterns(points)) < 0.08


def test_saving_writing_and_drawing(square, folder, comm):
    points, _, z = subjects()
    mine = Rows.evenly(comm, 250).indices
    found = Model(square, PDE(reaction=1.0)).pca(points[mine], z[:, mine], 2, lam=0.001, distributed=True)
    found.save(folder / "pca")
    for copy in (pdereg.load(folder / "pca"), pickle.loads(pickle.dumps(found))):
        assert copy.reconstruct(PROBES) == pytest.approx(found.reconstruct(PROBES))
        assert copy.summary() == found.summary()
    found.write(folder / "map.csv", grid=9)
    written = pd.read_csv(folder / "map.csv")
    assert written[["loading_1", "loading_2"]].to_numpy() == pytest.approx(
        found.loadings(written[["x", "y"]])
    )
    found.plot(folder / "map.png")
    assert (folder / "map.png").stat().st_size > 5000


def test_columns_are_paired_with_the_sites_by_label(square):
    points, _, z = subjects()
    sites, table = pd.DataFrame(points, columns=["x", "y"]), pd.DataFrame(z)
    right, found = (Model(square).pca(sites, one, 1, lam=0.01) for one in (table, table.iloc[:, ::-1]))
    assert found.scores == pytest.approx(right.scores)


def test_bad_subjects_are_refused(square):
    points, _, z = subjects()
    for arguments, message in [
        ({"z": z.T}, "Transpose it"),
        ({"z": z[0]}, r"shape \(subjects, 250\)"),
        ({"z": z[:3]}, "more than the 2"),
        ({"z": np.where(z > 11, np.inf, z)}, "infinite"),
        ({"z": np.ones_like(z)}, "the same values at every site"),
        ({"z": np.where(z > 8, np.nan, points[:, 0])}, "the same values at every site"),
        ({"z": np.outer(np.arange(40), np.ones(250))}, "vary in only 1"),
        ({"z": np.full_like(z, np.nan)}, "None of the 250 rows"),
        ({"components": 0}, "positive whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            Model(square).pca(**{"points": points, "z": z} | arguments)


def test_el_nino_is_drawn_in_one_piece(comm):
    table = pdereg.datasets.equatorial_sst()
    months = table.iloc[:, 2:].T
    ocean = Domain.globe(500, pdereg.datasets.path("equatorial_sst/ocean.geojson"))
    anomalies = months - months.groupby(months.index.str[5:]).transform("mean")
    found = Model(ocean).pca(table[["lon", "lat"]], anomalies, 1, lam=1e3, outside="snap")
    assert months.index[found.scores[:, 0].argmax()] == "2009-12"
    figure = found.plot()
    assert comm.rank > 0 or figure.axes[0].get_xlim() == pytest.approx((120, 282), abs=2)

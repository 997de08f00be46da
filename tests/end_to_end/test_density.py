"""The density of events."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import load, messages, unit_box
from mpi4py import MPI

import pdereg
from pdereg import PDE, Domain, InputError, Model, Parabolic, Regions, Splines, Unknown, datasets
from pdereg.base.rows import Rows

CENTRES = (np.stack(np.meshgrid(np.arange(60), np.arange(60)), axis=-1).reshape(-1, 2) + 0.5) / 60


@pytest.fixture(scope="module")
def square():
    return unit_box(14)


def waves(points):
    return 1.2 * np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])


def drawn(count, log_density=waves, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((40 * count, dim))
    heights = np.exp(log_density(points))
    return points[rng.random(len(points)) * heights.max() < heights][:count]


def truth(log_density=waves):
    return log_density(CENTRES) - np.log(np.exp(log_density(CENTRES)).mean())


def divergence(found):
    return np.mean(np.exp(truth()) * (truth() - found.log_density(CENTRES)))


def whole(domain):
    return Regions([np.arange(domain.num_cells)], kind="integral")


@pytest.mark.tiny
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_reference_density(solver):
    case = load("density_2d")
    model = Model(Domain.from_arrays(case["nodes"], case["cells"]), solver=solver)
    found = model.density(case["points"], lam=case["lam"])
    assert found.log_density(case["probes"]) == pytest.approx(case["expected"]["log_density"], abs=1e-6)
    assert found.edf == pytest.approx(case["expected"]["edf"], rel=1e-6)
    assert found.lam == case["lam"]


@pytest.mark.tiny
def test_the_rule_at_the_nodes_reaches_the_same_minimum(monkeypatch):
    monkeypatch.setattr("pdereg.models.event_rows._MOST_ENTRIES", 0)
    case = load("density_2d")
    found = Model(Domain.from_arrays(case["nodes"], case["cells"])).density(case["points"], lam=case["lam"])
    assert found.log_density(case["probes"]) == pytest.approx(case["expected"]["log_density"], abs=1e-4)


@pytest.mark.accuracy
@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"pde": PDE(Unknown(), reaction=Unknown())}])
def test_the_defaults_recover_a_density(square, options):
    found, _ = messages(lambda: Model(square, **options).density(drawn(1500)))
    assert found.criterion == "reml" and divergence(found) < 0.015
    assert found.density(whole(square)) == pytest.approx(1, abs=1e-9)
    assert found.density(CENTRES).mean() == pytest.approx(1, abs=1e-3)
    assert found.intensity(CENTRES) == pytest.approx(1500 * found.density(CENTRES))
    lower, upper = found.interval(CENTRES[::7], kind="log_density").T
    assert np.mean((lower < truth()[::7]) & (truth()[::7] < upper)) > 0.9
    assert np.mean(upper - lower) < 0.9


def test_a_list_is_chosen_from_and_units_do_not_matter(square):
    points = drawn(500)
    found = Model(square).density(points)
    assert Model(square).density(points, lam=found.lam * np.array([1e-3, 1, 1e3])).lam == pytest.approx(
        found.lam
    )
    moved = Model(Domain.box([5e6, 0], [5e6 + 1e4, 1e4], 14)).density(points * 1e4 + [5e6, 0])
    assert moved.density(CENTRES * 1e4 + [5e6, 0]) * 1e8 == pytest.approx(found.density(CENTRES), rel=0.02)


def test_a_flat_density_has_the_error_of_a_count(square):
    found = Model(square).density(drawn(400), lam=1e9)
    assert found.interval(CENTRES[:1], kind="intensity")[0] == pytest.approx(
        400 * np.exp([-0.098, 0.098]), rel=1e-3
    )
    assert found.standard_error(CENTRES[:1]) == pytest.approx(0, abs=1e-3)
    half = Regions([shapely.box(0, 0, 0.5, 1)], kind="integral")
    assert found.intensity(half) == pytest.approx(200, rel=1e-4)
    assert found.density(Regions([shapely.box(0, 0, 0.5, 1)])) == pytest.approx(1, rel=1e-4)


@pytest.mark.accuracy
def test_repeated_places_make_no_spikes(square):
    points = drawn(400)
    model = Model(square)
    once = model.density(points)
    for found in (model.density(points.repeat(5, axis=0)), model.density(points, weights=5)):
        assert found.cluster_size == pytest.approx(5)
        assert found.interval(CENTRES[::50]) == pytest.approx(once.interval(CENTRES[::50]), rel=0.05)
    sizes = np.random.default_rng(0).geometric(0.3, 400)
    for repeated in (points.repeat(sizes, axis=0), np.round(drawn(3000) * 12) / 12):
        assert divergence(model.density(repeated)) < 0.07
    heaped, said = messages(lambda: model.density(np.vstack([points, np.tile([0.3, 0.2], (40, 1))])))
    assert "One place has 9% of all the points" in said
    assert heaped.lam == pytest.approx(once.lam, rel=0.2)


def test_covariates_are_fields(square, folder):
    def stripes(p):
        return np.sin(14 * p[:, 1])

    points = drawn(3000, lambda p: waves(p) + 0.8 * stripes(p))
    fine = unit_box(24)
    found = Model(fine).density(points, {"stripes": stripes})
    assert found.names == ["stripes"] and found.beta[0] == pytest.approx(0.8, abs=0.12)
    assert found.test().pvalues[0] < 1e-6 and "stripes" in found.summary()
    assert found.density(whole(fine)) == pytest.approx(1)
    axis = np.linspace(0, 1, 25)
    gridded = pdereg.Gridded([axis, axis], np.tile(np.sin(14 * axis), (25, 1)))
    assert Model(fine).density(points, gridded, lam=found.lam).beta == pytest.approx(found.beta, rel=1e-4)
    found.save(folder / "density")
    for copy in (pdereg.load(folder / "density"), pickle.loads(pickle.dumps(found))):
        assert copy.interval(CENTRES[::99]) == pytest.approx(found.interval(CENTRES[::99]), rel=1e-5)
        assert copy.summary() == found.summary()


@pytest.mark.parametrize("time", [Splines([0, 0.5, 1]), Parabolic(np.linspace(0, 1, 5))])
def test_a_density_in_space_and_time(time, folder):
    def drifting(p):
        return 3 * (p[:, 0] - 0.5) * (2 * p[:, 2] - 1)

    events = drawn(2000, drifting, dim=3)
    domain = unit_box(3)
    found, _ = messages(lambda: Model(domain, time=time).density(events[:, :2], times=events[:, 2]))
    probes = np.random.default_rng(1).random((500, 3))
    logs = found.log_density(probes[:, :2], probes[:, 2])
    assert np.std(logs - drifting(probes)) < 0.2
    assert found.density(whole(domain), [(0, 1)]) == pytest.approx(1, abs=1e-6)
    again, _ = messages(
        lambda: Model(domain, time=time).density(events[:, :2], times=events[:, 2], lam=found.lam)
    )
    assert again.log_density(probes[:, :2], probes[:, 2]) == pytest.approx(logs, abs=1e-4)
    found.plot(folder / "density.png")
    found.write(folder / "density.pvd")


def test_a_covariate_that_changes_in_time():
    def moving(p, t):
        return np.sin(6 * (p[:, 0] - t))

    events = drawn(3000, lambda p: 0.7 * moving(p, p[:, 2]), dim=3)
    model = Model(unit_box(10), time=Splines(np.linspace(0, 1, 5)))
    found = model.density(events[:, :2], moving, times=events[:, 2], lam=(10.0, 10.0))
    assert found.beta[0] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("kind", ["volume", "globe", "network"])
def test_any_domain(kind):
    rng = np.random.default_rng(0)
    if kind == "volume":
        domain, points = unit_box(5, 3), drawn(1500, lambda p: 2 * p[:, 2], dim=3)
        probes = [(0.5, 0.5, 0.25), (0.5, 0.5, 0.75)]
    elif kind == "globe":
        heights = 2 * drawn(1500, lambda p: 2 * p[:, 1])[:, 1] - 1
        points = np.column_stack([rng.uniform(-180, 180, 1500), np.degrees(np.arcsin(heights))])
        domain, probes = Domain.globe(2000), [(0, -30), (0, 30)]
    else:
        domain = Domain.from_lines([[(0, 0), (0, 1)]], h=0.05)
        points, probes = drawn(1500, lambda p: 2 * p[:, 1]) * [0, 1], [(0, 0.25), (0, 0.75)]
    found = Model(domain).density(points)
    assert np.diff(found.log_density(probes)) == pytest.approx(1, abs=0.3)
    assert found.density(whole(domain)) == pytest.approx(1, abs=1e-9)


def test_each_part_has_its_share_and_an_empty_one_none(folder):
    parts = [shapely.box(left, 0, left + 1, 1) for left in (0, 2, 4)]
    points = np.vstack([drawn(300), drawn(100, seed=1) + np.array([2, 0])])
    found, said = messages(lambda: Model(Domain.from_polygon(parts, h=0.15)).density(points))
    assert "The density is 0 there" in said
    assert found.density(Regions(parts, kind="integral")) == pytest.approx([0.75, 0.25, 0], abs=1e-5)
    assert found.log_density([(4.5, 0.5)]) == -np.inf
    assert found.interval([(4.5, 0.5)]).tolist() == [[0, 0]]
    found.write(folder / "map.csv", grid=40)
    written = pd.read_csv(folder / "map.csv")
    assert (written.density[written.x > 4] == 0).all() and (written.density[written.x < 1] > 0).all()
    for kind in ("intensity", "log_density"):
        found.plot(folder / "map.png", kind=kind)


def test_nothing_crosses_the_thames():
    window = datasets.path("london_cycle_hire/window.geojson")
    domain = Domain.from_polygon(window, h=900)
    docks = datasets.london_cycle_hire()[["x", "y"]].to_numpy()
    banks = sorted(
        shapely.get_parts(shapely.get_parts(shapely.from_geojson(window.read_text()))),
        key=lambda one: one.centroid.y,
    )
    is_south = shapely.contains_xy(banks[0], docks)
    both = Model(domain).density(docks, lam=1e5)
    south, _ = messages(lambda: Model(domain).density(docks[is_south], lam=1e5))
    assert both.intensity(docks[is_south]) == pytest.approx(south.intensity(docks[is_south]), rel=1e-4)
    assert is_south.sum() == 145


def test_each_rank_may_pass_its_own_events(square, comm):
    points = drawn(300).repeat(2, axis=0)
    mine = points[Rows.evenly(comm, 600).indices]
    spread = Model(square).density(mine, distributed=True)
    alone = Model(unit_box(14, comm=MPI.COMM_SELF)).density(points)
    assert spread.density(mine, distributed=True) == pytest.approx(alone.density(mine), rel=0.01)
    assert (spread.n, spread.cluster_size) == (600, 2)


def test_bad_events_are_refused(square):
    points = drawn(50)
    for arguments, message in [
        ({"points": points + 1}, "outside the domain"),
        ({"points": Regions([[0, 1]])}, "use the poisson family"),
        ({"covariates": points[:, 0]}, "known everywhere"),
        ({"covariates": lambda p: np.ones(len(p))}, "constant"),
        ({"covariates": lambda p, t: p[:, 0]}, "the model has none"),
        ({"lam": "gcv"}, "which is REML"),
        ({"weights": -1}, "negative"),
        ({"points": points[:0]}, "None of the 0 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            Model(square).density(**{"points": points} | arguments)
    with pytest.raises(InputError, match="no use for the gamma family"):
        Model(square, family="gamma").density(points)


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_events_give_a_density(square, count):
    found, _ = messages(lambda: Model(square).density(drawn(count)))
    assert found.density(CENTRES).mean() == pytest.approx(1, abs=0.01)


def test_events_without_any_spread_are_not_passed_in_silence(square):
    assert "at one place" in messages(lambda: Model(square).density([(0.31, 0.4)] * 20))[1]
    on_a_line = np.outer(np.linspace(0, 1, 300), [1, 0.7])
    assert "on a network" in messages(lambda: Model(unit_box(20)).density(on_a_line))[1]


def test_a_density_that_runs_away_names_its_cause(square):
    on_the_edge = np.outer(np.random.default_rng(0).random(200), [1, 0])
    with pytest.raises(pdereg.ConvergenceError, match="on a network"):
        messages(lambda: Model(square).density(on_the_edge, lam=1e-6))


def test_events_that_snap_to_a_dead_end_count_as_repeats():
    rng = np.random.default_rng(0)
    street = Domain.from_lines([[(0, 0), (1, 0)]], h=0.01, snap=0.5)
    points = rng.random((400, 2)) * [1.2, 0.1]
    found, said = messages(lambda: Model(street).density(points))
    assert "One place has" in said and found.edf < 8


def test_heaps_with_some_jitter_count_as_repeats(square):
    rng = np.random.default_rng(1)
    points = drawn(600)
    heaps = rng.uniform(0.05, 0.95, (25, 2)).repeat(12, axis=0) + 3e-4 * rng.normal(size=(300, 2))
    assert Model(square).density(np.vstack([points, heaps])).lam > Model(square).density(points).lam / 3


@pytest.mark.accuracy
def test_a_true_peak_is_no_heap():
    peak = 0.5 + 0.03 * np.random.default_rng(0).normal(size=(3000, 2))
    found = Model(unit_box(60)).density(np.vstack([peak, drawn(300)]))
    assert found.cluster_size == 1
    assert found.intensity([(0.5, 0.5)]) == pytest.approx(3000 / (2 * np.pi * 0.03**2), rel=0.15)

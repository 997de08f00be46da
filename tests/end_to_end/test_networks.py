"""Every model on a network of segments."""

import pickle

import geopandas
import meshio
import numpy as np
import pandas as pd
import pytest
import ufl
from cases import fit_of, load, messages

import pdereg
from pdereg import PDE, Dirichlet, Domain, InputError, Model, Neumann, Regions, Unknown
from pdereg.stats.stationary import stationary_range, stationary_variance

RIVER = [[(-6, 8), (0, 0)], [(6, 8), (0, 0)], [(0, 0), (0, -10)]]


def on_river(count, seed=0):
    """Points, and how far each is downstream of the confluence."""
    rng = np.random.default_rng(seed)
    lines = np.array(RIVER, dtype=float)[branch := rng.integers(3, size=count)]
    share = rng.random(count)
    return lines[:, 0] + share[:, None] * (lines[:, 1] - lines[:, 0]), 10 * (share - (branch < 2))


@pytest.fixture(scope="module")
def river():
    return Domain.from_lines(RIVER, h=0.1)


@pytest.mark.tiny
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_reference_network(solver):
    case = load("network")
    expected = case["expected"]
    fit = fit_of(case, solver=solver)
    assert fit.field(case["probes"]) == pytest.approx(expected["field"], abs=1e-6)
    assert fit.beta == pytest.approx(expected["beta"], abs=1e-6)
    assert [fit.edf, fit.gcv] == pytest.approx([expected["edf"], expected["gcv"]], rel=1e-6)


def test_the_reference_network_over_a_list():
    case = load("network")
    curve = fit_of(case, case["lam_grid"]).gcv_curve
    assert curve.gcv == pytest.approx(case["expected"]["gcv_grid"], rel=1e-6)
    assert curve.edf == pytest.approx(case["expected"]["edf_grid"], rel=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"degree": 2}, {"solver": "iterative"}, {"pde": PDE(tension=Unknown())}]
)
def test_the_defaults_recover_a_field(river, options):
    points, along = on_river(400)
    fit = Model(river, **options).fit(
        points, np.sin(along / 2) + np.random.default_rng(1).normal(0, 0.2, 400)
    )
    new, along = on_river(300, seed=2)
    errors = fit.field(new) - np.sin(along / 2)
    assert np.sqrt(np.mean(errors**2)) < 0.07
    assert np.mean(np.abs(errors) < 2 * fit.standard_error(new)) > 0.85


def test_counts_at_points_and_along_whole_lines(river):
    points, along = on_river(600)
    counts = np.random.default_rng(1).poisson(np.exp(1 + along / 8))
    fit = Model(river, family="poisson").fit(points, counts)
    assert fit.field(points) == pytest.approx(1 + along / 8, abs=0.35)
    lines = Regions.from_tags([0, 1, 2], kind="integral")
    totals = Model(river, family="poisson").fit(lines, [20, 20, 20], lam=1.0)
    assert totals.predict(points[:5]) == pytest.approx(2.0)


@pytest.mark.parametrize("time", [pdereg.Splines(5), pdereg.Parabolic(8)])
@pytest.mark.accuracy
def test_time(time):
    points, along = on_river(800)
    rng = np.random.default_rng(1)
    times = rng.random(800)
    truth = np.sin(along / 3) * (1 + times)
    fit = Model(Domain.from_lines(RIVER, h=0.5), time=time).fit(points, rng.normal(truth, 0.2), times=times)
    assert np.sqrt(np.mean((fit.field(points, times) - truth) ** 2)) < 0.08


@pytest.mark.parametrize("form", ["number", "function", "ufl", "refined"])
def test_a_transport_runs_with_the_lines(river, form):
    """With b·f′ + c·f = 0 and f = 1 at the springs, f decays downstream."""
    river = river.refine() if form == "refined" else river
    speed = {"function": lambda p: np.full(len(p), 5.0), "ufl": ufl.as_ufl(5.0)}.get(form, 5.0)
    springs = Dirichlet(1.0, where=lambda p: p[:, 1] > 7.9)
    pde = PDE(diffusion=0.05, transport=speed, reaction=0.5, boundary=springs)
    points, along = on_river(50)
    fit, _ = messages(lambda: Model(river, pde).fit(points, np.zeros(50), lam=1e10))
    assert fit.field(points) == pytest.approx(np.exp(-(along + 10) / 10), abs=5e-3)


def test_a_vector_transport_counts_along_the_lines():
    line = Domain.from_lines([[(0, 0), (3, 4)]], h=0.05)
    points = np.outer(np.linspace(0, 1, 30), [3, 4])
    fields = [
        messages(lambda b=b: Model(line, PDE(transport=b)).fit(points, np.sin(points[:, 0]), lam=0.1))[
            0
        ].fitted
        for b in (3.0, [5.0, 0.0], lambda p: np.tile([5.0, 0.0], (len(p), 1)))
    ]
    assert fields[1] == pytest.approx(fields[0]) and fields[2] == pytest.approx(fields[0])


def test_an_unknown_transport_is_a_speed(river):
    points, along = on_river(300)
    z = np.exp(-(along + 10) / 10) + np.random.default_rng(1).normal(0, 0.01, 300)
    pde = PDE(0.05, Unknown(), 0.5, boundary=Dirichlet(1.0, where=lambda p: p[:, 1] > 7.9))
    fit, _ = messages(lambda: Model(river, pde).fit(points, z, lam="reml"))
    assert fit.parameters["transport"] == pytest.approx(5, rel=0.05)


@pytest.mark.tiny
def test_only_dead_ends_are_boundary():
    """A flux of 1 into each of four ends, absorbed by a reaction of 1 along a length of 4."""
    star = Domain.from_arrays([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, 1), (0, 2), (3, 0), (4, 0)])
    model = Model(star, PDE(diffusion=1e4, reaction=1.0, boundary=Neumann(1.0)))
    fit, _ = messages(lambda: model.fit([(0.5, 0), (0, 0.5)], [0, 0], lam=1e8))
    assert fit.field([(0, 0)]) == pytest.approx(1, abs=1e-3)


@pytest.mark.tiny
@pytest.mark.parametrize("segments", [2, 9])
def test_a_cut_between_ranks_is_no_boundary(segments):
    """The solution of −f″ = 2 with f = 0 at both ends is x(1 − x)."""
    x = np.linspace(0, 1, segments + 1)
    nodes = np.column_stack([x, x]) / np.sqrt(2)
    line = Domain.from_arrays(nodes, np.arange(segments)[:, None] + [0, 1])
    model = Model(line, PDE(forcing=2.0, boundary=Dirichlet(0.0)))
    fit, _ = messages(lambda: model.fit(nodes, 0 * x, lam=1e8))
    assert fit.field(nodes) == pytest.approx(x * (1 - x), abs=1e-6)


def test_a_range_is_that_of_a_line():
    waves = np.linspace(0, 400, 400_001)
    spectrum = 1 / ((waves**2 + 2) * (waves**2 + 5)) / np.pi
    variance = stationary_variance(1, 2.0, 3.0)
    assert variance == pytest.approx(np.trapezoid(spectrum, waves))
    at_range = np.trapezoid(spectrum * np.cos(waves * stationary_range(1, 2.0, 3.0)), waves)
    assert at_range / variance == pytest.approx(0.14, abs=1e-3)


def test_a_part_without_data_has_no_estimate():
    domain = Domain.from_lines([*RIVER, [(20, 0), (25, 0)]], h=0.5)
    points, along = on_river(50)
    fit, said = messages(lambda: Model(domain).fit(points, along, lam=1.0))
    assert "hold no data" in said
    assert np.isnan(messages(lambda: fit.field([(22, 0)]))[0]).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_saving_writing_and_drawing(river, folder, comm, dim):
    points, along = on_river(100)
    domain = river
    if dim == 3:
        arrays = comm.bcast(river.to_arrays())
        domain = Domain.from_arrays(
            np.column_stack([arrays["nodes"], arrays["nodes"][:, 1] / 2]), arrays["cells"]
        )
        points = np.column_stack([points, points[:, 1] / 2])
    z = np.sin(along / 2) + np.random.default_rng(1).normal(0, 0.2, 100)
    fit = Model(domain, PDE(transport=0.2), degree=dim - 1).fit(points, z, lam=1.0)
    fit.save(folder / "fit.npz")
    for copy in (pdereg.load(folder / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert copy.domain.snap == domain.snap
        assert copy.interval(points) == pytest.approx(fit.interval(points), abs=1e-6)
    for name in ("f.vtu", "f.xdmf", "f.csv"):
        fit.write(folder / name)
    assert meshio.read(folder / "f.vtu").cells[0].type == ("line" if dim == 2 else "line3")
    assert len(pd.read_csv(folder / "f.csv")) == (301 if dim == 2 else 601)
    for kind in ("field", "standard_error", "residuals", "mesh"):
        fit.plot(folder / f"{kind}.png", kind=kind)
        assert (folder / f"{kind}.png").stat().st_size > 5000


def test_a_straight_network_can_be_drawn(folder):
    x = np.linspace(0, 1, 40)
    line = Domain.from_lines([[(0, 0), (1, 0)]], h=0.02)
    fit = Model(line).fit(np.column_stack([x, 0 * x]), np.random.default_rng(0).normal(np.sin(6 * x), 0.1))
    for kind in ("field", "residuals", "mesh"):
        fit.plot(folder / f"{kind}.png", kind=kind)
        assert (folder / f"{kind}.png").stat().st_size > 5000


def test_what_a_network_cannot_do_is_refused(river):
    points, along = on_river(30)
    with pytest.raises(InputError, match=r"outside the domain, by up to about 1\b.*snap"):
        Model(river).fit(np.vstack([points, [1, -5]]), np.append(along, 0))
    fit = Model(river).fit(points, along, lam=1.0)
    with pytest.raises(InputError, match="cannot follow a network"):
        fit.grid(1.0)
    with pytest.raises(InputError, match="the domain is a network in 2D"):
        fit.field(Regions([[(0, 0), (1, 0), (0, 1)]]))
    with pytest.raises(InputError, match="snap is for networks"):
        Domain.from_arrays([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)], snap=1.0)


@pytest.mark.tiny
def test_a_tagged_end_stays_where_it_is(comm):
    domain = Domain.from_arrays(
        [(0, 0), (1, 0), (2, 0), (1, 1)], [(0, 1), (1, 2), (1, 3)], facets=[[0], [3]], facet_tags=[5, 6]
    )
    for one in (domain, domain.refine().refine()):
        arrays = comm.bcast(one.to_arrays())
        ends = dict(zip(arrays["facet_tags"], arrays["nodes"][arrays["facets"][:, 0]].tolist(), strict=True))
        assert ends == {5: [0, 0], 6: [1, 1]}
        model = Model(one, PDE(boundary=Dirichlet(3.0, 5)))
        assert messages(lambda model=model: model.fit([(1, 0), (2, 0)], [1, 2], lam=1.0))[0].field(
            [(0, 0)]
        ) == pytest.approx(3)


def test_whole_lines_are_drawn_and_written(river, folder):
    fit = Model(river).fit(Regions.from_tags([0, 1, 2]), [1.0, 2.0, 4.0], lam=10.0)
    fit.plot(folder / "lines.png")
    fit.write(folder / "lines.gpkg")
    assert geopandas.read_file(folder / "lines.gpkg").length.tolist() == pytest.approx([10, 10, 10])


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_a_written_river_is_read_with_its_direction(folder, suffix):
    river = Domain.from_lines([[(-6, 8), (0, 0)], [(6, 8), (0, 0)], [(0, 0), (0, -10)]], h=0.5)
    gauges = np.array([(-4.5, 6), (-1.5, 2), (4.5, 6), (1.5, 2), (0.1, -3), (0.1, -8)])

    def fitted(domain):
        return Model(domain, PDE(transport=2.0)).fit(gauges, [9, 8, 1, 2, 5, 5], lam=0.1)

    fit = fitted(river)
    fit.write(folder / f"river{suffix}")
    again = Domain.read(folder / f"river{suffix}", snap=0.2)
    assert (again.cell_dim, again.dim) == (1, 2)
    assert fitted(again).fitted == pytest.approx(fit.fitted)

"""What users bring: each case gets the right answer, or an error that names it."""

import gc
import resource
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from cases import load, sample, unit_box
from dense import Mesh
from numpy.testing import assert_allclose, assert_array_equal

import pdereg
from pdereg import PDE, Dirichlet, Domain, FitWarning, InputError, Model, Neumann, Splines

POINTS, Z, X = sample(80)


@pytest.fixture(scope="module")
def model():
    return Model(unit_box(8))


def test_points_on_vertices_edges_and_the_boundary_count_once():
    mesh = Mesh(6)
    midpoints = mesh.nodes[mesh.cells[:, :2]].mean(axis=1)
    points = np.vstack([mesh.nodes, midpoints, [[-1e-12, 0.3], [1 + 1e-9, 1 + 1e-9]]])
    z = np.sin(7 * points[:, 0]) + points[:, 1]
    fit = Model(Domain.from_arrays(mesh.nodes, mesh.cells)).fit(points, z, lam=0.01)
    basis = mesh.basis(points.clip(0, 1))
    assert_allclose(
        fit.fitted, basis @ np.linalg.solve(basis.T @ basis + 0.01 * mesh.penalty(), basis.T @ z), atol=1e-7
    )


def test_outside_a_tetrahedron_but_inside_its_box():
    domain = Domain.from_arrays(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]])
    points = np.vstack([sample(10, 3)[0] / 3, [0.6, 0.6, 0.6]])
    with pytest.raises(InputError, match=r"1 row \(10\) of 11 are outside the domain, by up to about 0.462"):
        Model(domain).fit(points, np.arange(11), lam=1)


def test_a_point_in_a_hole_is_refused_dropped_or_snapped():
    model = Model(Domain.from_polygon(shapely.box(-1, -1, 2, 2) - shapely.box(1.2, 1.2, 1.8, 1.8), h=0.3))
    points, z = np.vstack([POINTS, [1.3, 1.5]]), np.append(Z, 9.0)
    with pytest.raises(InputError, match=r"\(80\).*0\.1\..*outside='drop'"):
        model.fit(points, z, lam=0.1)
    with pytest.warns(FitWarning, match="dropped"):
        dropped = model.fit(points, z, lam=0.1, outside="drop")
    assert_allclose(dropped.fitted, np.append(model.fit(POINTS, Z, lam=0.1).fitted, np.nan))
    moved = model.fit(np.vstack([POINTS, [1.2, 1.5]]), z, lam=0.1)
    assert_allclose(model.fit(points, z, lam=0.1, outside="snap").fitted, moved.fitted, atol=1e-10)


def test_points_on_a_true_sphere_are_projected():
    case = load("surface")
    points = np.random.default_rng(0).normal(size=(2000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    fit = Model(Domain.from_arrays(case["nodes"], case["cells"])).fit(points, points[:, 2], lam=1e-3)
    assert np.abs(fit.residuals).max() < 0.03
    with pytest.warns(FitWarning, match="2 rows"):
        assert np.isnan(fit.field([[0, 0, 0], [0, 0, 1.5]])).all()


@pytest.mark.parametrize("cells", [(30, 30, 2), (3, 3, 60)], ids=["flat", "layered"])
def test_location_in_stretched_cells(cells):
    points = sample(500, 3)[0] * [1, 1, 0.01]
    assert Domain.box([0, 0, 0], [1, 1, 0.01], cells).contains(points).all()


@pytest.mark.parametrize(
    ("wrong", "hint"), [(lambda p: p * 1000, "m and km"), (lambda p: p[:, ::-1], "x and y swapped")]
)
def test_wrong_coordinates_in_prediction(wrong, hint):
    points = POINTS + np.array([10, 0])
    fit = Model(Domain.box([10, 0], [11, 1], 4)).fit(points, Z, lam=1)
    with pytest.warns(FitWarning, match=f"80 rows.*{hint}"):
        assert np.isnan(fit.field(wrong(points))).all()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_island_without_data(solver):
    mesh = Mesh(6)
    both = Domain.from_arrays(
        np.vstack([mesh.nodes + 2, mesh.nodes]), np.vstack([mesh.cells, mesh.cells + 36])
    )
    with pytest.warns(FitWarning, match="1 separate part"):
        fit = Model(both, solver=solver).fit(POINTS, Z, X)
    alone = Model(Domain.from_arrays(mesh.nodes, mesh.cells)).fit(POINTS, Z, X)
    with pytest.warns(FitWarning, match="no data"):
        assert_allclose(fit.field([[2.5, 2.5], [0.5, 0.5]]), [np.nan, *alone.field([0.5, 0.5])], atol=1e-5)


def test_missing_values_act_as_absent_rows(model):
    z, x, rest = Z.copy(), X.copy(), np.delete(np.arange(80), [3, 7])
    z[3], x[7, 1] = np.nan, np.nan
    with pytest.warns(FitWarning, match=r"2 rows \(3, 7\)"):
        fit = model.fit(POINTS, z, x, trace=4)
    absent = model.fit(POINTS[rest], Z[rest], X[rest], trace=4)
    assert (fit.n, fit.lam) == (78, pytest.approx(absent.lam, rel=1e-6))
    assert_allclose(fit.fitted[rest], absent.fitted, atol=1e-7)
    assert np.isnan(fit.residuals[[3, 7]]).all()
    weightless = model.fit(POINTS, Z, X, weights=np.isin(np.arange(80), rest), trace=4)
    assert weightless.gcv == pytest.approx(absent.gcv)


def test_weights_are_repeated_rows(model):
    twice = model.fit(np.vstack([POINTS, POINTS[:9]]), np.append(Z, Z[:9]), lam=0.01)
    assert_allclose(model.fit(POINTS, Z, weights=1 + (np.arange(80) < 9), lam=0.01).fitted, twice.fitted[:80])


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": changed(POINTS, (4, 0), np.nan)}, r"coordinates of 1 row \(4\)"),
        ({"where": changed(POINTS, (4, 0), np.inf)}, r"coordinates of 1 row \(4\)"),
        ({"where": POINTS.T}, r"shape \(n, 2\)"),
        ({"z": Z[:-1]}, "z has 79 rows, but there are 80"),
        ({"z": changed(Z, 5, np.inf)}, r"z is infinite in 1 row \(5\)"),
        ({"z": ["a"] * 80}, "z must hold real numbers"),
        ({"z": Z + 1j}, "z must hold real numbers"),
        ({"z": None}, "z is missing"),
        ({"covariates": X[:10]}, "covariates has 10 rows"),
        ({"weights": changed(np.ones(80), 2, -1)}, r"weights is negative.*\(2\)"),
        ({"covariates": pd.DataFrame({"a": X[:, 0], "one": 3.0})}, r"\['one'\] are zero, or constant"),
        (
            {"covariates": pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": 2 * X[:, 0] + 1})},
            r"\['a', 'c'\] are collinear",
        ),
        ({"covariates": pd.DataFrame({"soil": ["clay", "sand"] * 40})}, "'soil'.*formula"),
        ({"where": POINTS[:3], "z": Z[:3], "covariates": X[:3]}, r"3 usable rows are too few.*x0, x1"),
        ({"where": POINTS[:0], "z": Z[:0]}, "None of the 0 rows"),
        ({"lam": -1}, "lam must be a positive"),
        ({"lam": "aic"}, "lam must be a positive"),
        ({"lam": 1, "rho": 0.5}, "only one"),
        ({"rho": 1}, "rho must lie"),
        ({"outside": "keep"}, "outside must be one of"),
        ({"times": np.zeros(80)}, "model has no time"),
        ({"trials": 3}, "for the binomial"),
    ],
)
def test_bad_arguments(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model.fit(**({"where": POINTS, "z": Z} | arguments))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"diffusion": lambda p: p[:, 0] - 0.5}, "positive definite.* at "),
        ({"diffusion": np.eye(3)}, r"shape \(2, 2\)"),
        ({"transport": 1.0}, r"shape \(2,\)"),
        ({"forcing": lambda p: p[0]}, "one row for each point"),
        ({"reaction": np.nan}, "finite"),
        ({"boundary": Dirichlet(0, lambda p: p[:, 0] > 5)}, "covers no boundary facet"),
        ({"boundary": Dirichlet(0, lambda p: p[:, 0])}, "one boolean"),
        ({"boundary": Dirichlet(0, 7)}, "no facet tags"),
        (
            {"boundary": [Dirichlet(0, lambda p: p[:, 0] < 0.6), Neumann(1, lambda p: p[:, 1] < 0.6)]},
            "overlaps",
        ),
        ({"boundary": Dirichlet(np.zeros(32))}, "a number or a function"),
        ({"boundary": [0.0]}, "use Dirichlet"),
    ],
)
def test_bad_terms(model, terms, message):
    with pytest.raises(InputError, match=message):
        Model(model.domain, PDE(**terms))


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 3},
        {"family": "normal"},
        {"link": "log"},
        {"solver": "lu"},
        {"time": 5},
        {"pde": Splines(3)},
    ],
)
def test_bad_options(model, options):
    with pytest.raises(InputError, match=next(iter(options))):
        Model(model.domain, **options)


def test_conditions_on_tagged_facets():
    nodes, cells = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
    domain = Domain.from_arrays(
        nodes, cells, facets=[[0, 3], [1, 2]], facet_tags=[1, 2], tag_names={"out": (1, 2)}
    )
    fit = Model(domain.refine(), PDE(boundary=[Dirichlet(3, 1), Neumann(2, "out")])).fit(POINTS, Z, lam=1e12)
    assert_allclose(fit.field(POINTS), 3 + 2 * POINTS[:, 0], atol=1e-8)


def test_kinds_of_arrays_and_inputs_stay_unchanged(model):
    points, z = POINTS.astype(np.float32), np.round(10 * Z).astype(int)
    expected = model.fit(points.astype(float), z.astype(float), X, lam=0.1).fitted
    frozen = np.asfortranarray(X)
    frozen.flags.writeable = False
    index = np.arange(80)[::-1]
    for arguments in [
        (points, z, frozen),
        (points.tolist(), z.tolist(), X.tolist()),
        (pd.DataFrame(points, index), pd.Series(z, index, dtype="Int64"), pd.DataFrame(X, index)),
    ]:
        assert_allclose(model.fit(*arguments, lam=0.1).fitted, expected, atol=1e-12)
    assert_array_equal(POINTS, sample(80)[0])


@pytest.mark.parametrize("lam", ["gcv", "reml", 1e-3])
def test_constant_z(model, lam):
    fit = model.fit(POINTS, np.full(80, 4.2), X, lam=lam)
    assert_allclose(fit.field(POINTS[::-1] / 2), 4.2)
    assert "nan" not in fit.summary()


@pytest.mark.parametrize(
    "wrap", [list, pd.Series, lambda shapes: pd.DataFrame({"id": "a", "geometry": shapes})]
)
def test_shapely_points_serve_as_coordinates(model, wrap):
    points, z, _ = sample(60)
    shapes, expected = wrap(shapely.points(points)), model.fit(points, z, lam=0.01).fitted
    fit = model.fit(shapes, z, lam=0.01)
    assert_allclose(fit.fitted, expected)
    assert_allclose(fit.predict(shapes), expected)
    assert_allclose(fit.field(shapely.Point(points[0])), expected[:1])
    assert Domain.around(shapes, h=0.3).contains(shapes).all()
    for other, message in ((shapely.box(0, 0, 1, 1), "row 1 is a Polygon"), (None, "no geometry in rows 1")):
        with pytest.raises(InputError, match=message):
            fit.field(wrap([shapely.Point(0.5, 0.5), other]))


def test_prediction_matches_columns_by_name(model):
    table = pd.DataFrame(X, columns=["a", "b"])
    fit = model.fit(POINTS, Z, table, lam=0.1, offset=POINTS[:, 0])
    assert_allclose(
        fit.predict(POINTS, table.assign(c="text")[["c", "b", "a"]], offset=POINTS[:, 0]), fit.fitted
    )
    for covariates, offset, message in [
        (table[["a"]], 0, r"lacks the columns \['b'\]"),
        (X[:, 0], 0, "1 columns"),
        (None, 0, "has the covariates"),
        (table, None, "has an offset"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.predict(POINTS, covariates, offset=offset)
    assert fit.predict(POINTS[:0], X[:0], offset=0).shape == (0,)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory figures")
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_no_growth_from_fit_to_fit(solver):
    def megabytes_after(count):
        for _ in range(count):
            Model(unit_box(48), solver=solver).fit(POINTS, Z, lam=1.0).field(POINTS)
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6

    # One fit that was never freed would hold 2 MB or more.
    assert -megabytes_after(10) + megabytes_after(30) < 20


def test_prediction_matches_coordinates_by_name(model, folder):
    table = pd.DataFrame(POINTS, columns=["east", "north"])
    model.fit(table, Z, lam=0.1).save(folder / "fit.pdereg")
    for fit in (model.fit(table, Z, lam=0.1), pdereg.load(folder / "fit.pdereg")):
        assert_allclose(fit.field(table[["north", "east"]]), fit.fitted)


def test_memory_is_linear_in_the_rows(model):
    import tracemalloc

    def peak(count):
        points, z, x = sample(count)
        tracemalloc.start()
        fit = model.fit(points, z, x, trace=2)
        fit.predict(points, x), fit.test("speckman")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(200_000) < 11 * peak(20_000)

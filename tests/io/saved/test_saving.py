"""Saved fits give what the fits gave, on any number of ranks, and bad files are refused."""

import json
import zipfile
from pathlib import Path

import cases
import dolfinx
import numpy as np
import pandas as pd
import pytest
import shapely
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import pdereg
from pdereg import FitWarning, InputError
from pdereg.base.parallel import from_root, on_root
from pdereg.fit import result_of
from pdereg.geometry.regions import shapes_of

VERSION_1 = Path(__file__).parents[2] / "saved" / "version_1.pdereg"


def assert_same(loaded, fit, *rows, **options):
    assert loaded.summary() == fit.summary()
    assert_allclose(loaded.predict(*rows, **options), fit.predict(*rows, **options), rtol=1e-10, atol=1e-12)
    for name in (
        "lam",
        "edf",
        "sigma2",
        "beta",
        "fitted",
        "residuals",
        "deviance_residuals",
        "pearson_residuals",
    ):
        assert_array_equal(getattr(loaded, name), getattr(fit, name))
    times = options.get("times")
    assert_allclose(
        result_of(loaded).misfit(rows[0], times), result_of(fit).misfit(rows[0], times), rtol=1e-9, atol=1e-9
    )


def reloaded(fit, folder, comm=MPI.COMM_WORLD):
    """The fit after a save, a load and a save by rank 0 alone, and a load on all ranks."""
    fit.save(folder / "first")
    on_root(comm, lambda: pdereg.load(folder / "first", MPI.COMM_SELF).save(folder / "second"))
    return pdereg.load(folder / "second")


def table_of(count=60):
    points, z, covariates = cases.sample(count)
    columns = {"x": points[:, 0], "y": points[:, 1], "z": z, "a": covariates[:, 0], "b": covariates[:, 1]}
    return pd.DataFrame(columns | {"soil": np.resize(["sand", "clay", "tourbière"], count)})


@pytest.mark.parametrize(
    "name",
    [
        *("covariates", "surface", "volume", "quadratic_elements", "areal_means", "poisson", "binomial"),
        *("separable_coefficient", "parabolic", "transport_dirichlet", "varying_forcing"),
    ],
)
def test_every_kind_of_model(name, folder):
    case = cases.load(name)
    fit = cases.fit_of(case)
    where = pdereg.Regions(case["regions"]) if "regions" in case else case["points"]
    assert_same(reloaded(fit, folder), fit, where, case.get("covariates"), times=case.get("times"))


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_a_users_own_mesh_with_quadratic_tetrahedra(folder, comm, ghosts):
    mesh = dolfinx.mesh.create_unit_cube(comm, 2, 3, 2, ghost_mode=getattr(dolfinx.mesh.GhostMode, ghosts))
    points, z, _ = cases.sample(40, 3)
    fit = pdereg.Model(pdereg.Domain(mesh), degree=2).fit(points, z, lam=0.01)
    assert_same(reloaded(fit, folder), fit, points)


def test_the_file_lists_nodes_and_then_edges(folder, comm):
    points, z, _ = cases.sample(40)
    fit = pdereg.Model(cases.unit_box(2).refine(), degree=2).fit(points, z, lam=0.01)
    fit.save(folder / "fit")
    with np.load(folder / "fit") as file:
        document = json.loads(file["fit.json"])
        nodes, cells = (file[document["mesh"][name]["$array"]] for name in ("nodes", "cells"))
        values = file[document["field"]["f"]["$array"]]
    edges = np.unique(np.sort(cells[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2)), axis=0)
    assert_allclose(values[:, 0], fit.field(np.vstack([nodes, nodes[edges].mean(axis=1)])), atol=1e-12)


def test_formulas_dates_and_periodic_splines(folder):
    table = table_of().assign(day=pd.date_range("2024-01-01", periods=60, freq="5D"), w=2.0)
    knots = pd.date_range("2024-01-01", "2025-01-01", periods=5)
    model = pdereg.Model(cases.unit_box(3), time=pdereg.Splines(knots, periodic=True))
    formula = "z ~ poly(a, 2) + cr(b, df=3, constraints='center') + C(soil, Treatment('sand')):scale(x)"
    fit = model.fit_table(table, formula, ("x", "y"), lam=(0.1, 1), times="day", offset="b / w", weights="w")
    loaded = reloaded(fit, folder)
    assert loaded.summary() == fit.summary()
    assert_allclose(
        loaded.predict(table[:2].assign(day=table.day[:2] + pd.Timedelta(days=366))), fit.fitted[:2]
    )


def test_unknown_terms_the_curve_and_the_test(folder):
    points, z, covariates = cases.sample(80)
    pde = pdereg.PDE(diffusion=pdereg.Unknown(), transport=[1.0, 0.5])
    fit = pdereg.Model(cases.unit_box(4), pde).fit(points, z, covariates, cascade_rho=[0.001, 0.01])
    curve, loaded = fit.gcv_curve, reloaded(fit, folder)
    assert_same(loaded, fit, points, covariates)
    assert_array_equal(loaded.gcv_curve, curve)
    assert_array_equal(loaded.test(null=1.5).pvalues, fit.test(null=1.5).pvalues)
    assert_array_equal(loaded.parameters["diffusion"], fit.parameters["diffusion"])
    assert len(fit.path) > 1
    np.testing.assert_equal(loaded.path, fit.path)
    assert (type(result_of(loaded).pde.diffusion), result_of(loaded).pde.transport) == (
        pdereg.Unknown,
        [1.0, 0.5],
    )
    with pytest.raises(InputError, match="reselect"):
        loaded.cross_validate(reselect=True)
    old = pdereg.load(Path(__file__).parents[2] / "saved" / "version_1_degree_2.pdereg")
    for refused in (old.draws, old.loo):
        with pytest.raises(InputError, match="has no solver"):
            refused()
    assert list(old.grid(kind="field")) == ["f"]


def test_a_curve_that_came_with_the_search_is_kept(folder):
    points, z, _ = cases.sample(40)
    fit = pdereg.Model(cases.unit_box(3)).fit(points, z, lam=[0.001, 0.1, 10])
    assert_array_equal(reloaded(fit, folder).gcv_curve, fit.gcv_curve)


def test_the_negative_binomial_keeps_its_dispersion(folder):
    points, _, _ = cases.sample(80)
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, 80)
    fit = pdereg.Model(cases.unit_box(3), family="negative_binomial").fit(points, counts, lam=1, offset=1)
    loaded = reloaded(fit, folder)
    assert_same(loaded, fit, points, offset=0)
    assert loaded.dispersion == fit.dispersion != 1


def test_islands_tags_and_all_kinds_of_region(folder, comm):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    domain = pdereg.Domain.from_arrays(
        np.vstack([square, square + 2]),
        [[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]],
        cell_tags=[1, 2, 3, 3],
        facets=[[0, 1]],
        facet_tags=[7],
        tag_names={"south": (1, 7), "east": (2, 1)},
    ).refine()
    shapes = [shapely.box(0, 0, 0.5, 0.5), [0, 1], [5], *shapes_of(pdereg.Regions.from_tags(["east", 2]))]
    regions = pdereg.Regions(shapes, "integral", list("abcde"))
    with pytest.warns(FitWarning, match="islands"):
        fit = pdereg.Model(domain).fit(regions, [1, 2, 1, 3, 2], lam=0.1)
    loaded = reloaded(fit, folder)
    assert_same(loaded, fit, regions)
    assert_allclose(
        loaded.predict(result_of(loaded).where, distributed=True),
        fit.predict(result_of(fit).where, distributed=True),
    )
    assert result_of(loaded).where.names == result_of(fit).where.names
    np.testing.assert_equal(loaded.domain.to_arrays(), domain.to_arrays())
    with pytest.warns(FitWarning, match="no data"):
        assert np.isnan(loaded.field([2.5, 2.5])).all()


def test_distributed_rows_come_back_whole(folder, comm):
    points, z, _ = cases.sample(40)
    rows = np.array_split(np.arange(40), comm.size)[comm.rank]
    model = pdereg.Model(cases.unit_box(3))
    loaded = reloaded(model.fit(points[rows], z[rows], lam=0.1, distributed=True), folder)
    assert_allclose(loaded.fitted, model.fit(points, z, lam=0.1).fitted)
    assert_array_equal(np.concatenate(comm.allgather(result_of(loaded).y)), z)


def test_version_1_files_stay_readable():
    fit = pdereg.load(VERSION_1)
    table = {"x": [0.1, 0.5, 0.9], "y": [0.8, 0.5, 0.3], "a": [-1, 0, 1], "b": [0.5, 0, -0.5]}
    table |= {"soil": ["clay", "sand", "tourbière"], "day": ["2024-01-10", "2024-02-01", "2024-02-20"]}
    assert_allclose(fit.predict(table), [-1.40766083032, 0.50022241098, 1.97244832255], rtol=1e-9)
    assert (fit.n, fit.lam, fit.names[-2]) == (60, (0.01, 1.0), "C(soil)[T.tourbière]")
    assert_allclose([fit.edf, fit.test().standard_errors[0]], [17.7317598512, 0.536221699079], rtol=1e-9)


def edited(folder, comm, change):
    def write():
        with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(folder / "edited", "w") as new:
            document = json.loads(old.read("fit.json"))
            change(document)
            for name in old.namelist():
                new.writestr(name, json.dumps(document) if name == "fit.json" else old.read(name))

    on_root(comm, write)
    return folder / "edited"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.update(version=4), "version 4, from a newer pdereg"),
        (lambda file: file.update(format="other"), "not a saved fit"),
        (lambda file: file.pop("beta"), "damaged.*lacks 'beta'"),
        (lambda file: file["field"].update(degree=1), "does not match the mesh"),
        (lambda file: file["field"].update(f=file["beta"]), "f has the wrong type or shape"),
    ],
)
def test_wrong_documents_are_refused(folder, comm, change, message):
    with pytest.raises(InputError, match=message):
        pdereg.load(edited(folder, comm, change))


def test_broken_files_are_refused(folder, comm):
    whole = VERSION_1.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for content, message in [
        *((whole[:length], "cut short") for length in (0, 3, 100, len(whole) - 5)),
        (flipped, "damaged"),
        (b"x,y\n1,2\n", "not a saved fit"),
    ]:
        on_root(comm, lambda content=content: (folder / "bad").write_bytes(content))
        with pytest.raises(InputError, match=message):
            pdereg.load(folder / "bad")
    with pytest.raises(InputError, match="No such file"):
        pdereg.load(folder / "absent")


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "__import__('pathlib').Path(PATH).touch()",
        "a.to_csv(PATH)",
        "np.savetxt(PATH, a)",
        "I(np).savetxt(PATH, a)",
        "[f(PATH) for f in [a.to_csv]]",
        "(lambda: a.to_csv(PATH))()",
        "f'{a.to_csv(PATH)}'",
        "log(a, **{'out': a})",
    ],
)
def test_a_file_cannot_bring_code(folder, comm, code):
    term = {"label": "a", "code": code.replace("PATH", repr(str(folder / "ran"))), "states": []}
    for change in (
        lambda file: file["formula"]["factors"][0].update(term),
        lambda file: file["layout"]["vectors"].update(offset=term),
    ):
        with pytest.raises(InputError, match=r"may not run|is unknown"):
            pdereg.load(edited(folder, comm, change))
    assert not (folder / "ran").exists()


def test_a_failed_save_leaves_the_earlier_file(folder, comm, monkeypatch):
    model, path = pdereg.Model(cases.unit_box(3)), folder / "fit"
    fit = model.fit_table(table_of(), "z ~ a", ("x", "y"), lam=1)
    fit.save(path)
    before = from_root(comm, path.read_bytes)
    with pytest.raises(InputError, match=r"cannot be saved: 'a.abs\(\)' uses 'a.abs'"):
        model.fit_table(table_of(), "z ~ a.abs()", ("x", "y"), lam=1).save(path)
    with pytest.raises(InputError, match="Name a folder that exists"):
        fit.save(folder / "absent" / "fit")

    def fill_the_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        fit.save(path)
    assert (path.read_bytes(), list(folder.iterdir())) == (before, [path])

"""Files for ParaView and grids, read back and compared with the fit."""

from dataclasses import replace
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import pyvista
from cases import hills, sample, unit_box
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pdereg
from pdereg.base.parallel import on_root
from pdereg.cli import main
from pdereg.field import as_field
from pdereg.fit import result_of
from pdereg.io.tables import read_table

# Meshes of a few cells keep the files small.
pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

UTM = np.array([500000.1, 5100000.1, 300.1])
DAYS = np.datetime64("2024-01-01") + np.array([0, 10, 20, 30])
CELL_TYPES = {(2, 1): "triangle", (2, 2): "triangle6", (3, 1): "tetra", (3, 2): "tetra10"}


def steady_fit(dim=2, degree=1):
    points = sample(80, dim)[0]
    return pdereg.Model(unit_box(2, dim), degree=degree).fit(points, hills(points), lam=1e-3)


@pytest.fixture(scope="module")
def fit():
    return steady_fit()


@pytest.fixture(scope="module")
def dated():
    points, steps = sample(120)[0], np.arange(120) % 4
    model = pdereg.Model(unit_box(3), time=pdereg.Splines(DAYS))
    return model.fit(points, hills(points) * steps, times=DAYS[steps], lam=(1e-3, 1.0))


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(("dim", "degree"), CELL_TYPES)
def test_f_and_g_are_at_the_nodes(folder, suffix, dim, degree):
    fit = steady_fit(dim, degree)
    fit.write(folder / f"fit{suffix}")
    mesh = meshio.read(folder / f"fit{suffix}")
    nodes, cells = mesh.points[:, :dim], mesh.cells_dict[CELL_TYPES[dim, degree]]
    assert (len(nodes), len(cells)) == ((2 * degree + 1) ** dim, fit.domain.num_cells)
    assert mesh.point_data["f"].ravel() == pytest.approx(fit.field(nodes))
    assert mesh.point_data["g"].ravel() == pytest.approx(result_of(fit).misfit(nodes))
    # VTK's own interpolation agrees only if each cell lists its nodes in VTK's order.
    inner = sample(20, dim, seed=1)[0]
    probed = pyvista.PolyData(np.pad(inner, ((0, 0), (0, 3 - dim)))).sample(pyvista.from_meshio(mesh))
    assert probed["f"].ravel() == pytest.approx(fit.field(inner), abs=1e-4)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_time_series(folder, dated, suffix):
    dated.write(folder / f"fit{suffix}")
    if suffix == ".pvd":
        reader = pyvista.get_reader(folder / "fit.pvd")
        days = reader.time_values
        reader.set_active_time_point(2)
        nodes, values = reader.read()[0].points, reader.read()[0].point_data
    else:
        with meshio.xdmf.TimeSeriesReader(folder / "fit.xdmf") as reader:
            nodes = reader.read_points_cells()[0]
            days, values = [reader.read_data(step)[0] for step in range(4)], reader.read_data(2)[1]
    assert days == DAYS.astype(float).tolist()
    assert values["f"].ravel() == pytest.approx(dated.field(nodes[:, :2], DAYS[2]))
    assert values["g"].ravel() == pytest.approx(result_of(dated).misfit(nodes[:, :2], DAYS[2]))


def test_one_vtu_file_holds_chosen_times(folder, dated):
    dated.write(folder / "fit.vtu", times=["2024-01-05", "2024-01-25"])
    mesh = pyvista.read(folder / "fit.vtu")
    assert mesh["f at 2024-01-25"] == pytest.approx(dated.field(mesh.points, "2024-01-25"))
    dated.at("2024-01-05").write(folder / "one.vtu")
    assert pyvista.read(folder / "one.vtu")["f"] == pytest.approx(mesh["f at 2024-01-05"])


def test_bp_holds_every_step_and_replaces_an_earlier_one(folder, dated, fit):
    fit.write(folder / "fit.bp")
    dated.write(folder / "fit.bp")
    # ADIOS2 has no reader among the dependencies, but it stores the numbers as they are.
    stored = b"".join(file.read_bytes() for file in (folder / "fit.bp").glob("data.*"))
    for field in (result_of(dated).field, result_of(dated).misfit):
        assert all(value.tobytes() in stored for day in DAYS.astype(float) for value in field.at_dofs(day))
    assert not any(value.tobytes() in stored for value in fit.f.x.array)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
def test_grid_has_the_points_inside_and_the_response(folder, suffix):
    wedge = pdereg.Domain.from_arrays([[0, 0], [2, 0], [0, 1]], [[0, 1, 2]]).refine()
    points = sample(40)[0] / 2
    fit = pdereg.Model(wedge, family="poisson").fit(points, np.arange(40) % 5, lam=1.0)
    fit.write(folder / f"grid{suffix}", grid=5)
    table = read_table(folder / f"grid{suffix}")
    assert list(table) == ["x", "y", "f", "prediction"]
    assert table["x"].tolist() == [0, 0.5, 1, 1.5, 2, 0, 0.5, 1, 0]
    assert table["prediction"].to_numpy() == pytest.approx(fit.predict(table[["x", "y"]]))
    assert table["f"].to_numpy() == pytest.approx(np.log(table["prediction"]))


def test_grid_keeps_points_that_are_equally_far_from_several_cells(folder):
    pdereg.Model(unit_box(4)).fit(*sample(50), lam=1.0).write(folder / "grid.parquet", grid=97)
    assert len(read_table(folder / "grid.parquet")) == 97**2


def test_a_table_takes_the_cells_of_a_raster(folder):
    fit = pdereg.Model(unit_box(4)).fit(*sample(50)[:2], lam=1.0)
    fit.write(folder / "cells.csv", resolution=0.25)
    table, grid = read_table(folder / "cells.csv"), fit.grid(0.25, level=None)
    assert table["x"].tolist()[:5] == [0.125, 0.375, 0.625, 0.875, 0.125]
    assert table["prediction"].to_numpy() == pytest.approx(grid.prediction.values.ravel())


def test_grid_in_time_has_dates(folder, dated):
    dated.write(folder / "grid.csv", grid=(3, 2))
    table = read_table(folder / "grid.csv")
    assert (table["time"] == np.repeat(DAYS, 6)).all()
    assert table["f"].to_numpy() == pytest.approx(dated.field(table[["x", "y"]], table["time"]))


def test_covariates_are_held_at_their_mean_on_the_grid(folder):
    fit = pdereg.Model(unit_box(2, 3)).fit(*sample(80, 3), lam=1e-2)
    fit.write(folder / "grid.csv", grid=3)
    table = read_table(folder / "grid.csv")
    assert list(table)[:5] == ["x", "y", "z", "f", "prediction"] and len(table) == 27
    means = sample(80, 3)[2].mean(axis=0)
    assert table.filter(like="(held at its mean)").to_numpy() == pytest.approx(np.tile(means, (27, 1)))
    assert table["prediction"].to_numpy() == pytest.approx(table["f"].to_numpy() + means @ fit.beta)
    assert table["f"].to_numpy() == pytest.approx(fit.field(table[["x", "y", "z"]]))


def test_surface_is_tabulated_at_its_nodes(folder):
    nodes = np.vstack([np.zeros(3), np.eye(3)])
    shell = pdereg.Domain.from_arrays(nodes, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    fit = pdereg.Model(shell).fit(nodes, [1, 2, 3, 4], lam=0.01)
    fit.write(folder / "nodes.csv")
    table = read_table(folder / "nodes.csv")
    assert len(table) == 4 and table["f"].to_numpy() == pytest.approx(fit.field(table[["x", "y", "z"]]))
    with pytest.raises(pdereg.InputError, match="cannot follow a surface"):
        fit.write(folder / "nodes.csv", grid=10)


@pytest.mark.parametrize("degree", [1, 2])
def test_ranks_without_cells(folder, degree):
    triangle = pdereg.Domain.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    fit = pdereg.Model(triangle, degree=degree).fit(sample(20)[0] / 2, np.arange(20), lam=1.0)
    for suffix in (".bp", ".pvd", ".csv", ".xdmf", ".vtu"):
        fit.write(folder / f"fit{suffix}")
    for name in ("fit.xdmf", "fit.vtu", "fit_0000.vtu"):
        mesh = meshio.read(folder / name)
        assert mesh.point_data["f"].ravel() == pytest.approx(fit.field(mesh.points[:, :2]))
    assert ElementTree.parse(folder / "fit.pvd").find(".//DataSet").get("file") == "fit_0000.vtu"


def test_parts_without_data_are_nan(folder, fit):
    basis = result_of(fit).field.basis
    as_field(replace(result_of(fit).field, unseen=basis.points[: basis.dofs.size, 0] > 0.9)).write(
        folder / "field.vtu"
    )
    mesh = pyvista.read(folder / "field.vtu")
    assert (np.isnan(mesh["f"]) == (mesh.points[:, 0] > 0.9)).all()


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd", ".vtu", ".bp", ".csv"])
def test_unwritable_paths_are_refused_on_all_ranks(folder, fit, comm, suffix):
    (folder / f"taken{suffix}").mkdir(exist_ok=True)
    comm.barrier()
    for path in (folder / "absent" / f"fit{suffix}", folder / f"taken{suffix}"):
        with pytest.raises(pdereg.InputError, match="Cannot write"):
            fit.write(path)
    assert [entry.name for entry in folder.iterdir()] == [f"taken{suffix}"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fit.txt", {}, "must end in .xdmf"),
        ("fit.vtu", {"grid": 5}, "does not go with"),
        ("fit.csv", {"grid": 1}, "at least 2"),
        ("fit.csv", {"grid": (3, 3, 3)}, "each of 2 axes"),
        ("fit.csv", {"grid": 10**6}, "Make it coarser"),
        ("fit.pvd", {"times": "2025-01-01"}, "from 2024-01-01 to 2024-01-31"),
        ("fit.pvd", {"times": 3.0}, "must be dates"),
    ],
)
def test_bad_arguments(folder, dated, name, options, message):
    with pytest.raises(pdereg.InputError, match=message):
        dated.write(folder / name, **options)


def read_by_vtk(path):
    if path.suffix != ".xdmf":
        data = pyvista.read(path)
    else:
        reader = vtkXdmfReader()
        reader.SetFileName(str(path))
        reader.Update()
        data = pyvista.wrap(reader.GetOutputDataObject(0))
    return data[0] if isinstance(data, pyvista.MultiBlock) else data


@pytest.mark.parametrize("suffix", [".vtu", ".pvd", ".xdmf"])
@pytest.mark.parametrize(("dim", "degree"), CELL_TYPES)
def test_vtk_finds_the_volumes_and_integrals_in_utm(folder, suffix, dim, degree):
    domain = pdereg.Domain.box(UTM[:dim], UTM[:dim] + 0.3, 3)
    points = UTM[:dim] + 0.3 * sample(80, dim)[0]
    pdereg.Model(domain, degree=degree).fit(points, np.full(80, 1 + 1e-8), lam=1.0).write(
        folder / f"f{suffix}"
    )
    grid = read_by_vtk(folder / f"f{suffix}")
    assert np.array(grid.bounds[: 2 * dim]) == pytest.approx(domain.bounds.T.ravel(), abs=1e-8)
    assert grid["f"] == pytest.approx(1 + 1e-8, abs=1e-9)
    sizes = grid.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
    assert sizes == pytest.approx(0.3**dim / domain.num_cells)
    assert grid.integrate_data()["f"][0] == pytest.approx(0.3**dim)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".xdmf"])
def test_the_command_writes_upright_cells_in_utm(folder, comm, suffix):
    arrays = comm.bcast(pdereg.Domain.box(UTM, UTM + 0.3, 2).to_arrays())
    cells = [("tetra", arrays["cells"]), ("triangle", arrays["cells"][:1, :3])]
    tags = {"tags": [np.arange(1, 49), [5]]}
    on_root(comm, lambda: meshio.Mesh(arrays["nodes"], cells, cell_data=tags).write(folder / "in.vtu"))
    path = folder / f"out{suffix}"
    assert main(["mesh", str(folder / "in.vtu"), "-o", str(path)]) == 0
    grid = read_by_vtk(path)
    assert grid.compute_cell_sizes()["Volume"][:48] == pytest.approx(0.3**3 / 48)
    read = comm.bcast(pdereg.Domain.read(path).to_arrays())
    np.testing.assert_equal(
        (read["nodes"], read["cell_tags"], read["facet_tags"]), (arrays["nodes"], *tags["tags"])
    )


def test_a_series_is_read_back_as_a_domain(folder, dated):
    dated.write(folder / "fit.xdmf")
    domain = pdereg.Domain.read(folder / "fit.xdmf")
    assert (domain.num_cells, domain.measure, domain.cell_tags) == (18, pytest.approx(1), None)


def test_a_table_has_the_degrees_that_the_rows_had(folder):
    points, z, _ = sample(60)
    table = pd.DataFrame({"lon": 7 + points[:, 0], "lat": 46 + points[:, 1], "z": z})
    domain = pdereg.Domain.around(table[["lon", "lat"]], h=20_000, crs="local")
    fit = pdereg.Model(domain).fit_table(table, "z ~ 1", ("lon", "lat"), lam=1e8)
    fit.write(folder / "grid.csv", grid=8)
    written = read_table(folder / "grid.csv")
    assert written.lon.between(6.5, 8.5).all() and written.lat.between(45.5, 47.5).all()
    assert written.prediction.to_numpy() == pytest.approx(fit.predict(written))

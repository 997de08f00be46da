"""Reading meshes, with their tags, from the files that other programs write."""

from contextlib import contextmanager

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest

from pdereg import FitWarning, InputError
from pdereg.base.parallel import on_root
from pdereg.domain import Domain
from pdereg.geometry.simplices import measures

NODES = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 2, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)]), np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])


def whole(domain):
    return domain.comm.bcast(domain.to_arrays())


@contextmanager
def gmsh_model(options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in ({"General.Terminal": 0} | options).items():
            gmsh.option.setNumber(name, value)
        yield
    finally:
        gmsh.finalize()


def write_msh(path, groups, options=None):
    """Two unit squares side by side. Curve 4 is the side x = 0."""
    with gmsh_model({"Mesh.MeshSizeMax": 0.4} | (options or {})):
        squares = [(2, gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
        gmsh.model.occ.fragment(squares[:1], squares[1:])
        gmsh.model.occ.synchronize()
        for dim, entities, tag, name in groups:
            gmsh.model.addPhysicalGroup(dim, entities, tag, name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))


@pytest.mark.parametrize(
    "options", [{}, {"Mesh.Binary": 1}, {"Mesh.MshFileVersion": 2.2}, {"Mesh.SaveAll": 1}], ids=str
)
def test_msh_with_physical_groups(comm, folder, options):
    groups = [(2, [1], 10, "sand"), (2, [2], 20, ""), (1, [4], 5, "inlet")]
    on_root(comm, lambda: write_msh(folder / "a.msh", groups, options))
    domain = Domain.read(folder / "a.msh")
    mesh = whole(domain)
    assert (domain.dim, domain.measure) == (2, pytest.approx(2))
    assert domain.tag_names == {"sand": (2, 10), "inlet": (1, 5)}
    assert np.array_equal(
        mesh["cell_tags"], np.where(mesh["nodes"][mesh["cells"], 0].mean(axis=1) < 1, 10, 20)
    )
    assert set(mesh["facet_tags"]) == {5}
    assert np.ptp(mesh["nodes"][mesh["facets"], 1], axis=1).sum() == pytest.approx(1)
    assert not mesh["nodes"][mesh["facets"], 0].any()


def test_msh_without_groups(comm, folder):
    on_root(comm, lambda: write_msh(folder / "a.msh", []))
    domain = Domain.read(str(folder / "a.msh"))
    assert (domain.measure, domain.cell_tags, domain.facet_tags) == (pytest.approx(2), None, None)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_groups_keep_the_smaller(comm, folder, version):
    groups = [(2, [1, 2], 1, "all"), (2, [2], 2, "right")]
    on_root(comm, lambda: write_msh(folder / "a.msh", groups, {"Mesh.MshFileVersion": version}))
    with pytest.warns(FitWarning, match="tags 1 miss some of their cells"):
        mesh = whole(Domain.read(folder / "a.msh"))
    assert np.bincount(mesh["cell_tags"], measures(mesh["nodes"], mesh["cells"])) == pytest.approx([0, 1, 1])


@pytest.mark.parametrize(
    ("option", "change"),
    [
        ({"Mesh.RecombineAll": 1}, "quadrilaterals, which were split"),
        ({"Mesh.ElementOrder": 2}, "Only their corners"),
    ],
)
def test_other_cells_become_straight_triangles(comm, folder, option, change):
    groups = [(2, [1], 10, ""), (2, [2], 20, ""), (1, [4], 5, "")]
    on_root(comm, lambda: write_msh(folder / "a.msh", groups, option))
    with pytest.warns(FitWarning, match=change):
        mesh = whole(Domain.read(folder / "a.msh"))
    areas = np.bincount(mesh["cell_tags"], measures(mesh["nodes"], mesh["cells"]))
    assert areas[[10, 20]] == pytest.approx([1, 1])
    assert np.ptp(mesh["nodes"][mesh["facets"], 1], axis=1).sum() == pytest.approx(1)


def test_files_of_dolfinx(comm, folder):
    mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    low = dolfinx.mesh.locate_entities(mesh, 3, lambda x: x[2] < 0.6)
    top = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[2] > 0.9)
    mesh.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, dim, entities in (("parts", 3, low), ("sides", 2, top)):
            tags = dolfinx.mesh.meshtags(mesh, dim, entities, dim + 4)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    with dolfinx.io.VTKFile(comm, folder / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    comm.barrier()

    read = whole(Domain.read(folder / "a.xdmf"))
    heights = read["nodes"][:, 2]
    assert np.array_equal(read["cell_tags"], np.where(heights[read["cells"]].mean(axis=1) < 0.5, 7, -1))
    assert read["facet_tags"].tolist() == [6] * 8
    assert (heights[read["facets"]] == 1).all()
    pieces = Domain.read(next(folder.glob("*.pvtu")))
    assert (pieces.num_nodes, pieces.num_cells, pieces.cell_tags) == (27, 48, None)


@pytest.mark.parametrize("with_lines", [False, True])
@pytest.mark.parametrize(
    ("name", "options"), [("a.xdmf", {}), ("a.xdmf", {"data_format": "XML"}), ("a.vtu", {}), ("a.vtk", {})]
)
def test_files_of_meshio(comm, folder, name, options, with_lines):
    cells = [("triangle", TRIANGLES), ("line", [[3, 0]])][: 1 + with_lines]
    data = {"depth": [[0.5, 1.5], [2.5]][: len(cells)], "zone": [[4, 9], [2]][: len(cells)]}
    on_root(comm, lambda: meshio.Mesh(NODES, cells, cell_data=data).write(folder / name, **options))
    mesh = whole(Domain.read(folder / name))
    np.testing.assert_equal(
        (mesh["nodes"], mesh["cells"], mesh["cell_tags"]), (NODES[:, :2], TRIANGLES, [4, 9])
    )
    np.testing.assert_equal(
        (mesh["facets"], mesh["facet_tags"]), ([[0, 3]], [2]) if with_lines else (None, None)
    )


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.obj"])
def test_surface_files(comm, folder, name):
    corners = TETRAHEDRON[0][TETRAHEDRON[1]].reshape(-1, 3)
    loose = [("triangle", np.arange(12, dtype=np.int32).reshape(4, 3))]
    on_root(comm, lambda: meshio.Mesh(corners, loose).write(folder / name))
    surface = Domain.read(folder / name)
    assert (surface.dim, surface.cell_dim, surface.num_nodes) == (3, 2, 4)
    assert surface.measure == pytest.approx(1.5 + 3**0.5 / 2)
    assert Domain.from_surface(folder / name, h=0.4).measure == pytest.approx(1 / 6)


@pytest.mark.parametrize("name", ["a.msh", "a.xdmf", "a.vtu", "a.vtk", "a.stl", "a.ply", "a.txt"])
def test_missing_and_damaged_files(comm, folder, name):
    with pytest.raises(InputError, match=f"{name}' is not a file"):
        Domain.read(folder / name)
    on_root(comm, lambda: (folder / name).write_text("not a mesh\n" * 20))
    with pytest.raises(InputError, match=name):
        Domain.read(folder / name)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_truncated_msh(comm, folder, share):
    def write():
        write_msh(path, [])
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])

    path = folder / "a.msh"
    on_root(comm, write)
    with pytest.raises(InputError, match=r"a\.msh"):
        Domain.read(path)


def test_paths_may_begin_with_a_tilde(folder, comm, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    if comm.rank == 0:
        (folder / "one.obj").write_text("v 0 0 0\nv 2 0 0\nv 0 1 0\nf 1 2 3\n")
        (folder / "one.geojson").write_text('{"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 1]]]}')
    assert Domain.read("~/one.obj").measure == pytest.approx(1)
    assert Domain.from_polygon("~/one.geojson", h=0.5).measure == pytest.approx(1)

"""Tags, shapes of cell and flaws that the mesh files of other programs have."""

import dolfinx
import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from test_mesh_files import NODES, TRIANGLES, whole

from pdereg import Domain, FitWarning, InputError
from pdereg.base.parallel import on_root
from pdereg.geometry.meshing import shared_reading
from pdereg.geometry.simplices import facets_of, measures
from pdereg.io.export.mesh_xdmf import write_mesh_xdmf

MSH2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 2 "clay"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n4\n1 1 2 7 1 1 2\n2 1 2 0 1 2 3\n3 2 2 1 1 1 2 3\n4 2 2 2 1 1 3 4\n$EndElements\n"""
XDMF = """<Xdmf Version="3.0"><Domain><Grid>{}
<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Precision="8" Format="Binary" Endian="Big" Seek="8">
nodes.bin</DataItem></Geometry><Attribute Name="tags" Center="Cell">
<DataItem Dimensions="2" NumberType="Int" Format="Binary" Endian="Big">tags.bin</DataItem></Attribute>
</Grid></Domain></Xdmf>"""
ABAQUS = """*Heading\n*Part, name=P\n*Node\n10, 0, 0\n20, 2, 0\n** more\n*NODE, NSET=n\n30, 2, 1\n40, 0, 2
*Element, type=T2D3\n9, 40, 25, 10\n*Include, input=more.inp\n*Element, type=DC2D3, elset=Clay\n6, 10, 30,\n40
*Elset, elset=Sand, generate\n5, 5, 1\n*Elset, elset=Inlet\n9,\n*End Part
*Assembly\n*Instance, name=I, part=P\n*End Instance\n*Node\n10, 9, 9, 9\n*End Assembly\n"""


def read(comm, path, write):
    on_root(comm, lambda: write(path))
    return whole(Domain.read(path))


def cube(steps=2):
    arrays = Domain.box([0] * 3, [1] * 3, steps, comm=MPI.COMM_SELF).to_arrays()
    return arrays["nodes"], arrays["cells"]


def test_msh2_has_a_tag_for_each_element_and_runs_no_script(comm, folder):
    def write(path):
        path.write_text(MSH2)
        (folder / "a.msh.opt").write_text(f'Printf("ran") > "{folder / "ran.txt"}";\n')

    mesh = read(comm, folder / "a.msh", write)
    np.testing.assert_equal((mesh["cell_tags"], mesh["facets"], mesh["facet_tags"]), ([1, 2], [[0, 1]], [7]))
    assert mesh["tag_names"] == {"clay": (2, 2)}
    assert not (folder / "ran.txt").exists()


@pytest.mark.parametrize("lines", [[2, 3, 0], [3, 2, 3, 0]], ids=["line", "polyline"])
def test_vtp_keeps_tagged_lines(comm, folder, lines):
    data = pyvista.PolyData(NODES, faces=[3, 0, 1, 2, 3, 0, 2, 3], lines=lines)
    data.cell_data["tags"] = [7, 1, 2]
    mesh = read(comm, folder / "a.vtp", data.save)
    np.testing.assert_equal((mesh["cell_tags"], mesh["facet_tags"]), ([1, 2], [7] * (lines[0] - 1)))


@pytest.mark.parametrize(
    ("kind", "members"),
    [
        ('"Triangle"', "0 1 2 0 2 3"),
        ('"Triangle" BaseOffset="1"', "1 2 3 1 3 4"),
        ('"Mixed"', "4 0 1 2 4 0 2 3"),
    ],
)
def test_xdmf_in_another_byte_order(comm, folder, kind, members):
    def write(path):
        np.r_[9, NODES[:, :2].ravel()].astype(">f8").tofile(folder / "nodes.bin")
        np.array([1, 2], ">i4").tofile(folder / "tags.bin")
        item = f'<DataItem Dimensions="{len(members.split())}" NumberType="Int">{members}</DataItem>'
        path.write_text(XDMF.format(f"<Topology TopologyType={kind}>{item}</Topology>"))

    mesh = read(comm, folder / "a.xdmf", write)
    np.testing.assert_equal(
        (mesh["nodes"], mesh["cells"], mesh["cell_tags"]), (NODES[:, :2], TRIANGLES, [1, 2])
    )


@pytest.mark.parametrize(
    ("name", "is_tags"),
    [
        ("voltage", False),
        ("Stage", False),
        ("regional_mean", False),
        ("CellTags", True),
        ("MaterialIDs", True),
    ],
)
def test_tags_are_named_by_a_whole_word(comm, folder, name, is_tags):
    written = meshio.Mesh(NODES, [("triangle", TRIANGLES)], cell_data={name: [[3.0, 5.0]]})
    np.testing.assert_equal(
        read(comm, folder / "a.vtu", written.write)["cell_tags"], [3, 5] if is_tags else None
    )


def test_abaqus_sets_sections_and_includes(comm, folder):
    def write(path):
        path.write_text(ABAQUS)
        (folder / "more.inp").write_text("*Node\n25, 0, 1\n*Element, type=CPE3\n5, 10, 20, 30\n")

    mesh = read(comm, folder / "a.inp", write)
    np.testing.assert_equal((mesh["nodes"][mesh["cells"]], mesh["cell_tags"]), (NODES[TRIANGLES, :2], [1, 3]))
    np.testing.assert_equal((mesh["facets"], mesh["facet_tags"]), ([[0, 3]], [2]))
    assert mesh["tag_names"] == {"Sand": (2, 1), "Inlet": (1, 2), "Clay": (2, 3)}
    with pytest.raises(InputError, match="one that is moved"):
        read(
            comm, folder / "b.inp", lambda path: path.write_text(ABAQUS.replace("part=P", "part=P\n1, 0, 0"))
        )


def test_exodus_blocks_are_tags(comm, folder):
    nodes, cells = cube()

    def write(path):
        meshio.Mesh(nodes, [("tetra", cells[:6]), ("tetra", cells[6:])]).write(path)
        with netCDF4.Dataset(path, "a") as file:
            file["eb_prop1"][:] = [30, 10]
            names = file.createVariable("eb_names", "S1", ("num_el_blk", "len_string"))
            names[0, :4] = np.array(list("sand"), "S1")

    mesh = read(comm, folder / "a.exo", write)
    np.testing.assert_equal((mesh["cells"], mesh["cell_tags"]), (cells, [30] * 6 + [10] * 42))
    assert mesh["tag_names"] == {"sand": (3, 30)}


@pytest.mark.serial
@pytest.mark.parametrize(
    "suffix",
    ["inp", "mesh", "meshb", "med", "avs", "bdf", "vol", "f3grid", "tec", "mdpa", "post", "su2", "xml"],
)
def test_formats_of_meshio_whole_and_cut_short(comm, folder, suffix):
    nodes, cells = cube()
    path = folder / f"a.{suffix}"
    mesh = read(comm, path, meshio.Mesh(nodes, [("tetra", cells)]).write)
    assert measures(mesh["nodes"], mesh["cells"]) == pytest.approx([1 / 48] * 48)
    text = path.read_bytes()
    for length in (0, len(text) // 20, len(text) // 4):
        with pytest.raises(InputError, match=path.name):
            read(comm, path, lambda path, length=length: path.write_bytes(text[:length]))


def test_medit_references_are_tags(comm, folder):
    cells = [("triangle", TRIANGLES), ("line", [[3, 0]])]
    mesh = read(
        comm, folder / "a.mesh", meshio.Mesh(NODES, cells, cell_data={"medit:ref": [[4, 9], [2]]}).write
    )
    np.testing.assert_equal((mesh["cell_tags"], mesh["facet_tags"]), ([4, 9], [2]))


def outer_area(mesh):
    facets, uses = np.unique(np.sort(facets_of(mesh["cells"]).reshape(-1, 3)), axis=0, return_counts=True)
    return measures(mesh["nodes"], facets[uses == 1]).sum()


def test_polygons_and_strips_keep_their_tags(comm, folder):
    nodes = np.vstack([NODES, [[1, 3, 0], [3, 0, 0], [3, 1, 0]]])
    data = pyvista.PolyData(nodes, faces=[5, 0, 1, 2, 4, 3], strips=[4, 1, 5, 2, 6], lines=[2, 3, 0])
    data.cell_data["tags"] = [7, 1, 2]
    with pytest.warns(FitWarning, match="polygons with 5 corners"):
        mesh = read(comm, folder / "a.vtp", data.save)
    assert np.bincount(mesh["cell_tags"], measures(mesh["nodes"], mesh["cells"])) == pytest.approx(
        [0, 4.5, 1]
    )
    assert mesh["facet_tags"].tolist() == [7]


def test_tags_that_meshio_writes_and_vtk_skips(comm, folder):
    written = meshio.Mesh(NODES, [("triangle", TRIANGLES)], cell_data={"tags": [np.array([3, 5], np.int32)]})
    assert read(comm, folder / "a.vtk", written.write)["cell_tags"].tolist() == [3, 5]


def test_voxels_are_split(comm, folder):
    image = pyvista.ImageData(dimensions=(3, 3, 2))
    image.cell_data["material"] = [1, 2, 3, 4]
    with pytest.warns(FitWarning, match="hexahedra, which were split into tetrahedra"):
        mesh = read(comm, folder / "a.vti", image.save)
    assert np.bincount(mesh["cell_tags"], measures(mesh["nodes"], mesh["cells"]))[1:] == pytest.approx(
        [1] * 4
    )
    assert outer_area(mesh) == pytest.approx(16)


@pytest.mark.parametrize("seed", range(4))
def test_mixed_solids_fit_together_however_they_are_numbered(comm, folder, seed):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    nodes = np.vstack(
        [np.c_[square, [0] * 4], np.c_[square, [1] * 4], [[0.5, 0.5, 1.5], [2, 0, 0], [2, 1, 0]]]
    )
    numbers = np.random.default_rng(seed).permutation(len(nodes))
    shapes = {"hexahedron": range(8), "pyramid": range(4, 9), "wedge": [1, 5, 9, 2, 6, 10], "quad": range(4)}
    cells = [(kind, numbers[[list(corners)]]) for kind, corners in shapes.items()]
    written = meshio.Mesh(nodes[np.argsort(numbers)], cells, cell_data={"tags": [[0], [1], [2], [3]]})
    with pytest.warns(FitWarning, match="pyramids and wedges and hexahedra"):
        mesh = read(comm, folder / "a.vtu", written.write)
    assert np.bincount(mesh["cell_tags"], measures(mesh["nodes"], mesh["cells"])) == pytest.approx(
        [1, 1 / 6, 0.5]
    )
    assert outer_area(mesh) == pytest.approx(6 + 2 * 2**0.5)
    assert mesh["facet_tags"].tolist() == [3, 3]


@pytest.mark.parametrize("start", [0, 1])
def test_concave_quadrilateral_is_cut_inside(comm, folder, start):
    dart = meshio.Mesh([[0.0, 0, 0], [2, 1, 0], [0, 2, 0], [1, 1, 0]], [("quad", [np.roll(range(4), start)])])
    with pytest.warns(FitWarning, match="quadrilaterals"):
        mesh = read(comm, folder / "a.vtu", dart.write)
    assert measures(mesh["nodes"], mesh["cells"]) == pytest.approx([0.5, 0.5])


def test_unmerged_seam_is_reported(comm, folder):
    loose = NODES[TRIANGLES.ravel()], np.arange(6).reshape(2, 3)
    with pytest.warns(FitWarning, match=r"seam: along 1 facet, the first near \(1, 0.5\).*barrier"):
        read(comm, folder / "a.vtu", meshio.Mesh(loose[0], [("triangle", loose[1])]).write)
    with pytest.warns(FitWarning, match="unmerged seam"):
        Domain.from_arrays(loose[0] + 1e-9 * np.arange(6)[:, None] * [1, 1, 0], loose[1])
    # Cells that meet at one point have no seam.
    assert Domain.from_arrays(np.vstack([NODES[:3], -NODES[:3]]), loose[1]).num_nodes == 6


@pytest.fixture
def in_shares(comm, monkeypatch):
    """Checks that all ranks read what one reads, and says whether they read it together."""
    monkeypatch.setattr(shared_reading, "_FEWEST_CELLS", 1)

    def compare(path):
        comm.barrier()
        np.testing.assert_equal(whole(Domain.read(path)), Domain.read(path, comm=MPI.COMM_SELF).to_arrays())
        return shared_reading.read_in_shares(comm, path) is not None

    return compare


@pytest.mark.parametrize("dim", [2, 3])
def test_ranks_write_and_read_xdmf_together(comm, folder, in_shares, dim):
    mesh = (
        dolfinx.mesh.create_unit_square(comm, 4, 4)
        if dim == 2
        else dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    )
    mesh.topology.create_connectivity(dim - 1, dim)
    tags = [
        dolfinx.mesh.meshtags(mesh, of, dolfinx.mesh.locate_entities(mesh, of, lambda x: x[0] < 0.6), of + 4)
        for of in (dim, dim - 1)
    ]
    with dolfinx.io.XDMFFile(comm, folder / "theirs.xdmf", "w") as file:
        file.write_mesh(mesh)
        for one in tags:
            one.name = f"tags{one.dim}"
            file.write_meshtags(one, mesh.geometry)
    domain = Domain(mesh, *tags)
    write_mesh_xdmf(folder / "ours.xdmf", domain)
    assert in_shares(folder / "theirs.xdmf") == in_shares(folder / "ours.xdmf") == (comm.size > 1)
    expected, found = whole(domain), whole(Domain.read(folder / "ours.xdmf"))
    for arrays in (expected, found):
        arrays["cells"].sort()
    np.testing.assert_equal(found, expected)


def test_stray_facets_of_a_big_xdmf_file_are_refused(comm, folder, in_shares):
    def spoil():
        with h5py.File(folder / "a.h5", "a") as file:
            file["facets"][0] = [1, 3]

    write_mesh_xdmf(folder / "a.xdmf", Domain.from_arrays(NODES, TRIANGLES, facets=[[0, 1]], facet_tags=[7]))
    assert in_shares(folder / "a.xdmf") == (comm.size > 1)
    on_root(comm, spoil)
    with pytest.raises(InputError, match="not a side of any cell"):
        Domain.read(folder / "a.xdmf")


def test_flaws_of_a_big_xdmf_file_are_left_to_rank_0(comm, folder, in_shares):
    nodes, cells = cube()

    def written(name, nodes, cells):
        on_root(comm, lambda: meshio.Mesh(nodes, [("tetra", cells)]).write(folder / f"{name}.xdmf"))
        return folder / f"{name}.xdmf"

    assert not in_shares(written("unused", np.vstack([nodes, [5, 5, 5]]), cells))
    assert not in_shares(written("repeated", nodes, np.vstack([cells, cells[:1, ::-1]])))
    with pytest.warns(FitWarning, match="seam"):
        Domain.read(written("seam", np.vstack([nodes, nodes + np.eye(3)[0]]), np.vstack([cells, cells + 27])))
    with pytest.raises(InputError, match="no volume in rows 48"):
        Domain.read(written("flat", nodes, np.vstack([cells, [0, 1, 3, 4]])))
    on_root(comm, lambda: h5py.File(folder / "flat.h5", "w").close())
    with pytest.raises(InputError, match="cannot be read"):
        Domain.read(folder / "flat.xdmf")

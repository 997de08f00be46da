"""Domains from arrays and boxes, their tags, and refinement."""

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

from pdereg import InputError
from pdereg.domain import Domain
from pdereg.geometry.simplices import longest_edges, measures

SQUARE = np.array([[0.0, 0], [2, 0], [2, 1], [0, 1]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def whole(domain):
    return domain.comm.bcast(domain.to_arrays())


def tagged_box(dim, comm=MPI.COMM_WORLD):
    """A unit box whose cells with x < 1/2 have tag 7, and whose side x = 0 is named 'inlet'."""
    arrays = whole(Domain.box([0] * dim, [1] * dim, 2, comm=comm))
    nodes, cells = arrays["nodes"], arrays["cells"]
    on_side = nodes[cells, 0] == 0
    touching = on_side.sum(axis=1) == dim
    facets = cells[touching][on_side[touching]].reshape(-1, dim)
    return Domain.from_arrays(
        nodes,
        cells,
        cell_tags=np.where(nodes[cells, 0].mean(axis=1) < 0.5, 7, -1),
        facets=facets,
        facet_tags=np.full(len(facets), 3),
        tag_names={"inlet": (dim - 1, 3), "left": (dim, 7)},
        comm=comm,
    )


def test_two_cells_on_any_number_of_ranks(comm):
    domain = Domain.from_arrays(*((SQUARE, HALVES) if comm.rank == 0 else (None, None)))
    assert (domain.dim, domain.cell_dim, domain.num_nodes, domain.num_cells) == (2, 2, 4, 2)
    assert domain.measure == 2
    assert domain.bounds.tolist() == [[0, 0], [2, 1]]
    assert repr(domain) == "<Domain: 2D, 4 nodes, 2 triangles>"
    assert domain.refine().refine().num_nodes == 25
    assert domain.contains([[1, 0.5], [2, 1], [2.1, 1]]).tolist() == [True, True, False]


def test_original_cell_index_is_the_row():
    arrays = whole(Domain.box([0, 0, 0], [1, 2, 3], 3))
    cells = np.random.default_rng(0).permutation(arrays["cells"])
    domain = Domain.from_arrays(arrays["nodes"], cells)
    mesh = domain.mesh
    expected = arrays["nodes"][cells[mesh.topology.original_cell_index]]
    assert np.array_equal(mesh.geometry.x[mesh.geometry.dofmaps[0]], expected)
    assert np.array_equal(whole(domain)["cells"], cells)


@pytest.mark.parametrize(
    ("nodes", "cells"),
    [
        (np.vstack([[np.nan, 9], SQUARE, [7, 7]]), HALVES + 1),
        (np.column_stack([SQUARE, np.full(4, 5.0)]), HALVES),
        (SQUARE, HALVES + 1),
        (SQUARE.astype(int).tolist(), HALVES.astype(float)),
    ],
    ids=["unused nodes", "constant z", "from 1", "other types"],
)
def test_untidy_arrays_are_read(nodes, cells):
    arrays = whole(Domain.from_arrays(nodes, cells))
    assert np.array_equal(arrays["nodes"], SQUARE)
    assert np.array_equal(arrays["cells"], HALVES)


def test_numbering_from_one_is_named_when_it_is_in_range():
    arrays = whole(Domain.box([0, 0], [1, 1], 8))
    with pytest.raises(InputError, match="from 1"):
        Domain.from_arrays(np.vstack([arrays["nodes"], [0.5, 0.5]]), arrays["cells"] + 1)


@pytest.mark.parametrize(
    ("nodes", "cells", "tags", "message"),
    [
        (SQUARE, [[0, 1, 2], [0, 2, 9]], {}, "nodes 0 to 9.*rows 1 "),
        (SQUARE, [[0, 1, 2], [0, 2, 2]], {}, "no area in rows 1"),
        (SQUARE, [[0, 1, 2], [0, 2, 3], [2, 0, 1]], {}, "repeats earlier rows in rows 2"),
        (SQUARE, [[0, 1, 2, 3]], {}, "quadrilateral"),
        (SQUARE, [[0, 1, 2.5]], {}, "whole numbers"),
        (SQUARE.T, HALVES, {}, r"nodes must have shape.*\(2, 4\)"),
        ([[0, 0], [1, np.inf], [0, 1]], [[0, 1, 2]], {}, "infinite coordinates in rows 1"),
        (SQUARE, HALVES, {"cell_tags": [1]}, r"cell_tags must have shape \(2,\)"),
        (SQUARE, HALVES, {"facets": [[0, 1], [1, 3]], "facet_tags": [1, 1]}, "Rows 1 of facets"),
        (SQUARE, HALVES, {"facets": [[0, 1]]}, "go together"),
    ],
)
def test_bad_arrays(nodes, cells, tags, message):
    with pytest.raises(InputError, match=message):
        Domain.from_arrays(nodes, cells, **tags)


def test_surface_with_a_branch():
    nodes = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1]]
    domain = Domain.from_arrays(nodes, [[0, 1, 2], [0, 1, 3], [0, 1, 4]])
    assert (domain.dim, domain.cell_dim, domain.num_nodes) == (3, 2, 5)
    assert domain.refine().num_nodes == 12
    assert domain.refine().measure == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("upper", "cells", "num_nodes", "num_cells"), [([2, 3], 1, 4, 2), ([2, 3, 1], (4, 2, 3), 60, 144)]
)
def test_box(upper, cells, num_nodes, num_cells):
    lower = [0] * len(upper)
    domain = Domain.box(lower, upper, cells)
    assert (domain.num_nodes, domain.num_cells) == (num_nodes, num_cells)
    assert domain.measure == pytest.approx(6)
    assert domain.bounds.tolist() == [lower, upper]
    assert domain.mesh.topology.index_map(domain.cell_dim).num_ghosts == 0
    alone = Domain.box(lower, upper, cells, comm=MPI.COMM_SELF).to_arrays()
    np.testing.assert_equal(whole(domain), alone)


@pytest.mark.parametrize(
    ("upper", "cells", "message"),
    [
        ([1, 1, 1], 2000, r"about 4.8e\+10 cells"),
        ([1, 0, 1], 2, "below upper"),
        ([1, 1], 2, "2 or 3 coordinates"),
        ([1, 1, 1], (2, 2), "positive integer"),
    ],
)
def test_bad_box(upper, cells, message):
    with pytest.raises(InputError, match=message):
        Domain.box([0, 0, 0], upper, cells)


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_tags_and_shape_and_ignores_the_ranks(dim):
    domain = tagged_box(dim).refine().refine()
    arrays, alone = whole(domain), tagged_box(dim, MPI.COMM_SELF).refine().refine().to_arrays()
    nodes, cells = arrays["nodes"], arrays["cells"]
    assert domain.num_nodes == 9**dim
    assert np.array_equal(nodes[cells], alone["nodes"][alone["cells"]])
    assert np.allclose(measures(nodes, cells), 1 / len(cells))
    assert np.allclose(longest_edges(nodes, cells), np.sqrt(dim) / 8)
    assert np.array_equal(arrays["cell_tags"] == 7, nodes[cells, 0].mean(axis=1) < 0.5)
    assert len(arrays["facets"]) == (8 if dim == 2 else 128)
    assert not nodes[arrays["facets"], 0].any()
    np.testing.assert_equal(whole(Domain.from_arrays(**arrays)), arrays)


def test_tags_by_number_and_name(comm):
    domain = tagged_box(2)
    assert comm.allreduce(len(domain.tagged("left", 2))) == 4
    assert np.array_equal(domain.tagged("inlet", 1), domain.tagged(3, 1))
    assert not dolfinx.mesh.compute_midpoints(domain.mesh, 1, domain.tagged(3, 1))[:, 0].any()
    for tag in (4, "left"):
        with pytest.raises(InputError, match=r"The facet tags are: 3 \('inlet'\)"):
            domain.tagged(tag, 1)
    with pytest.raises(InputError, match="no cell tags"):
        Domain.box([0, 0], [1, 1], 2).tagged(1, 2)


def test_dolfinx_meshes_with_ghosts_and_submeshes(comm):
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
    facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 0.5))
    domain = Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, 5))
    assert domain.measure == pytest.approx(1)
    assert len(whole(domain.refine())["facets"]) == 8

    right = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.49)
    part = Domain(dolfinx.mesh.create_submesh(mesh, 2, right)[0])
    assert Domain.from_arrays(**whole(part)).measure == pytest.approx(0.5)
    assert part.refine().measure == pytest.approx(0.5)
    with pytest.raises(InputError, match="another mesh"):
        Domain(part.mesh, facet_tags=domain.facet_tags)


def test_unsupported_meshes(comm):
    with pytest.raises(InputError, match="quadrilateral"):
        Domain(dolfinx.mesh.create_unit_square(comm, 3, 3, dolfinx.mesh.CellType.quadrilateral))
    with pytest.raises(InputError, match="float32"):
        Domain(dolfinx.mesh.create_unit_square(comm, 3, 3, dtype=np.float32))
    with pytest.raises(InputError, match=r"Domain\.read"):
        Domain("mesh.msh")

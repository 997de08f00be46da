"""Meshes that are joined from the ranks' pieces are the meshes that DOLFINx would have built."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from test_domains import HALVES, SQUARE, tagged_box, whole

import pdereg
from pdereg import Domain
from pdereg.geometry import distribution
from pdereg.geometry.cell_kinds import kind_of
from pdereg.geometry.meshing import box


@pytest.fixture
def leave_to_dolfinx(monkeypatch):
    def by_dolfinx(comm, nodes, cells, owners):
        element = basix.ufl.element("Lagrange", kind_of(cells).name, 1, shape=(nodes.shape[1],))
        return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), nodes)

    def leave():
        monkeypatch.setattr(distribution, "build_mesh", by_dolfinx)
        monkeypatch.setattr(box, "build_mesh", by_dolfinx)

    return leave


def figures(domain):
    """The number of entities of each dimension, and the measure of the boundary."""
    topology = domain.mesh.topology
    for dim in range(1, domain.cell_dim):
        topology.create_entities(dim)
    boundary = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.ds(domain.mesh)))
    counts = [topology.index_map(dim).size_global for dim in range(domain.cell_dim + 1)]
    return [*counts, domain.comm.allreduce(boundary)]


@pytest.mark.parametrize("dim", [2, 3])
def test_same_cells_tags_and_topology(leave_to_dolfinx, dim):
    domain = tagged_box(dim)
    leave_to_dolfinx()
    expected = tagged_box(dim)
    np.testing.assert_equal(whole(domain), whole(expected))
    assert figures(domain) == pytest.approx(figures(expected))


@pytest.mark.parametrize("degree", [1, 2])
def test_same_fit(leave_to_dolfinx, degree):
    points = np.random.default_rng(0).random((200, 3))
    z = points[:, 0] + np.random.default_rng(1).normal(size=200)

    def fitted():
        return (
            pdereg.Model(Domain.box([0] * 3, [1] * 3, 3), degree=degree).fit(points, z, lam=0.1).field(points)
        )

    found = fitted()
    leave_to_dolfinx()
    assert found == pytest.approx(fitted(), abs=1e-9)


def test_ranks_without_cells():
    domain = Domain.from_arrays(SQUARE[:3], HALVES[:1], cell_tags=[4])
    assert figures(domain) == pytest.approx([3, 3, 1, 3 + 5**0.5])
    assert whole(domain.refine())["cell_tags"].tolist() == [4] * 4


@pytest.mark.parametrize("dim", [2, 3])
def test_refined_nodes_are_numbered_alike_on_any_ranks(dim):
    alone = tagged_box(dim, MPI.COMM_SELF).refine().refine()
    np.testing.assert_equal(whole(tagged_box(dim).refine().refine()), alone.to_arrays())

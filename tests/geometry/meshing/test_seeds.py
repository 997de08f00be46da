"""Fine meshes that come from a coarse one by refinement keep the promises of the others."""

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from test_meshing import CUBE, CUBE_FACES, RING, arrays, coast, edge_lengths, edges_of, sphere, worst_shape

import pdereg
from pdereg import Domain
from pdereg.geometry.meshing import seeds
from pdereg.geometry.meshing.clouds import mesh_around
from pdereg.geometry.meshing.polygons import mesh_polygon
from pdereg.geometry.meshing.surfaces import mesh_surface

LAKE = shapely.Polygon(RING) - shapely.box(0.25, 0.25, 0.75, 0.75)


@pytest.fixture
def small_seeds(monkeypatch):
    """Meshes of a few thousand nodes are refined, as those of a million are."""
    monkeypatch.setattr(seeds, "_MOST_UNREFINED", {2: 0, 3: 0})
    monkeypatch.setattr(seeds, "_FEWEST_NODES", 150)


@pytest.mark.serial
def test_only_fine_meshes_are_refined():
    assert mesh_polygon(LAKE, None).halvings == 0
    seed = mesh_polygon(LAKE, 0.006)
    assert seed.halvings == 2
    assert len(seed.mesh.nodes) * 16 == pytest.approx(1.155 * LAKE.area / 0.006**2, rel=0.1)


def test_polygon_is_tiled_exactly_and_alike_on_any_ranks(small_seeds):
    assert mesh_polygon(LAKE, 0.03).halvings == 2
    domain = Domain.from_polygon(LAKE, h=0.03)
    assert domain.measure == pytest.approx(LAKE.area, rel=1e-13)
    assert np.median(edge_lengths(domain)) == pytest.approx(0.03, rel=0.1)
    assert worst_shape(domain) > 0.3
    np.testing.assert_equal(arrays(domain), arrays(Domain.from_polygon(LAKE, h=0.03, comm=MPI.COMM_SELF)))


def test_solid_is_filled_exactly_and_alike_on_any_ranks(small_seeds):
    assert mesh_surface(CUBE, CUBE_FACES, 0.08).halvings == 1
    domain = Domain.from_surface(CUBE, CUBE_FACES, h=0.08)
    assert domain.measure == pytest.approx(1, rel=1e-13)
    assert edge_lengths(domain).mean() == pytest.approx(0.08, rel=0.12)
    assert worst_shape(domain) > 0.05
    alone = Domain.from_surface(CUBE, CUBE_FACES, h=0.08, comm=MPI.COMM_SELF)
    np.testing.assert_equal(arrays(domain), arrays(alone))


@pytest.mark.serial
def test_multigrid_is_as_quick_on_a_refined_mesh(small_seeds, monkeypatch):
    points = np.random.default_rng(0).random((3000, 3))

    def iterations():
        model = pdereg.Model(Domain.from_surface(CUBE, CUBE_FACES, h=0.07), solver="iterative")
        return model.fit(
            points, points[:, 0] + np.random.default_rng(1).normal(size=3000), lam=0.01
        ).iterations

    refined = iterations()
    monkeypatch.undo()
    assert refined <= 1.25 * iterations()


@pytest.mark.serial
@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 0, 1, 1) | shapely.box(1, 0.5, 3, 0.51),
        shapely.Polygon([[0, 0], [1, 0], [1, 0.9998], [0.9998, 1], [0, 1]]),
    ],
    ids=["narrow channel", "side just over h/100"],
)
def test_detail_is_not_lost_to_the_seed(small_seeds, shape):
    domain = Domain.from_polygon(shape, h=0.02)
    assert domain.measure == pytest.approx(shape.area, rel=1e-13)
    assert worst_shape(domain) > 0.25


@pytest.mark.serial
def test_detailed_boundaries_grow_no_more_than_h_allows(small_seeds, monkeypatch):
    def measures():
        return [
            Domain.from_polygon(coast(), h=0.03).measure,
            Domain.from_surface(*sphere(800), h=0.15).measure,
        ]

    with_seeds = measures()
    monkeypatch.undo()
    assert with_seeds == pytest.approx(measures(), rel=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize(("slope", "halvings"), [(0.02, 2), (0.3, 0)])
def test_grading_is_kept(small_seeds, slope, halvings):
    def h(points):
        return 0.006 + slope * np.linalg.norm(points - 0.3, axis=1)

    square = shapely.box(0, 0, 1, 1)
    assert mesh_polygon(square, h).halvings == halvings
    nodes, cells = arrays(Domain.from_polygon(square, h))
    start, end = nodes[edges_of(cells).reshape(-1, 2).T]
    ratios = np.linalg.norm(end - start, axis=1) / h((start + end) / 2)
    assert np.percentile(ratios, [5, 50, 95]) == pytest.approx([0.8, 1, 1.15], rel=0.2)


@pytest.mark.serial
def test_cells_of_a_seed_resolve_the_margin(small_seeds):
    corners = CUBE[:4, 1:]
    assert mesh_around(corners, 0.5, 0.03).halvings == 2
    assert mesh_around(corners, 0.01, 0.02).halvings == 0
    grown = 3 + np.pi / 4
    assert grown < Domain.around(corners, margin=0.5, h=0.03).measure < 1.01 * grown

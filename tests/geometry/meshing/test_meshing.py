"""Meshes of polygons, closed surfaces and point clouds, uniform and graded."""

import json
from itertools import combinations, product

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from mpi4py import MPI
from scipy.spatial import ConvexHull

from pdereg import FitWarning, InputError, datasets
from pdereg.domain import Domain
from pdereg.geometry.meshing.grading import size_by_density, size_by_speed
from pdereg.geometry.simplices import facets_of, longest_edges, measures

RING = np.array([[0.0, 0], [3, 0], [3, 1], [1, 1], [1, 2], [0, 2]])
UTM = np.array([441871.0, 6329700.0, 0.0])
CUBE = np.array(list(product((0.0, 1.0), repeat=3)))
CUBE_FACES = ConvexHull(CUBE).simplices  # In no consistent orientation.


def edges_of(cells):
    """The two nodes of every edge of every cell, (m, edges per cell, 2)."""
    return cells[:, list(combinations(range(cells.shape[1]), 2))]


def arrays(domain):
    whole = domain.comm.bcast(domain.to_arrays())
    return whole["nodes"], whole["cells"]


def edge_lengths(domain, near=None, within=np.inf):
    nodes, cells = arrays(domain)
    start, end = nodes[edges_of(cells).reshape(-1, 2).T]
    close = np.linalg.norm((start + end) / 2 - (near or 0), axis=1) < within
    return np.linalg.norm(end - start, axis=1)[close]


def worst_shape(domain):
    """1 if all cells are regular, 0 if one is flat."""
    nodes, cells = arrays(domain)
    regular = 3**0.5 / 4 if domain.dim == 2 else 2**0.5 / 12
    return (measures(nodes, cells) / longest_edges(nodes, cells) ** domain.dim).min() / regular


def coast():
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    radii = 1 + 0.2 * np.sin(5 * angles) + 0.003 * np.random.default_rng(0).normal(size=len(angles))
    twins = np.sort(np.r_[angles, angles[::10] + 1e-6])
    return np.interp(twins, angles, radii)[:, None] * np.column_stack([np.cos(twins), np.sin(twins)])


def sphere(count):
    angles, heights = np.arange(count) * np.pi * (3 - 5**0.5), (2 * np.arange(count) + 1) / count - 1
    radii = np.sqrt(1 - heights**2)
    nodes = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return nodes, ConvexHull(nodes).simplices


def cubes(*placed):
    """One surface from cubes given as (corner, side)."""
    nodes = np.vstack([np.add(corner, side * CUBE) for corner, side in placed])
    return nodes, np.vstack([CUBE_FACES + 8 * i for i in range(len(placed))])


def test_polygon_with_hole_and_island_keeps_its_area():
    shape = shapely.Polygon(RING) - shapely.Point(0.5, 0.5).buffer(0.3) | shapely.box(2, 1.5, 3, 2)
    domain = Domain.from_polygon(shape, h=0.1)
    assert domain.measure == pytest.approx(shape.area, rel=1e-13)
    assert domain.contains([[0.5, 0.5], [2.5, 1.7], [2.5, 1.2]]).tolist() == [False, True, False]
    assert np.median(edge_lengths(domain)) == pytest.approx(0.1, rel=0.1)
    assert worst_shape(domain) > 0.3
    alone = Domain.from_polygon(shape, h=0.1, comm=MPI.COMM_SELF)
    np.testing.assert_equal(arrays(domain), arrays(alone))


@pytest.mark.serial
def test_every_way_to_give_a_polygon_gives_one_mesh(tmp_path):
    class Foreign:
        __geo_interface__ = shapely.Polygon(RING).__geo_interface__

    feature = {"type": "Feature", "geometry": Foreign.__geo_interface__}
    path = tmp_path / "shape.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    expected = arrays(Domain.from_polygon(RING, h=0.4))
    tables = pd.DataFrame(RING, columns=["lon", "lat"]), pd.DataFrame({"geometry": [shapely.Polygon(RING)]})
    rings = RING[::-1], RING[[2, 3, 3, 4, 5, 0, 1, 2]].tolist()
    for shape in (*rings, *tables, Foreign(), feature, path, str(path)):
        np.testing.assert_equal(arrays(Domain.from_polygon(shape, h=0.4)), expected)


@pytest.mark.serial
@pytest.mark.parametrize(
    "shape",
    [
        shapely.Polygon(RING, [[(0, 0.5), (0.5, 0.3), (0.5, 0.7)]]),
        shapely.box(0, 0, 1, 1) | shapely.box(1, 1, 2, 2),
        shapely.box(0, 0, 1, 1) | shapely.box(2, 0, 2.0001, 0.0001),
        shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2) | shapely.box(1.2, 1.2, 1.8, 1.8),
        shapely.segmentize(shapely.box(0, 0, 1, 1), 0.001),
    ],
    ids=["hole touches shore", "parts touch", "tiny island", "island in a lake", "many collinear vertices"],
)
def test_awkward_polygons_keep_their_area(shape):
    domain = Domain.from_polygon(shape, h=0.2)
    assert domain.measure == pytest.approx(shape.area, rel=1e-13)
    assert domain.num_nodes < 500


@pytest.mark.serial
def test_features_are_united_and_the_default_size_follows_the_domain():
    domain = Domain.from_polygon(datasets.path("nc_sids"))
    counties = gpd.GeoSeries(datasets.nc_sids().geometry, crs=4326).to_crs(domain.crs)
    assert domain.measure == pytest.approx(counties.area.sum(), rel=1e-4)
    assert 1300 < domain.num_nodes < 2100
    assert 1300 < Domain.from_polygon(1e4 * RING).num_nodes < 1700


@pytest.mark.serial
def test_rough_coast_is_covered_by_good_cells_of_size_h():
    shape = shapely.Polygon(coast())
    domain = Domain.from_polygon(shape, h=0.1)
    nodes, cells = arrays(domain)
    assert shapely.union_all(shapely.polygons(nodes[cells])).covers(shape)
    assert domain.measure < 1.05 * shape.area
    assert 0.025 < edge_lengths(domain).min() < edge_lengths(domain).max() < 0.16
    assert worst_shape(domain) > 0.3


@pytest.mark.serial
def test_long_sides_stay_in_place_beside_a_rough_coast():
    domain = Domain.from_polygon(shapely.box(-2, -2, 2, 2) - shapely.Polygon(coast()), h=0.2)
    assert domain.bounds.tolist() == [[-2, -2], [2, 2]]
    assert domain.contains(coast()).all()
    assert domain.num_nodes < 500


@pytest.mark.serial
@pytest.mark.parametrize(
    ("make", "points", "h"),
    [
        (Domain.from_polygon, RING, 0.25),
        (Domain.from_polygon, coast(), 0.2),
        (lambda nodes, h: Domain.from_surface(nodes, sphere(500)[1], h), sphere(500)[0], 0.4),
        (Domain.around, np.random.default_rng(1).normal(size=(50, 2)), 0.5),
        (Domain.around, np.random.default_rng(1).normal(size=(50, 3)), 1.0),
    ],
)
def test_units_and_offsets_do_not_change_the_mesh(make, points, h):
    nodes, cells = arrays(make(points, h=h))
    for scale, offset in ((1e-6, 0), (1e6, 0), (1, UTM[: points.shape[1]])):
        moved, same_cells = arrays(make(points * scale + offset, h=h * scale))
        assert np.array_equal(same_cells, cells)
        assert np.allclose((moved - offset) / scale, nodes, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "h", "message"),
    [
        ([[0, 0], [2, 2], [2, 0], [0, 2]], None, r"self-intersection at \(1, 1\)"),
        ([[0, 0], [1, np.nan], [0, 1]], None, "infinite coordinates in rows 1"),
        (shapely.LineString(RING), None, "LineString"),
        (shapely.Polygon(), None, "empty"),
        ("missing.geojson", None, "missing.geojson.*cannot be opened"),
        ({"type": "Polygon"}, None, "not GeoJSON"),
        (RING, -1, "h must be a positive"),
        (RING, 1e-5, r"h=1e-05 would need about 9.2e\+10 cells"),
        (RING, lambda points: np.full(len(points), 1e-5), "The function h would need about"),
        (RING, lambda points: 1 - points[:, 0], "positive, finite length"),
        (RING, lambda points: points, "one length for each"),
    ],
)
def test_bad_polygons_and_sizes(shape, h, message):
    with pytest.raises(InputError, match=message):
        Domain.from_polygon(shape, h)


def test_ctrl_c_on_rank_0_reaches_all_ranks():
    def h(points):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Domain.from_polygon(RING, h)


def test_solid_with_a_cavity_and_a_second_part():
    domain = Domain.from_surface(*cubes((0, 3), (1, 1), ([4, 0, 0], 1)), h=0.5)
    assert domain.measure == pytest.approx(27, rel=1e-13)
    assert domain.contains([[1.5, 1.5, 1.5], [4.5, 0.5, 0.5], [3.5, 0, 0]]).tolist() == [False, True, False]
    assert worst_shape(domain) > 0.05


@pytest.mark.serial
@pytest.mark.parametrize(("count", "h"), [(30, 0.15), (3000, 0.3)], ids=["finer", "coarser"])
def test_h_rules_whatever_the_size_of_the_triangles(count, h):
    nodes, triangles = sphere(count)
    domain = Domain.from_surface(nodes, triangles, h)
    assert edge_lengths(domain).mean() == pytest.approx(h, rel=0.12)
    assert domain.contains(np.vstack([nodes, nodes[triangles].mean(axis=1)])).all()
    assert domain.measure == pytest.approx(ConvexHull(nodes).volume, rel=1e-13 if count == 30 else 0.06)


@pytest.mark.serial
def test_finely_triangulated_cube_is_coarsened_exactly():
    nodes, cells = arrays(Domain.box([0, 0, 0], [1, 1, 1], 12))
    faces = facets_of(cells).reshape(-1, 3)
    outer = ((nodes[faces] == 0).all(axis=1) | (nodes[faces] == 1).all(axis=1)).any(axis=1)
    domain = Domain.from_surface(nodes, faces[outer], h=0.4)
    assert domain.measure == pytest.approx(1, rel=1e-13)
    assert domain.num_nodes < 150


@pytest.mark.serial
def test_coarse_brain_holds_its_voxels():
    voxels, nodes, triangles = datasets.brain_fmri()
    domain = Domain.from_surface(nodes, triangles, h=15)
    assert domain.num_nodes < len(nodes) / 2
    assert domain.contains(voxels.loc[voxels.inside, ["x", "y", "z"]]).all()


@pytest.mark.serial
def test_coarsening_stops_short_of_a_close_neighbour():
    nodes, triangles = sphere(400)
    both = np.vstack([nodes, nodes + np.array([2.01, 0, 0])])
    domain = Domain.from_surface(both, np.vstack([triangles, triangles + 400]), h=0.7)
    assert domain.contains(both).all()
    assert domain.num_nodes < 250


def test_missing_and_doubled_triangles_are_repaired():
    with pytest.warns(FitWarning, match=r"left out 1 doubled triangle \(rows 11\).*holes with 1 triangle"):
        domain = Domain.from_surface(CUBE, np.vstack([CUBE_FACES[1:], CUBE_FACES[5, ::-1]]), h=0.5)
    assert domain.measure == pytest.approx(1, rel=1e-13)


@pytest.mark.serial
@pytest.mark.parametrize("shared", [1, 2], ids=["holes touch", "one larger hole"])
def test_holes_side_by_side_are_closed(shared):
    nodes, triangles = sphere(100)
    neighbour = np.flatnonzero(np.isin(triangles, triangles[0]).sum(axis=1) == shared)[0]
    with pytest.warns(FitWarning, match="closed holes with 2 triangles"):
        domain = Domain.from_surface(nodes, np.delete(triangles, [0, neighbour], axis=0), h=0.4)
    assert domain.measure == pytest.approx(ConvexHull(nodes).volume, rel=1e-3)


@pytest.mark.parametrize(
    ("nodes", "triangles", "h", "message"),
    [
        (CUBE, CUBE_FACES[2:], 1, r"is open: \d edges.*from \(\d, \d, \d\) to"),
        (CUBE[[1, 2, 4, 0, 7]], [*combinations(range(4), 3), [0, 1, 4], [0, 2, 4], [1, 2, 4]], 1, "branches"),
        (*cubes((0, 2), ([1, 0, 0], 2)), 1, r"crosses or touches itself at \([12], "),
        (*cubes((0, 2), (1.1, 2)), 1, "crosses or touches itself"),
        (CUBE, None, 1, "triangles is missing"),
        (CUBE, CUBE_FACES, 1e-3, r"about 8.5e\+09 cells"),
    ],
)
def test_bad_surfaces(nodes, triangles, h, message):
    with pytest.raises(InputError, match=message):
        Domain.from_surface(nodes, triangles, h)


@pytest.mark.parametrize(("points", "grown"), [(CUBE[:4, 1:], 3 + np.pi / 4), (CUBE, 4 + 11 * np.pi / 12)])
def test_margin_is_a_length(points, grown):
    # Flat cells cover the rounded edges from outside.
    assert grown < Domain.around(points, margin=0.5, h=0.2).measure < 1.04 * grown
    assert Domain.around(points, margin=0, h=0.3).measure == pytest.approx(1, rel=1e-13)


@pytest.mark.serial
def test_default_mesh_grows_with_the_data():
    points = np.random.default_rng(0).random((4000, 2))
    assert Domain.around(points[:50]).num_nodes == pytest.approx(1500, rel=0.1)
    assert Domain.around(points).num_nodes == pytest.approx(4000, rel=0.1)


@pytest.mark.serial
@pytest.mark.parametrize("span", [[[1, 2]], [[1, 2, 3]], [[1, 0, 1], [0, 1, 1]]])
def test_points_on_a_line_or_in_a_plane(span):
    points = np.random.default_rng(0).random((20, len(span))) @ span
    assert Domain.around(points, h=0.2).contains(points).all()
    with pytest.raises(InputError, match="Give a positive margin"):
        Domain.around(points, margin=0)


@pytest.mark.serial
def test_margin_as_thin_as_rounding():
    points = np.random.default_rng(0).random((100, 3))
    assert Domain.around(points, margin=1e-12, h=0.3).contains(points).all()


def test_one_site_needs_a_margin():
    assert Domain.around([[5, 5]], margin=1, h=0.2).measure == pytest.approx(np.pi, rel=0.02)
    with pytest.raises(InputError, match=r"All points are at \(5, 5\)"):
        Domain.around([[5, 5], [5, 5]])


@pytest.mark.serial
@pytest.mark.parametrize("dim", [2, 3])
def test_size_follows_a_function(dim):
    def h(points):
        return 0.02 + 0.3 * np.linalg.norm(points - 0.3, axis=1)

    domain = Domain.around(CUBE[: 2**dim, -dim:], margin=0, h=h)
    nodes, cells = arrays(domain)
    start, end = nodes[edges_of(cells).reshape(-1, 2).T]
    ratios = np.linalg.norm(end - start, axis=1) / h((start + end) / 2)
    assert np.percentile(ratios, [5, 50, 95]) == pytest.approx([0.75, 1, 1.3], rel=0.2)


@pytest.mark.serial
def test_size_by_density():
    random = np.random.default_rng(0)
    points = np.vstack([random.random((400, 2)), 0.2 * random.random((400, 2))])
    h = size_by_density(points)
    assert h(points[400:]).mean() == pytest.approx((1.155 / (2 * 10_400)) ** 0.5, rel=0.15)
    domain = Domain.from_polygon(CUBE[[0, 1, 3, 2], 1:], h)
    assert domain.num_nodes == pytest.approx(1600, rel=0.25)
    assert edge_lengths(domain, [0.7, 0.7], 0.2).mean() > 4 * edge_lengths(domain, [0.1, 0.1], 0.08).mean()
    with pytest.raises(InputError, match="smallest=2 is above largest=1"):
        size_by_density(points, smallest=2, largest=1)


@pytest.mark.serial
def test_size_by_speed():
    def shear(points):
        return np.where(points[:, 1:] < 0, np.nan, points[:, ::-1] * [5, 0])

    h = size_by_speed(shear, RING, smallest=0.1, largest=0.3)
    assert h([[0, -1], [0, 0], [0, 1], [0, 2], [0, 9]]) == pytest.approx([0.3, 0.3, 0.15, 0.1, 0.1])
    assert edge_lengths(Domain.from_polygon(RING, h), [0.5, 1.7], 0.3).mean() == pytest.approx(0.11, rel=0.15)
    with pytest.raises(InputError, match="zero at all the points"):
        size_by_speed(np.zeros_like, RING)


@pytest.mark.serial
def test_gmsh_is_silent_and_a_session_of_the_user_survives(capfd):
    import gmsh

    def make():
        return arrays(Domain.from_polygon(RING, lambda points: 0.2 + 0.1 * points[:, 0]))

    expected = make()
    assert not gmsh.isInitialized()
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.add("another")
        gmsh.model.setCurrent("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        np.testing.assert_equal(make(), expected)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities(2)) == ("mine", [(2, 1)])
        assert gmsh.model.list() == ["", "mine", "another"]
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
        assert not len(gmsh.view.getTags())
    finally:
        gmsh.finalize()
    assert capfd.readouterr() == ("", "")

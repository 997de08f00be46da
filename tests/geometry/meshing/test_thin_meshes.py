"""Meshes of thin clouds, and lengths for each axis."""

from itertools import product

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from pdereg import Domain, InputError
from pdereg.cli.arguments import UsageError, parse
from pdereg.geometry.simplices import facets_of

UTM = np.array([441871.0, 6329700.0, 300.0])
CUBE = np.array(list(product((0.0, 1.0), repeat=3)))
TURNS = {
    2: Rotation.from_euler("z", 25, degrees=True).as_matrix()[:2, :2],
    3: Rotation.from_euler("xz", [12, 25], degrees=True).as_matrix(),
}
THIN = {"strip": [8000, 10], "slab": [4000, 3000, 10], "pencil": [6000, 30, 20], "ribbon": [9000, 300, 5]}


def cloud(extents, count=400):
    return np.random.default_rng(0).random((count, len(extents))) * extents


def arrays(domain):
    whole = domain.comm.bcast(domain.to_arrays())
    return whole["nodes"], whole["cells"]


def cell_extents(nodes, cells):
    return np.median(np.ptp(nodes[cells], axis=1), axis=0)


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("extents", THIN.values(), ids=THIN)
def test_default_mesh_follows_and_resolves_a_thin_cloud(extents, tilted):
    dim = len(extents)
    turn = TURNS[dim] if tilted else np.eye(dim)
    points = cloud(extents) @ turn.T + UTM[:dim]
    domain = Domain.around(points)
    nodes, cells = arrays(domain)
    assert domain.contains(points).all()
    assert domain.num_nodes == pytest.approx(1500 if dim == 2 else 10_000, rel=0.1)
    assert domain.measure < 3 * np.prod(extents)
    assert (cell_extents(nodes @ turn, cells) < np.divide(extents, 5)).all()


@pytest.mark.serial
@pytest.mark.parametrize("extents", THIN.values(), ids=THIN)
def test_layers_conform_and_stand_in_columns(extents):
    domain = Domain.around(cloud(extents), h=np.divide(extents, 4))
    nodes, cells = arrays(domain)
    dim = domain.dim
    facets, uses = np.unique(np.sort(facets_of(cells).reshape(-1, dim)), axis=0, return_counts=True)
    unit = nodes / extents
    hull = ConvexHull(unit)
    sides = unit[facets[uses == 1, 1:]] - unit[facets[uses == 1, :1]]
    assert np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))).sum() / (dim - 1) == pytest.approx(
        hull.area, rel=0.01
    )
    # A field that is the same all the way across has no gradient across, however it curves along.
    values = np.sin(5 * unit[:, :1])
    edges = unit[cells[:, 1:]] - unit[cells[:, :1]]
    gradients = np.linalg.solve(edges, values[cells[:, 1:]] - values[cells[:, :1]])
    assert np.abs(gradients[:, -1]).max() < 1e-10


@pytest.mark.parametrize("turn", [np.eye(3), TURNS[3]], ids=["level", "dipping"])
def test_lengths_for_each_axis_turn_with_the_cloud(turn):
    points = np.vstack([CUBE, cloud([1, 1, 1], 20_000)]) * [5000, 5000, 20] @ turn.T
    domain = Domain.around(points, margin=(200, 200, 1), h=(400, 400, 2))
    nodes, cells = arrays(domain)
    assert np.ptp(nodes @ turn, axis=0) == pytest.approx([5400, 5400, 22], rel=0.04)
    assert cell_extents(nodes @ turn, cells) == pytest.approx([400, 400, 2], rel=0.15)


@pytest.mark.serial
def test_lengths_for_each_axis_around_a_roundish_cloud():
    domain = Domain.around(CUBE[:4, 1:], margin=(0.5, 0.1), h=(0.1, 0.02))
    assert domain.measure == pytest.approx(1 + 2 * 0.5 + 2 * 0.1 + np.pi * 0.05, rel=0.01)
    assert cell_extents(*arrays(domain)) == pytest.approx([0.1, 0.02], rel=0.15)


@pytest.mark.serial
def test_lengths_for_each_axis_in_a_polygon_and_a_surface():
    wedge = shapely.Polygon([(0, 0), (9000, 0), (9000, -30), (0, -10)])
    section = Domain.from_polygon(wedge, h=(200, 2))
    assert section.measure == pytest.approx(wedge.area, rel=1e-12)
    assert cell_extents(*arrays(section)) == pytest.approx([200, 2], rel=0.15)
    seam = Domain.from_surface(CUBE * [900, 600, 3] + UTM, ConvexHull(CUBE).simplices, h=(150, 150, 0.5))
    assert seam.measure == pytest.approx(900 * 600 * 3, rel=1e-9)
    assert cell_extents(*arrays(seam)) == pytest.approx([150, 150, 0.5], rel=0.25)


@pytest.mark.serial
def test_equal_lengths_and_a_mild_aspect_keep_the_round_hull():
    points = cloud([6, 1])
    nodes, cells = arrays(Domain.around(points, margin=0.3, h=0.2))
    np.testing.assert_equal(arrays(Domain.around(points, margin=(0.3, 0.3), h=(0.2, 0.2))), (nodes, cells))
    assert cell_extents(nodes, cells) == pytest.approx([0.2, 0.2], rel=0.15)


@pytest.mark.serial
@pytest.mark.parametrize(
    "options", [{"h": 500}, {"margin": 400}, {"h": lambda points: 300 + points[:, 0] / 10}]
)
@pytest.mark.parametrize("extents", [THIN["strip"], THIN["slab"]], ids=["strip", "slab"])
def test_one_length_or_a_function_leaves_the_data_their_layers(extents, options):
    heights = np.unique(arrays(Domain.around(cloud(extents), **options))[0][:, -1])
    assert np.sum((heights > 0) & (heights < 10)) >= 11
    assert len(heights) < 50


@pytest.mark.serial
def test_no_margin_gives_the_footprint_between_the_extreme_layers():
    points = cloud(THIN["slab"], 30)
    domain = Domain.around(points, margin=0, h=500)
    assert domain.measure == pytest.approx(ConvexHull(points[:, :2]).volume * np.ptp(points[:, 2]), rel=1e-9)
    assert domain.contains(points).all()


@pytest.mark.serial
def test_flat_cells_stand_in_layers_around_a_roundish_cloud_too():
    nodes, _ = arrays(Domain.around(CUBE, margin=(0.2, 0.2, 0), h=(0.4, 0.4, 0.02)))
    assert np.unique(nodes[:, 2]) == pytest.approx(np.linspace(0, 1, 51))


@pytest.mark.serial
def test_a_stray_point_leaves_the_others_their_cells():
    points = np.vstack([[0, 0], cloud([1000, 1000]) + UTM[:2]])
    domain = Domain.around(points)
    assert domain.num_nodes < 3000
    assert len(np.unique(domain.locator.locate(points).cells)) > 150


def test_a_straight_row_of_drill_holes():
    points = cloud([5000, 0, 40]) @ Rotation.from_euler("z", 30, degrees=True).as_matrix() + UTM
    domain = Domain.around(points)
    assert domain.contains(points).all()
    assert cell_extents(*arrays(domain))[2] < 5
    assert domain.measure < 5000 * 40 * 10
    with pytest.raises(InputError, match="Give a positive margin"):
        Domain.around(points, margin=(10, 0, 1))


def test_units_offsets_and_ranks_do_not_change_the_layers():
    points = cloud(THIN["slab"]) @ TURNS[3].T
    h = np.array([600, 600, 3])
    nodes, cells = arrays(Domain.around(points, h=h, comm=MPI.COMM_SELF))
    for scale, offset in ((1e-6, 0), (1, UTM)):
        moved, same_cells = arrays(Domain.around(points * scale + offset, h=h * scale))
        assert np.array_equal(same_cells, cells)
        assert np.allclose((moved - offset) / scale, nodes, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": (300, 2)}, "one for each of the 3 axes"),
        ({"h": (300, 300, 0)}, "h must be a positive"),
        ({"h": (300, np.nan, 2)}, "h must be a positive"),
        ({"h": "fine"}, "h must hold real numbers"),
        ({"h": (1, 1, 0.01)}, "would need about"),
        ({"h": 2}, "would need about"),
        ({"h": lambda points: points[:, 2] - 5}, "positive, finite length"),
        ({"margin": (1, 1)}, "one for each of the 3 axes"),
        ({"margin": (1, 1, -1)}, "margin must be a length of 0 or more"),
        ({"margin": (1, np.inf, 1)}, "margin must be a length of 0 or more"),
    ],
)
def test_bad_lengths(options, message):
    with pytest.raises(InputError, match=message):
        Domain.around(cloud(THIN["slab"]), **options)


def test_too_many_cells_names_the_lengths_for_each_axis():
    with pytest.raises(InputError, match=r"h=\(0.001,1e-07\) would need about"):
        Domain.from_polygon(shapely.box(0, 0, 1, 1), h=(1e-3, 1e-7))


def test_the_command_takes_lengths_for_each_axis():
    command = ["mesh", "wells.csv", "--around", "-o", "wells.vtu"]
    options = parse([*command, "--h", "300,300,2", "--margin", "200"])
    assert (options.h, options.margin) == ([300, 300, 2], 200)
    with pytest.raises(UsageError, match="one for each axis"):
        parse([*command, "--h", "300x2"])

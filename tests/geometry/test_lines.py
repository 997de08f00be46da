"""From raw lines to a network."""

import numpy as np
import pandas as pd
import pytest
import shapely

from pdereg import Domain, InputError, datasets
from pdereg.geometry.seams import linked_groups

CROSS = [[(0, 0), (10, 0)], [(4, -5), (4, 5)]]


def arrays_of(domain):
    arrays = domain.comm.bcast(domain.to_arrays())
    return arrays["nodes"], arrays["cells"]


def parts(domain):
    nodes, cells = arrays_of(domain)
    return linked_groups(cells, len(nodes)).max() + 1


def junctions(domain):
    """The place of each node that does not have two segments, and how many it has."""
    nodes, cells = arrays_of(domain)
    counts = np.bincount(cells.ravel())
    return {tuple(node.round(1)): count for node, count in zip(nodes, counts, strict=True) if count != 2}


@pytest.mark.tiny
def test_lines_are_split_where_they_cross_and_keep_their_direction():
    domain = Domain.from_lines(CROSS, h=1)
    nodes, cells = arrays_of(domain)
    assert (domain.dim, domain.cell_dim, domain.num_cells) == (2, 1, 20)
    assert domain.measure == pytest.approx(20)
    assert junctions(domain) == {(0, 0): 1, (10, 0): 1, (4, -5): 1, (4, 5): 1, (4, 0): 4}
    assert (nodes[cells[:, 1]] - nodes[cells[:, 0]]).sum(axis=1) == pytest.approx(1)
    assert "network in 2D, 21 nodes, 20 segments" in repr(domain)


@pytest.mark.parametrize("end", [0.02, 0.0, -0.02])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-4, 0), (100, 5e6)])
def test_a_line_that_stops_just_short_or_just_beyond_makes_a_junction(end, scale, shift):
    lines = np.array([[(0, 0), (10, 0)], [(4, 5), (4, end)]]) * scale + shift
    nodes, cells = arrays_of(Domain.from_lines(list(lines)))
    counts = np.bincount(cells.ravel())
    assert sorted(counts[counts != 2]) == [1, 1, 1, 3]
    assert (nodes[counts == 3][0] - shift) / scale == pytest.approx([4, 0], abs=0.02)


def test_the_gap_decides_what_joins():
    lines = [[(0, 0), (10, 0)], [(4, 5), (4, 0.5)]]
    assert [parts(Domain.from_lines(lines, gap=gap)) for gap in (None, 0, 0.4, 0.6)] == [2, 2, 2, 1]


def test_bridges_stay_apart():
    table = pd.DataFrame({"geometry": shapely.linestrings(CROSS), "bridge": ["no", "yes"]})
    for bridges in (True, [False, True], "bridge"):
        assert parts(Domain.from_lines(table, bridges=bridges)) == 2
    with_vertex = [[(0, 0), (4, 0), (10, 0)], [(4, -5), (4, 0), (4, 5)]]
    assert parts(Domain.from_lines(with_vertex, bridges=True)) == 1
    assert parts(Domain.from_lines(with_vertex, bridges=[True, False])) == 2
    ramp = [*CROSS, [(4, 5), (10, 0)]]
    assert junctions(Domain.from_lines(ramp, bridges=[False, True, False])) == {(0, 0): 1, (4, -5): 1}


def test_bridges_by_a_property_of_a_geojson():
    features = [
        {
            "type": "Feature",
            "properties": {"bridge": flag},
            "geometry": {"type": "LineString", "coordinates": line},
        }
        for line, flag in zip(CROSS, (None, "viaduct"), strict=True)
    ]
    assert (
        parts(Domain.from_lines({"type": "FeatureCollection", "features": features}, bridges="bridge")) == 2
    )


def test_rings_overlaps_and_copies_count_once():
    ring = [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0)]
    domain = Domain.from_lines([ring, ring[::-1], [(1, 0), (3, 0)], [(2, 0), (6, 0)]], h=0.5)
    assert domain.measure == pytest.approx(18)
    assert junctions(domain) == {(4, 0): 3, (6, 0): 1}


def test_a_dense_curve_keeps_its_length_without_tiny_segments():
    angles = np.sort(np.random.default_rng(0).random(50_000)) * np.pi
    nodes, cells = arrays_of(domain := Domain.from_lines([np.column_stack([np.cos(angles), np.sin(angles)])]))
    assert domain.measure == pytest.approx(np.pi, rel=1e-3)
    assert np.linalg.norm(np.diff(nodes[cells], axis=1), axis=2).min() > 1e-4


def test_the_raw_streets_of_soho_become_one_piece():
    streets = datasets.path("soho_cholera/streets.geojson")
    domain = Domain.from_lines(streets, snap=30)
    assert parts(domain) == 1
    addresses = datasets.soho_cholera()[["x", "y"]]
    assert domain.contains(addresses).all()
    assert not Domain.from_lines(streets, snap=20).contains(addresses).all()


def test_points_snap_within_the_stated_distance_after_refining_too():
    domain = Domain.from_lines(CROSS, h=5, snap=0.5)
    for one in (domain, domain.refine(), Domain.from_arrays(**domain.comm.bcast(domain.to_arrays()))):
        assert one.contains([[8, 0.49], [8, 0.51], [10.4, 0], [10.6, 0]]).tolist() == [
            True,
            False,
            True,
            False,
        ]


def test_lines_in_degrees_are_projected():
    domain = Domain.from_lines([[(10, 60), (10.1, 60)], [(10.05, 59.9), (10.05, 60.1)]], crs="local")
    assert domain.measure == pytest.approx(5580 + 22282, rel=1e-3)
    assert domain.contains([[10.05, 60.05]]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lines": shapely.box(0, 0, 1, 1)}, "holds 1 polygon"),
        ({"lines": []}, "no line of any length"),
        ({"h": 0}, "h must be a positive"),
        ({"h": 1e-12}, "would need about"),
        ({"gap": -1}, "gap must be a positive"),
        ({"gap": 100}, "closes up every line"),
        ({"snap": np.nan}, "snap must be a positive"),
        ({"bridges": [True]}, "each of the 2 lines"),
        ({"bridges": "level"}, "no column 'level'"),
    ],
)
def test_bad_lines_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Domain.from_lines(**{"lines": CROSS} | arguments)

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import LineString

from pdereg import InputError
from pdereg.physics.known.texture import Texture

serial = pytest.mark.serial

ALONG_X = np.diag([10**0.5, 10**-0.5])


def one_cell(*roads, **options):
    return Texture.from_roads(list(roads), 1.0, bounds=(0, 0, 1, 1), **options).tensors[0, 0]


def network():
    """Crooked roads, and straight ones along the grid's lines and through its corners."""
    crooked = np.random.default_rng(3).uniform(0, 8, (12, 3, 2))
    straight = [[(0, 0), (8, 8)], [(0, 4), (8, 4)], [(2, 0), (2, 4)]]
    return [LineString(road) for road in (*crooked, *straight)]


@serial
@pytest.mark.parametrize("degrees", [0, 17, 45, 90, 135, 160])
def test_straight_road(degrees):
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    across = np.array([-along[1], along[0]])
    texture = Texture.from_roads(LineString([-5 * along, 5 * along]), 0.7, ratio=16)
    assert_allclose(
        texture([[0, 0]])[0], 4 * np.outer(along, along) + np.outer(across, across) / 4, atol=1e-3
    )
    assert_array_equal(texture([2 * across, [1e9, 0]]), [np.eye(2)] * 2)
    assert texture(np.empty((0, 2))).shape == (0, 2, 2)


@serial
def test_crossing_is_isotropic_between_anisotropic_arms():
    texture = Texture.from_roads([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]], 1.0)
    assert_allclose(texture.centres[1, 2], [0, 1])
    assert_allclose(texture.tensors[1, 1], np.eye(2), atol=0.03)
    assert_allclose(texture([[0.9, 0], [0, -0.9]]), [ALONG_X, np.linalg.inv(ALONG_X)], atol=1e-12)


@serial
def test_cars_turn_where_roads_cross():
    # No car enters by the short road, so it counts only if they turn into it.
    through, short = [(-1, 0.5), (2, 0.5)], [(0.5, 0.1), (0.5, 0.9)]
    in_pieces = [[(0.5, 0.5), end] for end in (*through, *short)]
    assert_array_equal(one_cell(through, short), one_cell(*in_pieces))
    assert 1.1 < one_cell(through, short)[0, 0] < 1.5


@serial
def test_dead_end_matches_cars_moved_in_small_time_steps():
    def squared_steps(brakes):
        """Summed over the x and y legs, which are 0.6 and 0.3 long, from the border to the dead end."""
        position, sums = 0.0, np.zeros(2)
        while position < 0.9:
            to_stop = min(position if brakes[0] else 1, 0.9 - position if brakes[1] else 1)
            step = 1e-4 * min(1, np.sqrt((1 + 48 * to_stop / 0.25) / 49))
            sums[int(position > 0.6)] += step**2
            position += step
        return sums

    there_and_back = squared_steps((True, True)) + squared_steps((False, True))
    stretches = 1 + 9 * there_and_back / there_and_back.sum()
    expected = np.diag(stretches) / np.sqrt(stretches.prod())
    assert_allclose(one_cell([(-1, 0.5), (0.6, 0.5), (0.6, 0.8)]), expected, atol=1e-3)


@serial
def test_roads_that_cars_cannot_leave():
    assert_allclose(one_cell([(0.2, 0.5), (0.8, 0.5)]), ALONG_X, atol=1e-12)
    ring = shapely.Point(0.5, 0.5).buffer(0.3).exterior
    assert_allclose(one_cell(ring), np.eye(2), atol=1e-3)
    with_entrance = one_cell(ring, [(-1, 0.5), (0.2, 0.5)])
    assert 1 < with_entrance[0, 0] < ALONG_X[0, 0]


@serial
def test_a_scrap_of_road_counts_for_little():
    assert_allclose(one_cell([(-1, 0.5), (1e-3, 0.5)]), np.eye(2), atol=0.02)


@serial
@pytest.mark.parametrize(("scale", "offset"), [(1e3, 0), (1e-6, 0), (100 / 3, (441871, 6329700))])
@pytest.mark.parametrize("given_grid", [False, True])
def test_units_and_order_do_not_matter(scale, offset, given_grid):
    def estimate(roads, move, size):
        grid = {"cell_size": size, "bounds": move(np.array([[0, 0], [8, 8]])).ravel()} if given_grid else {}
        return Texture.from_roads(shapely.transform(roads, move), cars=100, **grid)

    points = np.vstack([np.random.default_rng(0).uniform(-1, 9, (2000, 2)), [[2, 4], [8, 8]]])
    plain = estimate(network(), lambda p: p, 1)
    moved = estimate(shapely.reverse(network()[::-1]), lambda p: p * scale + offset, scale)
    assert_allclose(moved(points * scale + offset), plain(points), atol=1e-6)


def test_seeded_bounded_and_the_same_on_every_rank(comm):
    first, again, other = (Texture.from_roads(network(), 1.0, cars=200, seed=s).tensors for s in (0, 0, 1))
    assert_array_equal(first, comm.bcast(again))
    assert 0 < np.abs(first - other).max() < 0.3
    assert_array_equal(first, first.swapaxes(2, 3))
    small, large = np.moveaxis(np.linalg.eigvalsh(first), -1, 0)
    assert_allclose(small * large, 1)
    assert small.min() > 0 and (large / small).max() == pytest.approx(10)


@serial
def test_every_form_of_roads(tmp_path):
    roads = [LineString([(0, 0), (3, 1)]), LineString([(1, 2), (2, -1)])]
    geometries = [road.__geo_interface__ for road in (*roads, shapely.Point(9, 9))] + [None]
    collection = {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "geometry": geometry} for geometry in geometries],
    }
    (tmp_path / "roads.geojson").write_text(json.dumps(collection), encoding="utf-8-sig")
    expected = Texture.from_roads(roads, 1.0, cars=50).tensors
    for form in (
        collection,
        tmp_path / "roads.geojson",
        SimpleNamespace(__geo_interface__=collection),
        shapely.force_3d(shapely.MultiLineString(roads)),
        pd.DataFrame({"geometry": roads}),
        np.array([road.coords for road in roads]),
    ):
        assert_array_equal(Texture.from_roads(form, 1.0, cars=50).tensors, expected)


@serial
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roads": []}, "no line"),
        ({"roads": "absent.geojson"}, "absent.geojson"),
        ({"roads": {"type": "Road"}}, "not GeoJSON"),
        ({"roads": shapely.box(0, 0, 1, 1)}, "1 polygon"),
        ({"cell_size": 0}, "cell_size must"),
        ({"cell_size": 1e-6}, r"needs 1e\+12 cells"),
        ({"bounds": (0, 1, 0, 1)}, "bounds must"),
        ({"bounds": (1000, 1000, 2000, 2000)}, "same units"),
        ({"ratio": 0.5}, "ratio must"),
        ({"cars": 0}, "cars must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        Texture.from_roads(**{"roads": [(0, 0), (1, 1)], **options})


@serial
def test_given_tensors_must_be_positive_definite():
    with pytest.raises(InputError, match=r"tensors\[0, 1\]"):
        Texture((0, 0), 1, [[np.eye(2), [[1, 2], [2, 1]]]])

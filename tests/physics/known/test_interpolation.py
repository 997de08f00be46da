import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pdereg import InputError
from pdereg.physics.known.interpolation import Gridded, Scattered

pytestmark = pytest.mark.serial

X, Y = np.array([0.0, 1, 2, 4]), np.array([10.0, 11, 13])


def nodes_of(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def linear(points):
    return np.stack([points.sum(axis=-1), 2 * points[..., 0] - points[..., -1]], axis=-1)


def inside(axes, count=50):
    return np.random.default_rng(0).uniform(
        [min(a) for a in axes], [max(a) for a in axes], (count, len(axes))
    )


@pytest.fixture(params=[Gridded.from_points, Scattered], ids=["gridded", "scattered"])
def build(request):
    return request.param


@pytest.mark.parametrize("axes", [(X, Y), (X, Y[::-1]), (X[::-1], Y, [5, 3, 2])])
@pytest.mark.parametrize("shape", [(), (2,), (2, 2)])
def test_grid_is_exact_for_multilinear_fields(axes, shape):
    def exact(points):
        return np.multiply.outer(
            points.prod(axis=-1) + points[..., 0], 1 + np.arange(4.0)[: 2 ** len(shape)].reshape(shape)
        )

    field = Gridded(axes, exact(nodes_of(*axes)))
    assert_allclose(field(inside(axes)), exact(inside(axes)))
    assert field(np.empty((0, len(axes)))).shape == (0, *shape)


@pytest.mark.parametrize("axes", [(X, Y), (X, Y, [2, 3, 5])])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1, 6329700)])
def test_tables_in_any_order_and_units(build, axes, scale, offset):
    sites = np.random.default_rng(1).permutation(nodes_of(*axes).reshape(-1, len(axes)))
    field = build(pd.DataFrame(sites * scale + offset), pd.DataFrame(linear(sites)))
    assert_allclose(field(inside(axes) * scale + offset), linear(inside(axes)), atol=1e-7)
    assert field(np.empty((0, len(axes)))).shape == (0, 2)


def test_gaps_take_the_nearest_value_or_a_number(build):
    sites = nodes_of(X, [10, 13, 16]).reshape(-1, 2)
    values = linear(sites)
    values[-1, 0] = np.nan
    assert_allclose(build(sites, values)([[4, 16]]), linear(np.array([[2, 16]])))
    assert_allclose(build(sites, values, fill=0.0)([[4, 16], [3, 16]]), [[0, 0], [9, -6]])
    assert np.isnan(values[-1, 0])


def test_missing_nodes_and_rounded_coordinates():
    sites = np.array([[0, 0], [0.3, 0], [0, 1], [0.1 + 0.2, 1], [0, 2]])
    field = Gridded.from_points(sites, [1, 2, 3, 4, 5])
    assert_allclose(field.values, [[1, 3, 5], [2, 4, 5]])


def test_just_beyond_the_data_is_the_nearest_value(build):
    sites = nodes_of(X, Y).reshape(-1, 2)
    assert_allclose(build(sites, linear(sites))([[4.5, 11], [-0.1, 9.9]]), [[15, -3], [10, -10]])
    assert_allclose(build(sites, linear(sites), reach=np.inf)([[400, 130]]), [[17, -5]])
    with pytest.raises(InputError, match="far beyond"):
        build(sites, linear(sites), reach=0)([[4.5, 11]])


@pytest.mark.parametrize(
    ("point", "cause"),
    [([11, 2], "swapped"), ([2e3, 11e3], "1000"), ([-358, 11], "0 to 360"), ([70, 70], "same units")],
)
def test_far_beyond_the_data_names_the_cause(build, point, cause):
    with pytest.raises(InputError, match=rf"\[0, 4\] × \[10, 13\].*{cause}"):
        build(nodes_of(X, Y).reshape(-1, 2), np.ones(12))([point])


def test_scattered_averages_repeated_points():
    field = Scattered([[0, 0], [1, 0], [0, 1], [0, 0], [0, 0]], [1, 5, 7, 3, np.nan])
    assert_allclose(field([[0, 0], [0.5, 0], [1, 0.9]]), [2, 3.5, 5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gridded((X, Y), np.ones((3, 4))), "Transpose"),
        (lambda: Gridded(([0, 2, 1], Y), np.ones((3, 3))), r"axes\[0\].*increasing"),
        (lambda: Gridded(X, X), "2 or 3 arrays"),
        (lambda: Gridded((X, Y), np.full((4, 3), np.nan)), "NaN everywhere"),
        (lambda: Gridded((X, Y), np.full((4, 3), np.inf)), "infinite at"),
        (lambda: Gridded((X, Y), np.ones((4, 3)), fill="zero"), "fill must"),
        (lambda: Gridded((X, Y), np.ones((4, 3)))(np.ones((5, 3))), r"takes \(n, 2\)"),
        (lambda: Gridded.from_points(inside((X, Y)), np.ones(50)), "Use Scattered"),
        (lambda: Gridded.from_points([[0, 0], [1, 1], [0, 1], [0, 0]], [1, 2, 3, 4]), "repeats a node"),
        (lambda: Scattered([[0, 0], [1, 1], [2, 2]], [1, 2, 3]), "one line"),
        (lambda: Scattered([[0, 0], [1, np.nan], [2, 0]], [1, 2, 3]), "rows 1"),
        (lambda: Scattered([[0, 0], [1, 1], [2, 0]], [1, 2]), "each of 3 points"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()

"""The basis of a smooth against numerical integration, and against SciPy's smoothing spline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from pdereg import InputError
from pdereg.effects.smooth import Smooth

X = np.random.default_rng(0).gamma(2.0, 3.0, 400).round(2)


def smooth_of(x, **options):
    return Smooth.of("s(x)", "x", *np.unique(x, return_counts=True), **options)


def basis(smooth, x):
    return smooth.rows(np.asarray(x, dtype=float)[:, None]).toarray()


def roughness(smooth):
    """∫fᵢ″fⱼ″ by Gauss's rule, from second differences, which are exact for a cubic."""
    middles = (smooth.knots[1:] + smooth.knots[:-1]) / 2
    halves = np.diff(smooth.knots) / 2
    total = 0.0
    for node in (-(3**-0.5), 3**-0.5):
        x, step = middles + node * halves, halves / 3
        second = (basis(smooth, x + step) - 2 * basis(smooth, x) + basis(smooth, x - step)) / step[
            :, None
        ] ** 2
        total += second.T @ (halves[:, None] * second)
    return total


@pytest.mark.parametrize("size", [3, 4, 20])
@pytest.mark.parametrize("options", [{}, {"cyclic": True}, {"cyclic": True, "period": (0.0, 24.0)}])
def test_the_penalty_is_the_integral_and_the_columns_are_centred(size, options):
    smooth = smooth_of(X, size=size, **options)
    assert (smooth.blocks, smooth.width, smooth.free, smooth.tunables) == (1, size - 1, not options, [])
    root = smooth.root({})
    assert_allclose(root, np.diag([0] * smooth.free + [1] * (smooth.width - smooth.free)))
    assert_allclose(smooth.stiffness * roughness(smooth), root.T @ root, atol=1e-7)
    columns = basis(smooth, X)
    assert_allclose(columns.mean(axis=0), 0, atol=1e-12)
    assert_allclose(np.sum(columns[:, smooth.free :] ** 2) / len(X), 1)
    assert np.linalg.matrix_rank(columns) == smooth.width


def test_it_starts_with_the_line_and_continues_as_one():
    smooth = smooth_of(X)
    assert smooth.span == (X.min(), X.max())
    beyond = np.array([-50.0, 200.0, *X])
    assert_allclose(basis(smooth, beyond)[:, 0], (beyond - X.mean()) / X.std())
    for end, side in zip(smooth.span, (-1, 1), strict=True):
        inside, at, far = basis(smooth, end + side * np.array([-1e-4, 0, 30]))
        assert_allclose((far - at) / 30, (at - inside) / 1e-4, atol=1e-8)
    assert smooth.rows(np.zeros((0, 1))).shape == (0, 19)


def test_with_a_knot_at_every_value_it_is_the_smoothing_spline():
    x = np.sort(np.random.default_rng(1).random(12)) * 7
    smooth, z = smooth_of(x), np.sin(x)
    assert_allclose(smooth.knots, x)
    columns = basis(smooth, x)
    u = np.linalg.solve(columns.T @ columns + 0.3 / smooth.stiffness * smooth.root({}), columns.T @ z)
    between = np.linspace(x[0], x[-1], 50)
    assert_allclose(z.mean() + basis(smooth, between) @ u, make_smoothing_spline(x, z, lam=0.3)(between))


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (86400, 1.7e9)])
def test_units_and_origin_change_nothing(cyclic, unit, origin):
    moved = unit * X + origin
    assert_allclose(
        basis(smooth_of(moved, cyclic=cyclic), moved), basis(smooth_of(X, cyclic=cyclic), X), atol=1e-9
    )


def test_a_cyclic_smooth_joins_up_and_wraps():
    smooth = smooth_of(X, cyclic=True, period=(0.0, 24.0))
    assert smooth.span == (0, 24)
    assert_allclose(basis(smooth, X - 48), basis(smooth, X), atol=1e-12)
    step = 1e-3
    values = basis(smooth, smooth.knots[0] + step * np.arange(-2, 3))
    second = np.diff(values, 2, axis=0) / step**2
    assert_allclose(second[0], second[2], atol=1e-2 * np.abs(second).max())
    hours = np.arange(240) + 0.1
    assert smooth_of(hours, size=40, cyclic=True, period=(0.0, 24.0)).width == 23
    months = smooth_of(np.arange(1.0, 13), cyclic=True)
    assert_allclose(basis(months, [13]), basis(months, [1]))


@pytest.mark.parametrize("outlier", [-1e6, 1e6])
def test_one_far_outlier_leaves_the_rest_resolved(outlier):
    x = np.linspace(0, 1, 300)
    columns = np.column_stack([np.ones(301), basis(smooth_of(np.r_[x, outlier]), np.r_[x, outlier])])
    z = np.r_[np.sin(2 * np.pi * x), 0]
    assert_allclose(columns @ np.linalg.lstsq(columns, z, rcond=1e-15)[0], z, atol=0.02)


def test_few_values_reduce_the_basis():
    assert smooth_of(np.resize([1.0, 2, 5, 9], 50)).width == 3
    for x, cyclic in (([0.3, 0.1 + 0.2, 1], False), ([4.0], False), ([4.0], True), ([1.0, 2], True)):
        with pytest.raises(InputError, match=r"s\(x\) has only . distinct value"):
            smooth_of(x, cyclic=cyclic)

"""The basis and the covariance of random effects, against dense algebra and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm

from pdereg.effects.grouped import Grouped

NAME = "(g) covariance"


def grouped(width, intercept=True):
    scaling = np.triu(np.random.default_rng(width).random((width, width))) + np.eye(width)
    columns = list("uvw"[:width])
    return Grouped(
        name="(g)", variable="g", levels=list("abc"), columns=columns, intercept=intercept, scaling=scaling
    )


def test_rows_hold_one_and_the_raw_slopes_and_nothing_for_a_new_level():
    values = np.array([[2, 5.0], [-1, 7], [0, -3]])
    assert_allclose(grouped(2).rows(values).toarray(), [[0, 0, 0, 0, 1, 5], [0] * 6, [1, -3, 0, 0, 0, 0]])
    assert_allclose(grouped(1, False).rows(values).toarray(), [[0, 0, 5], [0, 0, 0], [-3, 0, 0]])
    assert [grouped(1).arity, grouped(2).arity, grouped(2, False).arity] == [1, 2, 3]
    assert grouped(2).rows(values[:0]).shape == (0, 6)


def test_one_column_has_nothing_to_tune():
    effect = grouped(1, False)
    assert effect.tunables == []
    assert_allclose(effect.root({}), effect.scaling)
    assert_allclose(
        effect.unseen_variance(np.array([[-1, 3.0], [1, 3]]), {}), [9 / effect.scaling.item() ** 2, 0]
    )


@pytest.mark.parametrize(("width", "count"), [(2, 2), (3, 5)])
def test_the_root_its_slopes_and_the_variance_of_a_new_level(width, count):
    effect = grouped(width)
    (tunable,) = effect.tunables
    assert (tunable.name, tunable.role) == (NAME, "size")
    assert_allclose([tunable.lower, tunable.start, tunable.upper], np.outer([-4, 0, 4], np.ones(count)))
    theta = np.random.default_rng(2).normal(size=count)
    root = effect.root({NAME: theta})
    exponent = logm(root @ np.linalg.inv(effect.scaling))
    assert_allclose(exponent, exponent.T, atol=1e-12)
    assert_allclose([np.trace(exponent), np.linalg.norm(exponent)], [0, np.linalg.norm(theta)], atol=1e-12)
    for entry, step in enumerate(1e-5 * np.eye(count)):
        difference = (effect.root({NAME: theta + step}) - effect.root({NAME: theta - step})) / 2e-5
        assert_allclose(effect.root_slope({NAME: theta}, NAME, entry), difference, atol=1e-8)
    z = np.array([1.0, 4, -2])[:width]
    variances = effect.unseen_variance(np.array([[-1, *z[1:]], [0, *z[1:]]]), {NAME: theta})
    assert_allclose(variances, [z @ np.linalg.solve(root.T @ root, z), 0])

"""Seeded properties: what must not change a fit."""

import numpy as np
import pytest
from cases import sample
from dense import Mesh
from numpy.testing import assert_allclose

from pdereg import Domain, Model

MESH = Mesh(9)


def fit(points, z, x, move=lambda p: p, lam="gcv", **options):
    return Model(Domain.from_arrays(move(MESH.nodes), MESH.cells), **options).fit(move(points), z, x, lam=lam)


def assert_same(one, other, lam=1.0, scale=1.0, shift=0.0):
    assert other.lam == pytest.approx(one.lam * lam, rel=1e-4)
    assert_allclose((other.fitted - shift) / scale, one.fitted, atol=1e-5)
    assert_allclose(*(fit.test(null=0.9 * fit.beta).pvalues for fit in (one, other)), rtol=1e-3)


@pytest.fixture(
    params=[(0, "direct", "gcv"), (1, "iterative", "gcv"), (2, "direct", "reml")], ids=str, scope="module"
)
def case(request):
    seed, solver, lam = request.param
    data, options = sample(60, seed=seed), {"solver": solver, "lam": lam}
    return data, options, fit(*data, **options)


def test_row_order(case):
    data, options, plain = case
    order = np.random.default_rng(0).permutation(60)
    shuffled = fit(*(array[order] for array in data), **options)
    assert shuffled.lam == pytest.approx(plain.lam, rel=1e-5)
    assert_allclose(shuffled.fitted, plain.fitted[order], atol=1e-6)


@pytest.mark.parametrize(("factor", "origin"), [(1e-6, 0), (1e6, 0), (1, [441871, 6329700])])
def test_coordinates(case, factor, origin):
    data, options, plain = case
    assert_same(plain, fit(*data, lambda p: p * factor + origin, **options), lam=factor**2)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_response(case, scale, shift):
    (points, z, x), options, plain = case
    assert_same(plain, fit(points, z * scale + shift, x, **options), scale=scale, shift=shift)


def test_covariates(case):
    (points, z, x), options, plain = case
    other = fit(points, z, x * [1e8, 1e-7] + [0, 0.1], **options)
    assert_same(plain, other)
    assert_allclose(other.beta * [1e8, 1e-7], plain.beta, rtol=1e-5)

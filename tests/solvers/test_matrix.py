"""The compiled products and the halo, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, random_array

from pdereg.base.rows import Rows
from pdereg.solvers import kernels, matrix
from pdereg.solvers.kernels import Pattern
from pdereg.solvers.matrix import Matrix


def distributed(comm, shape, columns):
    whole = random_array(shape, density=0.3, format="csr", rng=np.random.default_rng(0))
    rows = Rows.evenly(comm, shape[0])
    return whole.toarray(), rows, Matrix(comm, whole[rows.indices], columns.size)


@pytest.mark.parametrize("width", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 16, 21])
def test_products_with_blocks_of_any_width(comm, width):
    columns = Rows.evenly(comm, 17)
    whole, rows, sparse = distributed(comm, (11, 17), columns)
    x, y = np.random.default_rng(1).normal(size=(2, 3, 17, width))
    y = y[:, :11]
    assert_allclose(sparse @ x[0, columns.indices], (whole @ x[0])[rows.indices], atol=1e-14)
    assert_allclose(sparse @ x[:, columns.indices], (whole @ x)[:, rows.indices], atol=1e-14)
    assert_allclose(sparse.transposed(y[:, rows.indices]), (whole.T @ y)[:, columns.indices], atol=1e-14)


def test_a_rank_may_own_no_column(comm):
    columns = Rows(comm, 9 if comm.rank == comm.size - 1 else 0)
    whole, rows, sparse = distributed(comm, (12, 9), columns)
    x = np.arange(60.0).reshape(12, 5)
    assert_allclose(sparse @ x[columns.indices], (whole @ x[:9])[rows.indices])
    assert_allclose(sparse.transposed(x[rows.indices]), (whole.T @ x)[columns.indices])


def test_unsorted_rows_are_left_as_they_are(comm):
    rows = csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), (1, 2 * comm.size))
    sparse = Matrix(comm, rows, 2)
    abs(sparse.rows)
    assert_allclose(sparse @ np.array([[10.0], [1.0]]), [[24.0]])
    assert rows.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize("backward", [False, True])
def test_a_product_in_place_is_a_substitution(backward):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.normal(size=(9, 9)), -1)
    triangle = csr_array(lower.T if backward else lower)
    values = np.stack([triangle.data, -2 * triangle.data])
    diagonals = rng.uniform(3, 4, (2, 9))
    right = rng.normal(size=(2, 9, 3))
    x = np.empty_like(right)
    Pattern(triangle.indptr, triangle.indices, 9).times(
        values, x, scales=-1 / diagonals, base=right, base_scales=1 / diagonals, out=x, backward=backward
    )
    for group, factor in enumerate([1, -2]):
        assert_allclose((factor * triangle + np.diag(diagonals[group])) @ x[group], right[group], atol=1e-12)


def test_predictions_need_no_compiler(comm, monkeypatch):
    monkeypatch.setattr(matrix, "has_kernels", lambda: False)
    monkeypatch.setattr(kernels, "_library", None)
    columns = Rows.evenly(comm, 17)
    whole, rows, sparse = distributed(comm, (11, 17), columns)
    x = np.arange(34.0).reshape(17, 2)
    assert_allclose(sparse @ x[columns.indices], (whole @ x)[rows.indices])


def test_a_missing_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="needs a C compiler, and 'no-such-compiler' failed"):
        kernels._compile(tmp_path / "kernels.so")

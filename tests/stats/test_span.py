import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from pdereg.base.rows import Rows
from pdereg.stats.span import Span

pytestmark = pytest.mark.tiny

RNG = np.random.default_rng(0)
ISLANDS = (RNG.integers(6, size=50)[:, None] == np.arange(6)) * RNG.uniform(1, 2, (50, 1))
COVARIATES = RNG.normal(size=(50, 2))
SPARSE = {
    "none": ISLANDS[:, :0],
    "islands": ISLANDS,
    "two with a trend": np.hstack([ISLANDS, ISLANDS[:, :2] * RNG.random((50, 1))]),
    "a slope across all": np.hstack([ISLANDS, 1e6 * RNG.normal(size=(50, 1))]),
}


@pytest.mark.parametrize("name", SPARSE)
def test_it_is_the_dense_projection(comm, name):
    whole = np.hstack([SPARSE[name], COVARIATES])
    basis = np.linalg.qr(whole)[0]
    vectors = np.cos(np.arange(150.0)).reshape(50, 3)
    rows = Rows.evenly(comm, 50)
    mine = rows.indices
    span = Span(rows, csr_array(SPARSE[name][mine]), COVARIATES[mine])
    assert span.size == whole.shape[1]
    assert_allclose(span.without(vectors[mine]), (vectors - basis @ basis.T @ vectors)[mine], atol=1e-12)
    assert_allclose(span.leverages(), np.sum(basis**2, axis=1)[mine], atol=1e-12)
    assert_allclose(span.log_volume, np.linalg.slogdet(whole.T @ whole)[1], rtol=1e-10)


def test_empty_and_repeated_directions_do_not_count(comm):
    rows = Rows.evenly(comm, 50)
    sparse = np.hstack([ISLANDS, np.zeros((50, 1)), ISLANDS[:, :1]])[rows.indices]
    assert Span(rows, csr_array(sparse), ISLANDS[rows.indices, 2:3]).size == 6

"""Random numbers that are a function of (seed, purpose, row, column), and so not of the number of ranks."""

import zlib
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtri

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError


def _mix(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser. NumPy's generators cannot jump to many arbitrary rows at once."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number that is not negative, but is {seed!r}.")
    return int(seed)


def uniform(seed: int, purpose: str, rows: Integers, columns: Integers) -> Floats:
    """Independent draws from (0, 1), of shape (len(rows), len(columns))."""
    step = np.uint64(0x9E3779B97F4A7C15)
    sequence = np.random.SeedSequence([checked_seed(seed), zlib.crc32(purpose.encode())])
    key = sequence.generate_state(1, np.uint64)
    streams = _mix(key + step * np.asarray(columns).astype(np.uint64))
    bits = _mix(_mix(step * (np.asarray(rows).astype(np.uint64) + np.uint64(1)))[:, None] + streams)
    return ((bits >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52


def signs(seed: int, purpose: str, rows: Integers, columns: Integers) -> Floats:
    """Independent draws of ±1."""
    return np.where(uniform(seed, purpose, rows, columns) < 0.5, -1.0, 1.0)


def normal(seed: int, purpose: str, rows: Integers, columns: Integers) -> Floats:
    """Independent standard normal draws."""
    return ndtri(uniform(seed, purpose, rows, columns))


def row_marks(purpose: str, matrix: csr_array) -> Floats:
    """The product (n,) of a matrix with one random vector, which tells its rows apart."""
    values = matrix.data * uniform(0, purpose, matrix.indices, np.arange(1))[:, 0]
    return csr_array((values, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)

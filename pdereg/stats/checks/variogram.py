"""How much residuals differ, by the distance between their rows."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, Integers

_NEIGHBOURS = 8
_BINS = 16
_FEWEST_PAIRS = 20


class Variogram(NamedTuple):
    """Half the mean squared difference of the residuals, for `pairs` of rows at about each `distance`.

    It stays near `variance` if the residuals are independent.
    """

    distance: Floats
    semivariance: Floats
    pairs: Integers
    variance: float


def variogram_of(points: Floats, residuals: Floats) -> Variogram:
    """From each row's nearest neighbours, and from random pairs for the longer distances. Not collective."""
    count = len(points)
    nearest = KDTree(points).query(points, k=list(range(1, min(_NEIGHBOURS + 1, count) + 1)))[1]
    near = np.column_stack([np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()])
    far = np.random.default_rng(0).integers(count, size=(200_000, 2))
    pairs = np.sort(np.vstack([near, far]), axis=1)
    first, second = np.divmod(np.unique(pairs[pairs[:, 0] < pairs[:, 1]] @ [count, 1]), count)
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    apart = np.sort(distances[distances > 0])
    # Repeated places have the first bin to themselves, and the next has enough pairs to mean something.
    edges = np.zeros(1)
    if len(apart):
        edges = np.append(edges, np.geomspace(apart[min(_FEWEST_PAIRS, len(apart) - 1)], apart[-1], _BINS))
    bins = np.searchsorted(edges, distances)
    counts = np.bincount(bins)
    used = counts >= min(_FEWEST_PAIRS, int(counts.max(initial=1)))
    return Variogram(
        np.bincount(bins, distances)[used] / counts[used],
        np.bincount(bins, halves)[used] / counts[used],
        counts[used],
        float(np.var(residuals)),
    )

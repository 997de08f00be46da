"""Where the rows lie: beside each other, and beside the places that the map must cover."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import gamma, pi
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import total
from pdereg.base.rows import Rows

_SAMPLE = 20_000  # rows that every rank sees
_QUERIES = 1000
_SPARSE = 1.5  # the gaps over the spacing of the rows


def sampled_rows(rows: Rows) -> Integers:
    """This rank's part of all the rows, or of one random choice of them if they are many. Not collective."""
    if rows.count <= _SAMPLE:
        return np.arange(rows.size)
    draws = noise.uniform(0, "sample", rows.indices, np.arange(1))[:, 0]
    return np.flatnonzero(draws * rows.count < _SAMPLE)


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """This rank's fitted rows. All of it is collective, and none of it depends on the number of ranks.

    Attributes:
        points: (n, d) their places, or the centres of their regions.
        numbers: (n,) their positions in the user's input.
        labels: (n,) their groups, if the user gave any.
        dimension: Of the cells.
        cover: Gives that many uniform places in the domain, on every rank, and the measure that they cover.
    """

    rows: Rows
    points: Floats
    numbers: Integers
    labels: NDArray[np.str_] | None
    dimension: int
    cover: Callable[[int], tuple[Floats, float]]

    def sample(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values` (n, ...) in the `sampled_rows`, on every rank."""
        return np.concatenate(self.rows.comm.allgather(values[self._sampled]))

    @cached_property
    def sampled_points(self) -> Floats:
        return self.sample(self.points)

    @cached_property
    def queried(self) -> Integers:
        """A few positions in the sample, for figures that need no more."""
        count = len(self.sampled_points)
        return np.sort(np.random.default_rng(0).permutation(count)[:_QUERIES])

    @cached_property
    def gaps(self) -> Floats:
        """The distances over which the map must predict: from uniform places to the nearest row."""
        return self._nearest(self._cover[0], 1)[:, 0]

    @cached_property
    def spacings(self) -> Floats:
        """The distances over which GCV and REML test the fit: from a row to the nearest other."""
        return self._nearest(self.sampled_points[self.queried], 2)[:, 1]

    @property
    def gap(self) -> float:
        """The root mean square of the `gaps`, in which the wide ones count as they do in the map's error."""
        return float(np.sqrt(np.mean(self.gaps**2)))

    @property
    def spacing(self) -> float:
        return float(np.median(self.spacings))

    @property
    def is_clustered(self) -> bool:
        """Whether the rows lie much nearer to each other than to the places of the map."""
        return self.gap >= _SPARSE * self.spacing

    @property
    def radius(self) -> float:
        """The root mean square distance of the domain's places from their centre."""
        return float(np.sqrt(np.var(self._cover[0], axis=0).sum()))

    @property
    def even_count(self) -> float:
        """How many rows would leave the same `gap` if they were scattered uniformly, with no edge in reach."""
        dim = self.dimension
        ball = pi ** (dim / 2) / gamma(dim / 2 + 1)
        return self._cover[1] / ball * (gamma(1 + 2 / dim) / self.gap**2) ** (dim / 2)

    def __str__(self) -> str:
        return f"neighbours are typically {self.spacing:.3g} apart, while the map reaches {self.gap:.3g} from any row"

    @cached_property
    def _sampled(self) -> Integers:
        return sampled_rows(self.rows)

    @cached_property
    def _cover(self) -> tuple[Floats, float]:
        return self.cover(_QUERIES)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def _nearest(self, queries: Floats, count: int) -> Floats:
        """The distances (m, count) from points that all ranks hold to the nearest one or two rows."""
        comm = self.rows.comm
        mine = self._tree.query(queries, k=[1, 2])[0]
        first = total(comm, mine[:, 0], MPI.MIN)
        if count == 1:
            return first[:, None]
        is_nearest = mine[:, 0] == first
        second = total(comm, np.where(is_nearest, mine[:, 1], mine[:, 0]), MPI.MIN)
        return np.column_stack([first, np.where(total(comm, is_nearest) > 1, first, second)])

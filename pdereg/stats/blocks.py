"""Blocks of rows whose leaving out imitates the gaps that a map must bridge. Nothing here is collective.

A row that is left out should be as far from the remaining rows as a place on the map is from all of them.
Whole lines and clusters come first, since the errors along one track or hole often have more in common
than distance explains. Then come compact blocks of the size that matches best, and then single rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, Integers

_LEVELS = np.linspace(0.025, 0.975, 20)  # the quantiles of the distances that are compared
_MOST_BLOCKS = 2000
_GROWTH = 1.5  # from one number of blocks that is tried to the next
_CHAIN_SLACK = 0.1  # in the mean squared log ratio, by which whole lines may match worse than blocks
_CHAIN_REACH = 6.0  # a line between even, parallel ones is 2e times as far from them as a typical place
_CHAINED = (
    1.3  # how much nearer than the map's places a row's neighbours are, if it lies in a line or cluster
)
_LINKS = 10


class Matcher:
    """For (n, d) `points`, of which the `queried` are measured; `gaps` are the map's distances."""

    def __init__(self, points: Floats, queried: Integers, gaps: Floats, folds: int) -> None:
        self._points = points
        self._queried = queried
        self._folds = folds
        self._wanted = np.quantile(gaps, _LEVELS)
        self._gap = float(np.sqrt(np.mean(gaps**2)))

    def best_blocks(self, seed: int) -> Integers | None:
        """Each point's block, whose fold is its number modulo the folds; None if single rows match best."""
        rng = np.random.default_rng(seed)
        count = len(self._points)
        candidates: list[tuple[Integers | None, Floats]] = [(None, self._excess(rng.permutation(count)))]
        for blocks in self._compact_blocks(int(rng.integers(count))):
            candidates.append((blocks, self._excess(blocks)))
            if (candidates[-1][1] < 0).all():
                break  # smaller blocks only come nearer
        best, excess = min(candidates, key=lambda candidate: self._mismatch(candidate[1]))
        least = self._mismatch(excess)
        # Among evenly scattered rows, short links make only chance blobs, which are far too large.
        if np.median(candidates[0][1]) > -np.log(_CHAINED):
            return best
        for chains, excess in self._chains(rng):
            if self._mismatch(np.minimum(excess, 0.0)) < least + _CHAIN_SLACK:
                return chains
        return best

    def whole_chains(self, seed: int) -> Integers | None:
        """Each point's line or cluster, if the points lie in such, however they match the gaps."""
        rng = np.random.default_rng(seed)
        if np.median(self._excess(rng.permutation(len(self._points)))) > -np.log(_CHAINED):
            return None
        return next((chains for chains, _ in self._chains(rng)), None)

    def _chains(self, rng: np.random.Generator) -> Iterator[tuple[Integers, Floats]]:
        """The lines and then the clusters, if they make folds that are not too far apart, with their `_excess`."""
        count = len(self._points)
        for chains in (self._runs(), self._clusters()):
            sizes = np.bincount(chains)
            if self._folds <= len(sizes) <= count / 2 and sizes.max() <= count / 2:
                shuffled = rng.permutation(len(sizes))[chains]
                excess = self._excess(shuffled)
                if excess.mean() < np.log(_CHAIN_REACH):
                    yield shuffled, excess

    def _mismatch(self, excess: Floats) -> float:
        """A map's error grows with the distance from its data, so the wide gaps count for more."""
        return float(np.average(excess**2, weights=self._wanted))

    def _excess(self, blocks: Integers) -> Floats:
        """The log ratios of the quantiles of the distance to another fold, to those of the gaps.

        In differences, the few widest gaps would ask for a few huge blocks, whose errors are mostly chance.
        """
        fold = blocks % self._folds
        distances = np.empty(len(self._queried))
        for index in np.unique(fold[self._queried]):
            inside = fold[self._queried] == index
            others = KDTree(self._points[fold != index], balanced_tree=False)
            distances[inside] = others.query(self._points[self._queried[inside]])[0]
        return np.log(np.maximum(np.quantile(distances, _LEVELS) / self._wanted, 1e-2))

    def _compact_blocks(self, first: int) -> Iterator[Integers]:
        """Ever more blocks, each the points nearest to a centre that was the farthest from the earlier ones."""
        points = self._points
        blocks = np.zeros(len(points), dtype=int)
        squares = np.sum((points - points[first]) ** 2, axis=1)
        next_count = 2 * self._folds
        for count in range(2, _MOST_BLOCKS + 1):
            to_centre = np.sum((points - points[_first_of_largest(squares)]) ** 2, axis=1)
            blocks[to_centre < squares * (1 - 1e-6)] = count - 1
            squares = np.minimum(squares, to_centre)
            is_last = not squares.any()
            if count >= (self._folds if is_last else next_count):
                next_count = int(_GROWTH * count)
                yield blocks.copy()
            if is_last:
                return

    def _runs(self) -> Integers:
        """Stretches of consecutive rows with short steps: tracks that are stored in order, even if they cross."""
        steps = np.linalg.norm(np.diff(self._points, axis=0), axis=1)
        if np.median(steps) > self._gap:
            return np.arange(len(self._points))
        return np.concatenate([[0], np.cumsum(steps > max(self._gap, 5 * np.median(steps)))])

    def _clusters(self) -> Integers:
        """Points joined by short links, in whatever order they are stored."""
        places, place_of = np.unique(self._points, axis=0, return_inverse=True)
        distances, neighbours = KDTree(places).query(places, k=list(range(2, _LINKS + 2)))
        linked = distances < min(3 * np.quantile(distances[:, 0], 0.9, method="lower"), self._gap)
        links = coo_array(
            (np.ones(linked.sum()), (np.nonzero(linked)[0], neighbours[linked])), (len(places),) * 2
        )
        return connected_components(links, directed=False)[1][place_of]


def _first_of_largest(values: Floats) -> int:
    """On a grid many are as large, and rounding must not choose among them."""
    return int(np.argmax(values >= values.max() * (1 - 1e-6)))

"""Dealing the rows into folds: at random, by group, or in spatial blocks. All of it is collective."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, total
from pdereg.base.rows import Rows
from pdereg.stats.survey import Survey

_MOST_BLOCKS = 2000
_GROWTH = 1.5  # from one number of blocks that is tried to the next


@dataclass(frozen=True, eq=False, kw_only=True)
class Folds:
    """Rows that are left out together.

    Attributes:
        unit: (n,) the row, group or block that each of this rank's rows is left out with, from 0 to `units`.
        fold: (n,) from 0 to `count`.
        emphasis: (n,) how much each row's error counts.
        noun: What a unit is called.
    """

    count: int
    units: int
    unit: Integers
    fold: Integers
    emphasis: Floats
    noun: str


def random_folds(rows: Rows, count: int, seed: int) -> Folds:
    """Each run of `count` consecutive rows is dealt out in a random order."""
    _require_enough(count, rows.count)
    runs, run = np.unique(rows.indices // count, return_inverse=True)
    orders = np.argsort(noise.uniform(seed, "folds", runs, np.arange(count)), axis=1)
    fold = orders[run, rows.indices % count]
    return Folds(
        count=count, units=rows.count, unit=rows.indices, fold=fold, emphasis=np.ones(rows.size), noun="row"
    )


def distinct_labels(rows: Rows, labels: NDArray[np.str_]) -> NDArray[np.str_]:
    return np.unique(np.concatenate(rows.comm.allgather(np.unique(labels))))


def grouped_folds(rows: Rows, labels: NDArray[np.str_], count: int, seed: int) -> Folds:
    """Rows with the same label share a fold, and the folds get equally many groups."""
    names = distinct_labels(rows, labels)
    _require_enough(count, len(names))
    shuffled = np.random.default_rng(noise.checked_seed(seed)).permutation(len(names))
    unit = shuffled[np.searchsorted(names, labels)]
    return Folds(
        count=count, units=len(names), unit=unit, fold=unit % count, emphasis=np.ones(rows.size), noun="group"
    )


def spatial_folds(survey: Survey, count: int, seed: int) -> Folds:
    """Blocks of the size at which a row that is left out is as far from the rest as the map's places are.

    A block is the rows nearest to one centre. Where the rows are evenly spread, single rows match best.
    """
    rows = survey.rows
    _require_enough(count, rows.count)
    points = survey.sampled_points
    queried = survey.queried
    gaps = survey.gaps
    centres = from_root(
        rows.comm, lambda: _best_centres(points, queried, gaps, count, noise.checked_seed(seed))
    )
    if centres is None:
        return random_folds(rows, count, seed)
    unit = KDTree(centres).query(survey.points)[1]
    sizes = total(rows.comm, np.bincount(unit, minlength=len(centres)))
    # A crowded block stands for no more of the map than any other.
    emphasis = np.minimum(np.median(sizes) / sizes, 1.0)[unit]
    return Folds(
        count=count, units=len(centres), unit=unit, fold=unit % count, emphasis=emphasis, noun="block"
    )


def _require_enough(count: int, units: int) -> None:
    if not isinstance(count, Integral) or not 2 <= count <= units:
        raise InputError(f"folds must be from 2 to the number of rows or groups, {units}, but is {count!r}.")


def _best_centres(points: Floats, queried: Integers, gaps: Floats, count: int, seed: int) -> Floats | None:
    """The centres whose blocks best match the distribution of the `gaps`, or None if single rows do.

    Each new centre is the point farthest from the earlier ones, so blocks are alike in size and keep
    clusters whole. Not collective.
    """
    rng = np.random.default_rng(seed)
    levels = np.linspace(0.025, 0.975, 20)
    wanted = np.quantile(gaps, levels)

    def excess(fold: Integers) -> Floats:
        """In ratios, or the few widest gaps would ask for a few huge blocks, whose errors are mostly chance."""
        found = np.quantile(_distances_to_other_folds(points, queried, fold), levels)
        return np.log(np.maximum(found, 1e-2 * wanted) / wanted)

    least = np.mean(excess(rng.permutation(len(points)) % count) ** 2)
    best = None
    chosen = [int(rng.integers(len(points)))]
    block = np.zeros(len(points), dtype=int)
    distance = np.sum((points - points[chosen[0]]) ** 2, axis=1)
    next_trial = 2 * count
    while len(chosen) < _MOST_BLOCKS and distance.any():
        chosen.append(int(np.argmax(distance)))
        to_centre = np.sum((points - points[chosen[-1]]) ** 2, axis=1)
        block[to_centre < distance] = len(chosen) - 1
        distance = np.minimum(distance, to_centre)
        if len(chosen) >= next_trial or (len(chosen) >= count and not distance.any()):
            next_trial = int(_GROWTH * len(chosen))
            differences = excess(block % count)
            if np.mean(differences**2) < least:
                least = np.mean(differences**2)
                best = points[chosen]
            if (differences < 0).all():
                break  # smaller blocks only come nearer
    return best


def _distances_to_other_folds(points: Floats, queried: Integers, fold: Integers) -> Floats:
    distances = np.empty(len(queried))
    for index in np.unique(fold[queried]):
        inside = fold[queried] == index
        others = KDTree(points[fold != index], balanced_tree=False)
        distances[inside] = others.query(points[queried[inside]])[0]
    return distances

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
from pdereg.stats.blocks import Matcher
from pdereg.stats.survey import Survey

_MOST_GAIN = 0.99  # no message should claim a loss of nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class Folds:
    """Rows that are left out together.

    Attributes:
        unit: (n,) the row, group or block that each of this rank's rows is left out with, from 0 to `units`.
        fold: (n,) from 0 to `count`.
        emphasis: (n,) how much each row's error counts.
        noun: What a unit is called.
        is_spatial: Whether the units are blocks that were made to match the gaps.
    """

    count: int
    units: int
    unit: Integers
    fold: Integers
    emphasis: Floats
    noun: str
    is_spatial: bool = False

    def gain(self, rows: Rows, losses: Floats, better: Floats) -> tuple[float, float]:
        """The share of the first losses (n,) that the second save, and that saving in its standard errors."""
        before = rows.sum(losses)
        if not np.isfinite(before):
            return _MOST_GAIN, np.inf
        # The units are independent, and the rows in one are not. Roots keep one wild unit from hiding the rest.
        first, second = (
            np.sqrt(total(rows.comm, np.bincount(self.unit, part, self.units))) for part in (losses, better)
        )
        savings = (first - second)[first + second > 0]
        error = max(np.std(savings) / np.sqrt(max(len(savings) - 1, 1)), np.finfo(float).tiny)
        return float(min(1 - rows.sum(better) / before, _MOST_GAIN)), float(savings.mean() / error)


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


def spatial_folds(survey: Survey, count: int, seed: int, *, prefer_chains: bool = False) -> Folds:
    """Blocks from which the other rows are as far as they are from the map's places; see `stats.blocks`.

    With `prefer_chains`, whole lines or clusters are taken wherever there are any. Only they show whether the
    detail along one track holds for another that crosses it.
    """
    rows = survey.rows
    _require_enough(count, rows.count)
    matcher = Matcher(survey.sampled_points, survey.queried, survey.gaps, count)
    seed = noise.checked_seed(seed)
    blocks = from_root(rows.comm, lambda: matcher.whole_chains(seed)) if prefer_chains else None
    if blocks is None:
        blocks = from_root(rows.comm, lambda: matcher.best_blocks(seed))
    if blocks is None:
        return random_folds(rows, count, seed)
    unit = blocks[KDTree(survey.sampled_points).query(survey.points)[1]]
    sizes = total(rows.comm, np.bincount(unit, minlength=blocks.max() + 1))
    # A crowded block stands for no more of the map than any other.
    emphasis = np.minimum(np.median(sizes[sizes > 0]) / sizes[unit], 1.0)
    return Folds(
        count=count,
        units=len(sizes),
        unit=unit,
        fold=unit % count,
        emphasis=emphasis,
        noun="block",
        is_spatial=True,
    )


def _require_enough(count: int, units: int) -> None:
    if not isinstance(count, Integral) or not 2 <= count <= units:
        raise InputError(f"folds must be from 2 to the number of rows or groups, {units}, but is {count!r}.")

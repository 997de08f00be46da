"""Events that share their place, as addresses and rounded coordinates do. All of it is collective.

Taken for independent events, they would tell the likelihood that the density is made of spikes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pdereg.base.arrays import Floats
from pdereg.base.errors import warn
from pdereg.base.parallel import Exchange
from pdereg.base.rows import Rows
from pdereg.geometry.meshed import MeshedDomain
from pdereg.stats.order_statistics import weighted_quantile

_BOXES_ACROSS = {1: 16, 2: 4, 3: 3}
_BY_CHANCE = 0.005
_USUAL = 0.9  # of the places
_HEAP_SHARE, _HEAP_FACTOR = 0.02, 20.0  # of all events, and of the usual number at a place


class Repeats(NamedTuple):
    """`capped` (n,) are the weights, cut down at the few places that have most. `size` is that of a typical cluster."""

    capped: Floats
    size: float


def repeats_among(rows: Rows, points: Floats, weights: Floats) -> Repeats:
    """The size is Σm²/Σm over the places' capped weights m: so much more than Poisson's do the counts vary."""
    at_place = _sums_by_place(rows, points, weights)
    of_its_place = weights / at_place
    usual = weighted_quantile(rows, at_place, of_its_place, _USUAL)
    capped = np.minimum(at_place, usual)
    share = rows.max(at_place) / rows.sum(weights)
    if share > 1 - 1e-9:
        warn("All the points are at one place, which says nothing of how far the density spreads.")
    elif share > _HEAP_SHARE and rows.max(at_place) > _HEAP_FACTOR * usual:
        warn(
            f"One place has {share:.0%} of all the points, which makes a peak there. If it stands for positions "
            "that are not known, remove them."
        )
    return Repeats(
        capped * of_its_place, float(rows.dot(of_its_place, capped**2) / rows.dot(of_its_place, capped))
    )


def with_heaps_joined(rows: Rows, points: Floats, domain: MeshedDomain) -> Floats:
    """The `points` (n, d), where those of a tight heap have one place. Jitter hides repeats from an exact test.

    A heap is a box, much smaller than a cell and than the points' spacing, that holds most of the points of the block
    of boxes around it, and too many for chance.
    """
    dim = domain.cell_dim
    side = (domain.measure / max(rows.count, domain.num_nodes)) ** (1 / dim) / 2
    across = _BOXES_ACROSS[dim]
    boxes = np.floor(
        (points - domain.bounds[0]) / side + 0.371
    )  # the odd shift keeps round numbers off the edges
    in_box, in_block = (_sums_by_place(rows, keys, np.ones(len(points))) for keys in (boxes, boxes // across))
    chance = betainc(np.maximum(in_box - 1, 1), in_block - in_box + 1, float(across) ** -dim)
    is_heaped = (2 * in_box > in_block) & (chance < _BY_CHANCE)
    return np.where(is_heaped[:, None], domain.bounds[0] + side * boxes, points)


def _sums_by_place(rows: Rows, points: Floats, weights: Floats) -> Floats:
    comm = rows.comm
    points = np.ascontiguousarray(points + 0.0)
    judges = (points.view(np.uint64).sum(axis=1) % np.uint64(2**31 - 1)).astype(np.int64) % comm.size
    order = np.argsort(judges, kind="stable")
    exchange = Exchange(comm, np.bincount(judges, minlength=comm.size))
    met = exchange.forward(points[order])
    ranking = np.lexsort(met.T)
    place = np.empty(len(met), dtype=np.int64)
    place[ranking] = np.cumsum(np.diff(met[ranking], axis=0, prepend=np.nan).any(axis=1)) - 1
    sums = np.empty(len(points))
    sums[order] = exchange.back(np.bincount(place, exchange.forward(weights[order])).astype(float)[place])
    return sums

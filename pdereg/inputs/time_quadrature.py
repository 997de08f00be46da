"""Nodes in time, for an integral that is not linear in f. Nothing here is collective."""

import numpy as np

from pdereg.base.arrays import Floats, Integers, runs
from pdereg.physics.time_bases import TimeBasis

_NODES = 8  # between two knots


def nodes_in_time(time: TimeBasis, times: Floats, count: int = _NODES) -> tuple[Integers, Floats, Floats]:
    """The row, the moment and the weight of each node, by row. A moment (n,) is one node of weight 1.

    An interval (n, 2) is cut at the knots, and each piece gets a Gauss rule of `count` nodes.
    """
    if times.ndim == 1 or not len(times):
        return np.arange(len(times)), times.ravel(), np.ones(len(times))
    cuts = time.knots
    if time.periodic:
        period = np.ptp(cuts)
        laps = np.floor((np.array([times.min(), times.max()]) - cuts[0]) / period)
        cuts = (cuts[:-1] + period * np.arange(laps[0], laps[1] + 1)[:, None]).ravel()
    cuts = np.r_[-np.inf, cuts, np.inf]
    first = np.searchsorted(cuts, times[:, 0], side="right") - 1
    row, piece = runs(first, np.searchsorted(cuts, times[:, 1], side="left") - first)
    starts = np.maximum(cuts[piece], times[row, 0])[:, None]
    halves = (np.minimum(cuts[piece + 1], times[row, 1])[:, None] - starts) / 2
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.repeat(row, count), (starts + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def rule_in_time(time: TimeBasis, count: int) -> tuple[Floats, Floats]:
    """Moments and their weights, over the model's whole span."""
    if time.is_steady:
        return time.knots, np.ones(1)
    return nodes_in_time(time, time.knots[None, [0, -1]], count)[1:]

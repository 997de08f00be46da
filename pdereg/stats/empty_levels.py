"""Finite levels for islands that have only zeros, or only successes. All of it is collective.

Such a level gets the conjugate prior that is worth half an event at the rate of all the data. An island where
E events were expected then has ½/(E + ½) of that rate, and the standard error √2 in its logarithm. The prior
is more data at the same rows, so it only changes their y and their weights.
"""

from dataclasses import replace

import numpy as np
import scipy

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import total
from pdereg.stats.problem import Problem
from pdereg.stats.separation import separated_rows
from pdereg.stats.span import scaled_rows

_EVENTS = 0.5


def with_finite_levels(problem: Problem, silent: Booleans) -> Problem:
    """`problem` with a prior on each free level that has no finite estimate; itself if there is none.

    The rows (n,) that are `silent` put no bound on any level.
    """
    rows, smoother = problem.rows, problem.smoother
    free = smoother.free[:, smoother.free_terms < smoother.prior.field_count]
    edges = problem.family.edges(problem.y)
    empty = separated_rows(rows, edges, scaled_rows(~silent, free), np.zeros((rows.size, 0)))
    if not (listed := rows.describe(empty, problem.row_names)):
        return problem
    means = _flat_means(problem)
    unseen = empty * problem.weights * np.where(edges > 0, 1 - means, means)
    levels = abs(free).argmax(axis=1) if rows.size else np.zeros(0, dtype=int)
    expected = total(rows.comm, np.bincount(levels, unseen, free.shape[1]))
    added = np.zeros(rows.size)
    added[empty] = _EVENTS / np.maximum(expected[levels[empty]], 1e-12)
    return replace(
        problem,
        y=(problem.y + added * means) / (1 + added),
        weights=problem.weights * (1 + added),
        doubt=(
            f"A separate part of the domain, or a stretch of time, has only zeros (or only successes) in {listed}, "
            "so its level has no finite estimate of its own. It was given half an event (or failure) at the rate "
            "of all the data: trust its interval more than its estimate."
        ),
    )


def _flat_means(problem: Problem) -> Floats:
    """The means (n,) of one level for all rows, whose total is that of the data."""
    rows = problem.rows
    family = problem.family
    observed = rows.sum(problem.weights * problem.y)
    centre = float(family.predictor(observed / rows.sum(problem.weights)))

    def excess(level: float) -> float:
        return rows.sum(problem.weights * family.mean(level + problem.offset)) - observed

    level = scipy.optimize.brentq(
        excess, centre - rows.max(problem.offset) - 1, centre + rows.max(-problem.offset) + 1
    )
    return family.mean(level + problem.offset)

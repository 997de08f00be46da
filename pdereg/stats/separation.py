"""Whether a discrete family's estimates are finite, from the data alone. All of it is collective.

The penalty bounds every direction but the covariates and the free fields. So the estimate is infinite exactly if
some combination of those lowers η only in rows of zeros, raises it only in rows of nothing but successes, and
moves a row (Albert and Anderson, 1984). That is a linear programme, whatever λ, the link and the solver.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import from_root
from pdereg.base.rows import Rows
from pdereg.stats.design import Design, orthonormal

_ROUNDING = 1e-9  # of a row of unit length
_MOVED = 1e-7
_ROWS_AT_ONCE = 50  # that each rank adds to the programme


class Separation(NamedTuple):
    """The rows (n,) whose means run to an edge, and a message with the cause and the remedy, or ''."""

    rows: Booleans
    message: str


def find_separation(rows: Rows, edges: Floats, design: Design, free: Floats, row_names: Any) -> Separation:
    """Which rows are separated, and by which covariates."""
    covariates = design.centred @ design.triangle
    separated = separated_rows(rows, edges, np.hstack([free, covariates]))
    if not (listed := rows.describe(separated, row_names)):
        return Separation(separated, "")
    needed = list(range(len(design.names)))
    for column in reversed(range(len(design.names))):
        others = [other for other in needed if other != column]
        without = separated_rows(rows, edges, np.hstack([free, covariates[:, others]]))
        if rows.sum(without) == rows.sum(separated):
            needed = others
    return Separation(separated, _message([design.names[column] for column in needed], listed))


def _message(names: list[str], listed: str) -> str:
    outcome = f"in {listed} the fitted means run to the edge of their range"
    if not names:
        return (
            f"A level of the field has no finite estimate: {outcome}. Join that part of the domain to the "
            "rest, or add a reaction term."
        )
    cause = f"The covariate {names[0]!r}" if len(names) == 1 else f"A combination of the covariates {names}"
    return (
        f"{cause} separates the outcomes, so β has no finite estimate: {outcome}, and their intervals and "
        "the tests of those coefficients mean nothing. Drop the covariate, merge a factor's level that has "
        "only zeros (or only successes) with another, or leave those rows out."
    )


def separated_rows(rows: Rows, edges: Floats, directions: Floats) -> Booleans:
    """The rows (n,) that a combination of `directions` (n, m) fits ever better, at no cost to any other.

    `edges` (n,) is −1 where the likelihood rises for ever as η falls, +1 where it does as η rises, and else 0.
    """
    separated = np.zeros(rows.size, dtype=bool)
    if not directions.shape[1] or not rows.sum(edges != 0):
        return separated
    basis = orthonormal(rows, directions)
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    basis /= np.where(lengths > _ROUNDING / rows.count, lengths, np.inf)
    gains = edges[:, None] * (basis @ _null_space(rows, basis[edges == 0]))
    # One solution may leave rows that another moves. Those already moved bind no later one.
    for _ in range(gains.shape[1]):
        moved = gains @ _best_direction(rows, gains) > _MOVED
        if not rows.sum(moved):
            break
        separated |= moved
        gains[moved] = 0.0
    return separated


def _null_space(rows: Rows, block: Floats) -> Floats:
    """The directions (m, k) that move no row of `block`. A Gram matrix would lose half the digits."""
    width = block.shape[1]
    triangles = rows.comm.allgather(np.linalg.qr(np.vstack([block, np.zeros((width, width))]), mode="r"))
    _, values, vectors = from_root(rows.comm, lambda: np.linalg.svd(np.vstack(triangles)))
    return vectors[values <= _ROUNDING * max(values.max(initial=0.0), 1.0)].T


def _best_direction(rows: Rows, gains: Floats) -> Floats:
    """The d in the unit box that maximises Σ gains·d with gains·d ≥ 0 in every row.

    Few rows bind, so the programme holds only those that an earlier solution broke.
    """
    objective = rows.sum(gains)
    binding = np.zeros((0, gains.shape[1]))
    waiting = np.ones(rows.size, dtype=bool)

    def solve() -> Floats:
        if not len(binding):
            return np.sign(objective)
        if len(objective) == 1:  # a row has ruled out the only way up
            return np.zeros(1)
        options = {"primal_feasibility_tolerance": _ROUNDING / 10}
        found = linprog(-objective, -binding, np.zeros(len(binding)), bounds=(-1, 1), options=options)
        return found.x if found.success else np.zeros_like(objective)

    while True:
        direction = from_root(rows.comm, solve)
        margins = gains @ direction
        broken = np.flatnonzero(waiting & (margins < -_ROUNDING))
        if not rows.sum(np.ones(len(broken))):
            return direction
        worst = broken[np.argsort(margins[broken])[:_ROWS_AT_ONCE]]
        waiting[worst] = False
        binding = np.vstack([binding, *rows.comm.allgather(gains[worst])])

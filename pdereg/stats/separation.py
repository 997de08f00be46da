"""Whether a discrete family's estimates are finite, from the data alone. All of it is collective.

The penalty bounds every direction but the covariates and the free fields. So the estimate is infinite exactly if
some combination of those lowers η only in rows of zeros, raises it only in rows of nothing but successes, and
moves a row (Albert and Anderson, 1984). That is a linear programme, whatever λ, the link and the solver.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array, hstack, vstack

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import collected, from_root, total
from pdereg.base.rows import Rows
from pdereg.stats.design import Design
from pdereg.stats.span import orthonormal, scaled_rows

_ROUNDING = 1e-9  # of a row of unit length
_MOVED = 1e-7
_PINNED = 1e-12  # of a Gram matrix, which has only half the digits
_TINY = np.finfo(float).tiny
_ROWS_AT_ONCE = 50  # that each rank adds to the programme


class Separation(NamedTuple):
    """The rows (n,) whose means run to an edge, and a message with the cause and the remedy, or ''."""

    rows: Booleans
    message: str


def find_separation(rows: Rows, edges: Floats, design: Design, free: csr_array, row_names: Any) -> Separation:
    """Which rows are separated, and by which covariates."""
    covariates = design.centred @ design.triangle
    separated = separated_rows(rows, edges, free, covariates)
    if not (listed := rows.describe(separated, row_names)):
        return Separation(separated, "")
    needed = list(range(len(design.names)))
    for column in reversed(range(len(design.names))):
        others = [other for other in needed if other != column]
        without = separated_rows(rows, edges, free, covariates[:, others])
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


def separated_rows(rows: Rows, edges: Floats, free: csr_array, covariates: Floats) -> Booleans:
    """The rows (n,) that a combination of `free` (n, m) and `covariates` (n, q) fits ever better, at no cost to any.

    `edges` (n,) is −1 where the likelihood rises for ever as η falls, +1 where it does as η rises, and else 0.
    """
    separated = np.zeros(rows.size, dtype=bool)
    if not (free.shape[1] + covariates.shape[1] and rows.sum(edges != 0)):
        return separated
    sizes = np.sqrt(total(rows.comm, (free**2).sum(axis=0)))
    free = csr_array(
        (free.data / np.maximum(sizes, _TINY)[free.indices], free.indices, free.indptr), free.shape
    )
    basis = csr_array(hstack([free[:, sizes > 0], csr_array(orthonormal(rows, covariates))], format="csr"))
    lengths = np.sqrt((basis**2).sum(axis=1))
    basis = scaled_rows(1 / np.where(lengths > _ROUNDING / rows.count, lengths, np.inf), basis)
    inner = basis[edges == 0]
    if _pins_all(rows, inner):
        return separated
    gains = scaled_rows(edges, basis)
    # One solution may leave rows that another moves. Those already moved bind no later one.
    for _ in range(gains.shape[1]):
        moved = gains @ _best_direction(rows, gains, inner) > _MOVED
        if not rows.sum(moved):
            break
        separated |= moved
        gains = scaled_rows(~moved, gains)
    return separated


def _pins_all(rows: Rows, block: csr_array) -> bool:
    """Whether every direction clearly moves some row of `block`, which spares most counts the programme."""
    gram = rows.sparse_sum(block.T @ block)

    def decide() -> bool:
        diagonal = gram.diagonal()
        least = _PINNED * diagonal.max(initial=1.0)
        if (diagonal <= least).any():
            return False
        return gram.nnz == len(diagonal) or bool(np.linalg.eigvalsh(gram.toarray())[0] > least)

    return from_root(rows.comm, decide)


def _best_direction(rows: Rows, gains: csr_array, inner: csr_array) -> Floats:
    """The d in the unit box that maximises Σ gains·d, with gains·d ≥ 0 and inner·d = 0 in every row.

    Few rows bind, so the programme holds only those that an earlier solution broke.
    """
    objective = total(rows.comm, gains.sum(axis=0))
    conditions = csr_array(vstack([gains, inner, -inner], format="csr"))
    binding = csr_array((0, len(objective)))
    waiting = np.ones(conditions.shape[0], dtype=bool)

    def solve() -> Floats:
        if not binding.shape[0]:
            return np.sign(objective)
        if len(objective) == 1:  # a row has ruled out the only way up
            return np.zeros(1)
        options = {"primal_feasibility_tolerance": _ROUNDING / 10}
        found = scipy.optimize.linprog(
            -objective, -binding, np.zeros(binding.shape[0]), bounds=(-1, 1), options=options
        )
        return found.x if found.success else np.zeros_like(objective)

    while True:
        direction = from_root(rows.comm, solve)
        margins = conditions @ direction
        broken = np.flatnonzero(waiting & (margins < -_ROUNDING))
        if not rows.sum(np.ones(len(broken))):
            return direction
        broken = broken[np.argsort(margins[broken])]
        worst_by_island = np.unique(conditions.indices[conditions.indptr[broken]], return_index=True)[1]
        worst = np.union1d(broken[:_ROWS_AT_ONCE], broken[worst_by_island])
        waiting[worst] = False
        binding = csr_array(vstack([binding, *(collected(rows.comm, conditions[worst]) or ())], format="csr"))

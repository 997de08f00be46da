"""The derivatives of the stack's penalty in log λ and θ, with f held fixed. All of it is collective.

The stack has been set to the θ of the `setting`.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import total
from pdereg.smoother import Setting, Solution, Tunable, weight_name
from pdereg.solvers.terms.stack import Placed, Stack
from pdereg.solvers.terms.term import Change


def penalties(stack: Stack, setting: Setting, left: Solution, right: Solution) -> Floats:
    """(terms, k) the bilinear form of each term's λ·penalty."""
    products = left.g * stack.apply_mass(right.g)
    if stack.has_roughness:
        products += setting.lam * left.f * stack.apply_roughness(right.f, has_level=True)
    return stack.sums(products)


def penalty_slopes(
    stack: Stack, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
) -> Floats:
    """See `Smoother.sensitivity`."""
    by_term = penalties(stack, setting, left, right).sum(axis=1)
    slopes = np.zeros(_first_columns(wanted)[-1])
    at_once: dict[str, Floats] = {}
    if any(tunable.role == "field" for tunable in wanted):
        for term, rows, ratio in stack:
            at_once |= term.field_slopes(left, right, rows, setting.lam * ratio)
    for first, tunable in zip(_first_columns(wanted), wanted, strict=False):
        slopes[first : first + len(tunable.start)] = at_once.get(tunable.name, 0.0)
    for column, (_, rows, ratio), change in _changes(stack, wanted, at_once):
        lam = setting.lam * ratio
        if change.operator is not None:
            there = np.vdot(left.g[rows], _moved_misfit(change, right, rows))
            back = there if left is right else np.vdot(right.g[rows], _moved_misfit(change, left, rows))
            slopes[column] += np.sqrt(lam) * (there + back)
        if change.roughness is not None:
            slopes[column] += lam * np.vdot(left.f[rows], change.roughness(right.f[rows]))
    slopes = total(stack.coefficients.comm, slopes)
    slopes[0] = by_term.sum()
    for column, index in _weights(stack, wanted):
        slopes[column] = by_term[index]
    return slopes


def penalty_loads(stack: Stack, setting: Setting, fit: Solution, wanted: Sequence[Tunable]) -> Floats:
    """(2, N, p) the derivatives of the mixed matrix times one `fit`, or loads that have the same effect on f."""
    loads = np.zeros((2, stack.coefficients.size, _first_columns(wanted)[-1]))
    loads[0, :, :1] = setting.lam * stack.apply_roughness(fit.f, has_level=True)
    loads[1, :, :1] = stack.apply_mass(fit.g)
    for column, index in _weights(stack, wanted):
        rows = list(stack)[index].rows
        loads[:, rows, column] = loads[:, rows, 0]
    for column, (_, rows, ratio), change in _changes(stack, wanted):
        lam = setting.lam * ratio
        if change.operator is not None:
            loads[0, rows, column] = np.sqrt(lam) * change.operator(fit.g[rows], True)[:, 0]
            loads[1, rows, column] = np.sqrt(lam) * _moved_misfit(change, fit, rows)[:, 0]
        if change.roughness is not None:
            loads[0, rows, column] += lam * change.roughness(fit.f[rows])[:, 0]
    return loads


def _moved_misfit(change: Change, solution: Solution, rows: slice) -> Floats:
    assert change.operator is not None
    return change.operator(solution.f[rows], False) - change.source * solution.affine


def _first_columns(wanted: Sequence[Tunable]) -> Integers:
    """Where each of the `wanted` starts, after log λ, and then the end."""
    return np.cumsum([1, *(len(tunable.start) for tunable in wanted)])


def _weights(stack: Stack, wanted: Sequence[Tunable]) -> Iterator[tuple[int, int]]:
    """The column and the term of each weight of a whole term."""
    names = [weight_name(term.name) for term in stack.terms]
    for first, tunable in zip(_first_columns(wanted), wanted, strict=False):
        if tunable.name in names:
            yield first, names.index(tunable.name)


def _changes(
    stack: Stack, wanted: Sequence[Tunable], done: Collection[str] = ()
) -> Iterator[tuple[int, Placed, Change]]:
    """Each other column, once with every term that it changes."""
    for first, tunable in zip(_first_columns(wanted), wanted, strict=False):
        for placed in stack:
            if tunable.name not in done and any(own.name == tunable.name for own in placed.term.tunables):
                for entry, change in enumerate(placed.term.changes(tunable)):
                    yield first + entry, placed, change

"""Terms that repeat each other or the constant: mended if the user's meaning is plain, and otherwise refused.

The fit checks its columns too, but knows nothing of the terms that they come from. What is refused here, it
would refuse as well.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, collected, from_root, together
from pdereg.base.rows import Rows
from pdereg.effects.effect import Varying, split_columns
from pdereg.effects.smooth import Smooth
from pdereg.formulas.causes import Origin, cause
from pdereg.formulas.dependence import TOLERANCE, first_dependent, triangle_of
from pdereg.formulas.formula import Formula
from pdereg.formulas.linear import LinearTerms, as_cells


def encode_independent(
    comm: MPI.Comm,
    formula: Formula,
    frame: pd.DataFrame,
    leaves_constants_free: Callable[[], bool],
    integrals: bool,
) -> Floats:
    """`formula.encode` of each rank's fitted rows, once its unpenalised columns are independent. Collective.

    If the rows are `integrals`, the level of the field is not a constant in them, but goes with their size.
    """
    is_free = cache(leaves_constants_free)
    linear = formula.linear
    while True:
        if not linear.intercept and linear.settle(comm, frame) and is_free():
            # One column for each level would repeat the level of the field.
            linear.intercept = True
            linear.settle(comm, frame)
        with together(comm):
            encoded = formula.encode(frame)
        columns, sources = _unpenalised(formula, encoded)
        # The fit names the rows that are not finite.
        if not sources or anywhere(comm, ~np.isfinite(columns)):
            return encoded
        has_constant = linear.intercept or (not integrals and is_free())
        triangle, dependent = _factorised(comm, columns, has_constant)
        if dependent is None:
            return encoded
        if linear.reduced or not (bases := _adding_up_to_one(comm, linear, frame)):
            break
        linear.reduced = bases
        linear.settle(comm, frame)
    shares = collected(comm, frame[formula.columns]) or []

    def explain() -> str:
        whole = pd.concat([share for share in shares if len(share)], ignore_index=True)
        return cause(linear, whole, triangle, sources, dependent)

    raise InputError(from_root(comm, explain))


def _unpenalised(formula: Formula, encoded: Floats) -> tuple[Floats, list[Origin]]:
    """The columns that no penalty holds, those of the effects first, and the term of each."""
    covariates, values = split_columns(encoded, formula.effects)
    terms = [term for term in formula.penalised for _ in term.effects]
    columns = []
    sources = []
    for term, effect, column in zip(terms, formula.effects, values, strict=True):
        if isinstance(effect, Varying):
            part = f"the constant effect of {term.expressions[0].label}"
        elif isinstance(effect, Smooth) and effect.free:
            part = f"the straight line in {effect.variable}"
        else:
            continue
        columns.append(column)
        sources.append(Origin(term.name, (), part))
    sources += [Origin(":".join(labels), tuple(labels)) for labels in formula.linear.sources]
    return np.hstack([*columns, covariates]), sources


def _factorised(comm: MPI.Comm, columns: Floats, has_constant: bool) -> tuple[Floats, int | None]:
    """Their triangle, less the constant if the model has it, and the first column that is dependent."""
    rows = Rows(comm, len(columns))
    noise = 1e-13 * rows.norms(columns)
    if has_constant:
        for _ in range(2):  # the second pass removes what rounding left of a large mean
            columns = columns - rows.sum(columns) / rows.count
    spreads = rows.norms(columns)
    triangle = triangle_of(comm, np.where(spreads > noise, columns, 0.0))
    return triangle, first_dependent(triangle, np.maximum(TOLERANCE * spreads, noise))


def _adding_up_to_one(comm: MPI.Comm, linear: LinearTerms, frame: pd.DataFrame) -> list[str]:
    """The labels of the bases, such as `cr(a, df=4)`, whose columns add up to 1 in every row."""
    found = []
    for label, factor in linear.factors.items():
        with together(comm):
            cells = as_cells(factor.evaluate(frame)) if len(frame) else None
            adds_up = cells is None or (cells.shape[1] > 1 and np.allclose(cells.sum(axis=1), 1, 0, 1e-9))
        if not anywhere(comm, not adds_up):
            found.append(label)
    return found

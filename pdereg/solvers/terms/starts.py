"""Where the search for each term's weight starts. All of it is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Tunable, usual_modes, weight_name
from pdereg.solvers.rates import Rates
from pdereg.solvers.terms.blocks import BlockTerm
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack

_REACH = np.log(1e12)  # on each side of its start, for the ratio of two weights


def starting_lams(stack: Stack, counts: Floats, rows: int) -> Floats:
    """The weight of each term at its present θ, for `rows` data whose weight on the coefficients is `counts` (N,).

    The field of the shortest range gets the degrees of freedom that suit a lone one, and the others fewer.
    """
    summed = [term for term in stack.terms if isinstance(term, FieldTerm) and term.is_summed]
    by_range = sorted(summed, key=lambda term: -round(Rates(term.operators).decay, 6))
    lams = []
    for term, own, _ in stack:
        if isinstance(term, BlockTerm):
            lams.append(term.starting_lam(counts[own]))
            continue
        assert isinstance(term, FieldTerm)
        operators = term.operators
        rates = Rates(operators)
        place = by_range.index(term) if term.is_summed else 0.5
        modes = usual_modes(rows, operators.dofs.count, operators.domain.cell_dim) ** (1 / (1 + place))
        lams.append(term.density(counts[own], 0.0) / rates.stiffness(rates.at(modes) + rates.reaction))
    return np.array(lams)


def weight_tunables(stack: Stack, counts: Floats, rows: int) -> list[Tunable]:
    """The weights of all terms but the first, as ratios to λ."""
    if len(stack.terms) == 1:
        return []
    lams = starting_lams(stack, counts, rows)
    return [
        Tunable(
            name=weight_name(term.name),
            role="weight",
            start=start,
            lower=start - _REACH,
            upper=start + _REACH,
            power=-1.0,
            is_relative=True,
            of_effect=not term.is_summed,
        )
        for term, start in zip(stack.terms[1:], np.log(lams[1:, None] / lams[0]), strict=True)
    ]

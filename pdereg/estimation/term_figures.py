"""What a term's weight means in the user's units, when its penalty is read as a prior. All of it is collective."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from pdereg.base.arrays import Floats
from pdereg.effects.grouped import Grouped
from pdereg.geometry.meshed import term_dim
from pdereg.physics.pde import Unknown
from pdereg.physics.penalty import Penalty
from pdereg.physics.terms import make_term
from pdereg.smoother import Theta
from pdereg.solvers.terms.blocks import BlockTerm
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack
from pdereg.stats.problem import State
from pdereg.stats.stationary import stationary_range, stationary_variance
from pdereg.tables.rasters.raster import is_raster


class TermFigures(NamedTuple):
    """None stands for a figure that the term does not have.

    Attributes:
        sd: On the link scale; (w,) for a random effect of w > 1 columns, whose `correlation` is (w, w).
        range: Under a tensor it is (d,), from the major axis to the minor.
    """

    edf: float
    sd: float | Floats | None = None
    range: float | Floats | None = None
    correlation: Floats | None = None


def figures_by_term(stack: Stack, state: State, shares: Floats, scale: float) -> list[TermFigures]:
    """The prior covariance of a term is `scale` times the inverse of its weighted penalty."""
    stack.set(state.theta)
    figures = []
    for (term, _, ratio), share in zip(stack, shares.tolist(), strict=True):
        variance = scale / (state.lam * ratio)
        if isinstance(term, BlockTerm) and isinstance(term.effect, Grouped):
            figures.append(_of_levels(share, variance * term.effect.covariance(state.theta)))
        elif isinstance(term, FieldTerm) and not term.operators.has_time:
            figures.append(field_figures(share, term.operators.penalty, state.theta, variance))
        else:
            figures.append(TermFigures(share))
    return figures


def _of_levels(edf: float, covariance: Floats) -> TermFigures:
    sd = np.sqrt(np.diag(covariance))
    if len(sd) == 1:
        return TermFigures(edf, float(sd[0]))
    return TermFigures(edf, sd, correlation=covariance / np.outer(sd, sd) if sd.all() else np.eye(len(sd)))


def field_figures(edf: float, penalty: Penalty, theta: Theta, variance: float | None) -> TermFigures:
    """Far from the boundary. In the coordinates x/√K the diffusion is 1, and volumes are divided by √det K."""
    pde = penalty.pde
    domain = penalty.basis.domain
    if not (penalty.is_symmetric and all(map(_is_constant, (pde.diffusion, pde.reaction, pde.weight)))):
        return TermFigures(edf)
    reaction = _reaction(penalty, theta)
    diffusions = np.linalg.eigvalsh(penalty.mean_diffusion(theta))[::-1]
    is_round = diffusions[0] <= (1 + 1e-9) * diffusions[-1]
    # A surface feels another part of a tensor wherever it turns.
    if reaction <= 0 or diffusions[-1] <= 0 or not (is_round or term_dim(domain) == domain.cell_dim):
        return TermFigures(edf)
    lengths = np.sqrt(diffusions[: domain.cell_dim])
    weight = penalty.weight.typical
    terms = (domain.cell_dim, reaction, penalty.tension(theta) / weight)
    sd = (
        None
        if variance is None
        else float(np.sqrt(variance / weight * stationary_variance(*terms) / lengths.prod()))
    )
    ranges = lengths * stationary_range(*terms)
    return TermFigures(edf, sd, float(ranges[0]) if is_round else ranges)


def _is_constant(term: Any) -> bool:
    if isinstance(term, Unknown):
        return not term.varying and (term.times is None or _is_constant(term.times))
    if isinstance(term, ufl.core.expr.Expr):
        varying = (ufl.Coefficient, ufl.geometry.GeometricQuantity)
        return not any(ufl.algorithms.analysis.extract_type(term, kind) for kind in varying)
    return not (callable(term) or is_raster(term))


def _reaction(penalty: Penalty, theta: Theta) -> float:
    """c, which is constant."""
    known = penalty.pde.reaction
    factor = 1.0
    if isinstance(known, Unknown):
        factor = penalty.parameters(theta)[f"reaction{penalty.position.suffix}"]
        known = 1.0 if known.times is None else known.times
    penalty.set(theta)
    return factor * float(make_term("reaction", known, penalty.basis).averager(penalty.basis)())

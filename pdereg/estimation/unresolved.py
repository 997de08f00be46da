"""The variance of the detail that a mesh is too coarse to hold. All of it is collective.

A field with the reaction c and the tension τ has the spectrum 1/(λ(k² + c)(k² + c + τ)). A mesh with ν nodes in
each unit of space has as many waves as there are below some wavenumber, and holds those below about half of it.
"""

from math import gamma, pi

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.estimate import Estimation
from pdereg.solvers.terms.field import FieldTerm

_HELD = 0.55  # the elements' variance falls short as if they stopped at 0.4 to 0.6 of that wavenumber
_NODES = 24


def unresolved_variances(estimation: Estimation) -> Floats | None:
    """(N,) at the first field's dofs, in units of the scale, for diffusions of determinant 1. None with time."""
    smoother = estimation.smoother
    if smoother.has_time:
        return None
    state = estimation.state
    smoother.stack.set(state.theta)
    dim = smoother.dimension
    ball = pi ** (dim / 2) / gamma(dim / 2 + 1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    shares = (nodes + 1) / 2
    variances = np.zeros(smoother.first.coefficients.size)
    for term, _, ratio in smoother.stack:
        if not (isinstance(term, FieldTerm) and term.is_summed):
            continue
        operators = term.operators
        node_measure = np.maximum(term.published(term.lumped), smoother.first.lumped)
        wavenumbers = _HELD * 2 * pi * (ball * node_measure) ** (-1 / dim) / shares
        rates = wavenumbers**2 + operators.mean_reaction
        spectrum = 1 / (state.lam * ratio * rates * (rates + operators.tension))
        variances += dim * ball / (2 * pi) ** dim * (wavenumbers**dim * spectrum) @ (weights / 2 / shares)
    return variances

"""The variance of the detail that a mesh is too coarse to hold. All of it is collective.

A field with the reaction c and the tension τ has the spectrum 1/(λ(k² + c)(k² + c + τ)). A mesh with ν nodes in
each unit of space has as many waves as there are below some wavenumber, and the rest are unresolved.
"""

from math import gamma, pi

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.estimate import Estimation
from pdereg.geometry.regions import Regions
from pdereg.solvers.terms.field import FieldTerm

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
        wavenumbers = 2 * pi * (ball * node_measure) ** (-1 / dim) / shares
        rates = wavenumbers**2 + operators.mean_reaction
        spectrum = 1 / (state.lam * ratio * rates * (rates + operators.tension))
        variances += dim * ball / (2 * pi) ** dim * (wavenumbers**dim * spectrum) @ (weights / 2 / shares)
    if not state.problem.is_linear or isinstance(estimation.observations.inputs.where, Regions):
        return variances
    # λ falls to make up for a coarse mesh, which overstates the detail. At the rows it is only a part of the noise.
    at_rows = noise_share(estimation, variances)
    typical = at_rows * state.problem.rows.count / state.problem.rows.sum(state.problem.weights)
    return variances - max(1 - 1 / at_rows, 0.0) * np.minimum(variances, typical)


def noise_share(estimation: Estimation, variances: Floats) -> float:
    """The mean over the fitted rows of `variances` (N,), as a share of each row's noise."""
    problem = estimation.state.problem
    at_dofs = np.zeros((problem.smoother.coefficients.size, 1))
    at_dofs[: len(variances), 0] = variances
    return float(
        problem.rows.sum(problem.weights * problem.smoother.field_at_rows(at_dofs)) / problem.rows.count
    )

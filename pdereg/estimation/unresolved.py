"""The variance of the detail that a mesh is too coarse to hold. All of it is collective.

A field with the reaction c and the tension τ has the spectrum 1/(λ(k² + c)(k² + c + τ)). A mesh with ν nodes in
each unit of space has as many waves as there are below some wavenumber, and the rest are unresolved.
"""

from math import gamma, pi

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack
from pdereg.stats.problem import Problem, State

_NODES = 24


def unresolved_variances(stack: Stack, state: State, is_areal: bool, roughness: float = 1.0) -> Floats | None:
    """(N,) at the first field's dofs, in units of the scale. None with time or a transport, whose spectra differ."""
    smoother = state.problem.smoother
    fields = [(term, ratio) for term, _, ratio in stack if isinstance(term, FieldTerm) and term.is_summed]
    if smoother.prior.has_time or not all(term.operators.penalty.is_symmetric for term, _ in fields):
        return None
    stack.set(state.theta)
    dim = smoother.scales.dimension
    ball = pi ** (dim / 2) / gamma(dim / 2 + 1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    variances = np.zeros(stack.first.coefficients.size)
    for term, ratio in fields:
        operators = term.operators
        # In the coordinates x/√K the diffusion is 1, and volumes are divided by √det K.
        volume = np.sqrt(np.linalg.eigvalsh(operators.penalty.mean_diffusion(state.theta))[::-1][:dim].prod())
        if not volume > 0:
            return None
        node_measure = np.maximum(term.published(term.lumped), stack.first.lumped)[:, 0] / volume
        lowest = 2 * pi * (ball * node_measure) ** (-1 / dim)
        factor = roughness * dim * ball / (2 * pi) ** dim / (state.lam * ratio * volume)
        for share, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            rates = (lowest / share) ** 2 + operators.mean_reaction
            variances += (
                factor
                * weight
                / share
                * (lowest / share) ** dim
                / (rates * (operators.typical_weight * rates + operators.tension))
            )
    problem = state.problem
    if not problem.is_linear or is_areal:
        return variances
    # λ falls to make up for a coarse mesh, which overstates the detail. At the rows it is only a part of the noise.
    at_rows = noise_share(problem, variances)
    typical = at_rows * problem.rows.count / problem.rows.sum(problem.weights)
    return variances - max(1 - 1 / at_rows, 0.0) * np.minimum(variances, typical)


def noise_share(problem: Problem, variances: Floats) -> float:
    """The mean over the fitted rows of `variances` (N,), as a share of each row's noise."""
    at_dofs = np.zeros((problem.smoother.coefficients.size, 1))
    at_dofs[: len(variances), 0] = variances
    return float(
        problem.rows.sum(problem.weights * problem.smoother.observation.of_field(at_dofs))
        / problem.rows.count
    )

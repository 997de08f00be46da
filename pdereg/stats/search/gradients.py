"""What moves through the fit itself when λ and θ do. It costs one adjoint solve. All of it is collective."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, SLOPE_TOLERANCE, Tunable
from pdereg.stats.curvature import with_curvature
from pdereg.stats.problem import State
from pdereg.stats.regression import LinearFit

_TINY = np.finfo(float).tiny


class Evaluation(NamedTuple):
    """A criterion, its gradient in log λ and then in the wanted entries of θ, and what else was found."""

    value: float
    gradient: Floats
    edf: float = np.nan
    information: Floats | None = None


class Criterion(Protocol):
    def __call__(self, state: State, wanted: Sequence[Tunable]) -> Evaluation: ...


def through_the_fit(state: State, by_eta: Floats, wanted: Sequence[Tunable]) -> Floats:
    """The gradient of a function of the fitted η, from its derivative (n,) in η and one adjoint solve."""
    return along_adjoint(state, adjoint_of(state, by_eta), wanted)


def adjoint_of(
    state: State, by_eta: Floats, by_field: Floats | None = None, *, roughly: bool = False
) -> LinearFit:
    """The Hessian's inverse times a gradient, of which `by_field` (N, 1) comes through the Ψ of curved rows.

    `roughly`, the Hessian has Fisher's weights, which spares a factorisation.
    """
    problem = state.problem
    newton = state.regression
    if not (problem.is_linear or roughly):
        bends = problem.family.slopes(problem.y, state.eta)[1]
        # Under a canonical link Newton's weights are Fisher's, whose factors are at hand.
        if problem.rows.sum(~np.isclose(bends, problem.family.information(state.eta), rtol=1e-10, atol=0.0)):
            newton = state.reweighted(bends)
    adjoint = newton.fit((by_eta / newton.setting.weights)[:, None], tolerance=SLOPE_TOLERANCE)
    if not problem.smoother.observation.curved:
        return adjoint
    if by_field is not None:
        adjoint = adjoint + newton.respond(by_field)
    return with_curvature(newton, state.score, adjoint, PROBE_TOLERANCE)


def along_adjoint(state: State, adjoint: LinearFit, wanted: Sequence[Tunable]) -> Floats:
    smoother = state.problem.smoother
    return -smoother.prior.sensitivity(state.last.setting, adjoint.fields, state.estimate.fields, wanted)


def log_weight_slope(state: State) -> Floats:
    """d log w/dη for Fisher's weights. It is a smooth function of one variable, so a difference will do."""
    family = state.problem.family
    step = 1e-5 * (state.eta if family.link == "inverse" else 1.0)
    above = np.maximum(family.information(state.eta + step), _TINY)
    below = np.maximum(family.information(state.eta - step), _TINY)
    return np.log(above / below) / (2 * step)

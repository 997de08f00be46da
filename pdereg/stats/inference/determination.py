"""How well λ and the unknowns are determined, from the curvature of REML. All of it is collective.

With Σ the inverse of that curvature and J the fit's derivative, JΣJᵀ is what their uncertainty adds to the fit's
(Kass and Steffey, 1989).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.smoother import PROBE_TOLERANCE, Theta, Tunable
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.descent import moved
from pdereg.stats.search.lam import spectra_at
from pdereg.stats.search.likelihood import average_information, reml_by_draws, reml_by_traces
from pdereg.stats.search.limits import is_explained_exactly, lam_limits
from pdereg.stats.search.request import Choice, Request

_LAM_RANGE = 40.0  # of log λ
_DIFFERENCE = 0.05
_DRAWS = 16
_GRID = 400
_QUANTILES = 3


class Shifts(NamedTuple):
    """k changes of the coefficients f (N, k) and γ (q, k), whose outer products sum to JΣJᵀ.

    The fit's variance at a known λ is on average its scale times edf/n, so λ's uncertainty also makes that `widen`.
    """

    f: Floats
    gamma: Floats
    widen: float = 1.0


@dataclass(frozen=True, eq=False)
class Curvature:
    """`root` (1 + entries, k) has Σ = root·rootᵀ, for log λ and then the entries of the `tunables`.

    `fields` are further directions of unit variance, in the unknowns that vary in space. It `has_lam_alone` if nothing
    else was estimated, and the working model gives λ a likelihood.
    """

    state: State
    tunables: Sequence[Tunable]
    root: Floats
    fields: Sequence[Tunable]
    has_lam_alone: bool

    @classmethod
    def of(cls, choice: Choice, request: Request) -> "Curvature":
        state = choice.state
        smoother = state.problem.smoother
        # An automatic fit holds what its own trials have estimated.
        estimated = smoother.tunables if request.is_compared else request.left_open(smoother.tunables)
        tunables = [one for one in estimated if one.role != "field"]
        widths = np.concatenate([[_LAM_RANGE], *(one.upper - one.lower for one in tunables)])
        is_free = np.ones(len(widths), dtype=bool)
        is_free[0] = request.is_compared or request.given_lam is None
        root = np.zeros((len(widths), 0))
        if is_free.any() and not is_explained_exactly(state.problem):  # such data have one fit at any λ and θ
            information = _information(choice, tunables)[np.ix_(is_free, is_free)]
            values, vectors = state.problem.rows.eigh(information)
            # What the data leave open still lies within its bounds.
            precision = vectors * np.maximum(values, 0.0) @ vectors.T + np.diag(12 / widths[is_free] ** 2)
            covariance = np.linalg.inv(precision)
            if choice.criterion != "reml" and any(one.role != "weight" for one in tunables):
                # Another criterion's estimate is unsure by its distance from the likelihood's as well.
                step = covariance @ _gradient(state, tunables)[is_free]
                step /= max(np.abs(4 * step / widths[is_free]).max(), 1.0)
                covariance += np.outer(step, step)
            root = np.zeros((len(widths), is_free.sum()))
            root[is_free] = np.linalg.cholesky((covariance + covariance.T) / 2)
        has_lam_alone = not estimated and _has_likelihood(choice)
        return cls(state, tunables, root, choice.spread.draws if choice.spread else [], has_lam_alone)

    def after(self, step: Floats) -> tuple[float, Theta]:
        """λ and θ. Not collective."""
        return self.state.lam * float(np.exp(step[0])), moved(self.state.theta, self.tunables, step[1:])

    def shifts(self) -> Shifts:
        """J·root, and the same for the `fields`, at one solve for each column."""
        state = self.state
        if not (self.root.size or self.fields):
            return Shifts(state.estimate.fields.f[:, :0], state.estimate.gamma[:, :0])
        if self.has_lam_alone and state.problem.traces.sees_every_lam:
            return _across_lam(state)
        regression = state.regression
        loads = regression.smoother.loads(
            state.last.setting, state.estimate.fields, [*self.tunables, *self.fields]
        )
        few = len(self.root)
        on_f, on_g = (np.hstack([load[:, :few] @ self.root, load[:, few:]]) for load in loads)
        nothing = np.zeros((regression.rows.size, on_f.shape[1]))
        change = regression.fit(nothing, load=(on_f, on_g), tolerance=PROBE_TOLERANCE)
        return Shifts(change.fields.f, change.gamma)


def _has_likelihood(choice: Choice) -> bool:
    """Not for events or separated data, nor where held-out rows have overruled it."""
    state = choice.state
    is_regular = state.problem.family.has_residuals and not state.doubt
    return choice.criterion in ("gcv", "reml") and is_regular


def _across_lam(state: State) -> Shifts:
    """The fits at some quantiles of λ's posterior, under a prior that is even in the degrees of freedom.

    A tangent would not do for few rows: a flat fit does not move with λ, though the data allow a rougher one.
    """
    problem = state.problem
    spectrum = next(spectra_at(state, "reml"))
    lams = np.geomspace(*spectrum.usable(lam_limits(problem, state.theta)), _GRID)
    scores = spectrum.reml(lams)
    weights = np.exp((scores.min() - scores) / 2) * np.abs(np.gradient(spectrum.edf(lams)))
    shares = np.cumsum(weights)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    chosen = np.exp(np.interp(levels * shares[-1], shares, np.log(lams)))
    changes = [fit_at(problem, lam, state.theta, state).estimate - state.estimate for lam in chosen]
    f, gamma = np.hstack([one.fields.f for one in changes]), np.hstack([one.gamma for one in changes])
    widen = max(float(weights @ spectrum.edf(lams) / weights.sum() / spectrum.edf(state.lam)), 1.0)
    return Shifts(f / np.sqrt(_QUANTILES), gamma / np.sqrt(_QUANTILES), widen)


def _information(choice: Choice, tunables: Sequence[Tunable]) -> Floats:
    state = choice.state
    if state.problem.smoother.has_prior:
        with suppress(ConvergenceError):  # the PDE alone may be singular, which the hat matrix does not mind
            return average_information(state, tunables)
    if not tunables:  # half of Σσ², which for a smoother in two or three dimensions is about edf/2 or less
        return np.array([[max(choice.edf - state.problem.unpenalised, 0.0) / 4]])
    here = reml_by_traces(state, tunables).gradient
    changes = []
    for step in _DIFFERENCE * np.eye(len(here)):
        there = fit_at(
            state.problem, state.lam * np.exp(step[0]), moved(state.theta, tunables, step[1:]), state
        )
        changes.append((reml_by_traces(there, tunables).gradient - here) / _DIFFERENCE)
    return (np.array(changes) + np.array(changes).T) / 2


def _gradient(state: State, tunables: Sequence[Tunable]) -> Floats:
    if state.problem.smoother.has_prior:
        with suppress(ConvergenceError):
            return reml_by_draws(state, tunables, _DRAWS, with_value=False).gradient
    return reml_by_traces(state, tunables).gradient

"""How well λ and the unknowns are determined, from the curvature of REML. All of it is collective.

With Σ the inverse of that curvature and J the fit's derivative, JΣJᵀ is what their uncertainty adds to the fit's
(Kass and Steffey, 1989).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import PROBE_TOLERANCE, Theta, Tunable
from pdereg.stats.problem import State
from pdereg.stats.search.limits import is_explained_exactly
from pdereg.stats.search.reml import Reml, average_information
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.space import moved

_LAM_RANGE = 40.0  # of log λ
_DRAWS = 16


class Shifts(NamedTuple):
    """k changes of the coefficients f (N, k) and γ (q, k), whose outer products sum to JΣJᵀ.

    The fit's variance at a known λ and θ is to `widen` by a factor; see `Roughness`.
    """

    f: Floats
    gamma: Floats
    widen: float = 1.0


@dataclass(frozen=True, eq=False)
class Curvature:
    """`root` (1 + entries, k) has Σ = root·rootᵀ, for log λ and then the entries of the `tunables`.

    `fields` are further directions of unit variance, in the unknowns that vary in space.
    """

    state: State
    tunables: Sequence[Tunable]
    root: Floats
    fields: Sequence[Tunable]

    @classmethod
    def of(cls, choice: Choice, request: Request) -> "Curvature":
        state = choice.state
        smoother = state.problem.smoother
        tunables = [one for one in request.left_open(smoother.tunables) if one.role != "field"]
        widths = np.concatenate([[_LAM_RANGE], *(one.upper - one.lower for one in tunables)])
        is_free = np.ones(len(widths), dtype=bool)
        is_free[0] = request.given_lam is None
        free = np.flatnonzero(is_free)  # which leaves out the family's entries
        root = np.zeros((len(widths), 0))
        if is_free.any() and not is_explained_exactly(state.problem):  # such data have one fit at any λ and θ
            information = average_information(state, tunables)[np.ix_(free, free)]
            values, vectors = state.problem.rows.eigh(information)
            # What the data leave open still lies within its bounds.
            precision = vectors * np.maximum(values, 0.0) @ vectors.T + np.diag(12 / widths[is_free] ** 2)
            covariance = np.linalg.inv(precision)
            if choice.criterion != "reml" and any(one.role != "weight" for one in tunables):
                # Another criterion's estimate is unsure by its distance from the likelihood's as well.
                step = covariance @ Reml(tunables, draws=_DRAWS).sloped(state).gradient[free]
                step /= max(np.abs(4 * step / widths[is_free]).max(), 1.0)
                covariance += np.outer(step, step)
            root = np.zeros((len(widths), is_free.sum()))
            root[is_free] = np.linalg.cholesky((covariance + covariance.T) / 2)
        return cls(state, tunables, root, choice.spread.draws if choice.spread else [])

    def after(self, step: Floats) -> tuple[float, Theta]:
        """λ and θ. Not collective."""
        return self.state.lam * float(np.exp(step[0])), moved(self.state.theta, self.tunables, step[1:])

    def shifts(self) -> Shifts:
        """J·root, and the same for the `fields`, at one solve for each column."""
        state = self.state
        if not (self.root.size or self.fields):
            return Shifts(state.estimate.fields.f[:, :0], state.estimate.gamma[:, :0])
        regression = state.regression
        loads = regression.smoother.prior.loads(
            state.last.setting, state.estimate.fields, [*self.tunables, *self.fields]
        )
        few = len(self.root)
        on_f, on_g = (np.hstack([load[:, :few] @ self.root, load[:, few:]]) for load in loads)
        nothing = np.zeros((regression.rows.size, on_f.shape[1]))
        change = regression.fit(nothing, load=(on_f, on_g), tolerance=PROBE_TOLERANCE)
        return Shifts(change.fields.f, change.gamma)

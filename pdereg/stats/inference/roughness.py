"""Whether the field has more detail than its prior expects, where the fit begins to smooth it away. Collective.

REML matches the prior to the waves that the fit resolves, but the map errs by those that it does not. A field with a
range has more of these than a Laplacian expects. Along an eigenvector of the hat matrix, the residual has the variance
φ(1 − σ)(1 + (r − 1)σ), with r the field's variance over the prior's. So the residuals tell r where σ is about ½.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from pdereg.stats.search.lam import spectra_at
from pdereg.stats.search.limits import is_explained_exactly
from pdereg.stats.search.request import Choice

_STEPS = 2  # of Lanczos, which make the sums below exact
_LEAST_SEEN = 1e-14


class Roughness(NamedTuple):
    """The factor on the prior variance of the `detail` that the fit lacks, and that on its `whole` variance."""

    detail: float = 1.0
    whole: float = 1.0

    @classmethod
    def of(cls, choice: Choice) -> "Roughness":
        """Never under 1. It is 1 where no likelihood chose λ, or where the residuals say nothing."""
        state = choice.state
        problem = state.problem
        is_regular = problem.family.has_residuals and not (state.doubt or problem.family.has_kink)
        if choice.criterion not in ("gcv", "reml") or not is_regular or is_explained_exactly(problem):
            return cls()
        *_, spectrum = islice(spectra_at(state, "gcv"), _STEPS)
        sigma, counts = np.clip(spectrum.trace[0], 0.0, 1.0), spectrum.trace[1]
        biases = sigma * (1 - sigma)
        seen = counts @ (biases * sigma)
        if not (seen > _LEAST_SEEN and choice.scale > 0):
            return cls()
        excess = (spectrum.residual[0] @ spectrum.residual[1] / choice.scale - counts @ biases) / seen
        error = np.sqrt(2 * counts @ biases**2) / seen
        # r − 1 has grown from 0 to that, and the lacking waves lie as far beyond. Half a standard error is for safety.
        beyond = max(float(2 * excess + error), 0.0)
        return cls(1 + beyond, 1 + beyond * float(counts @ biases / (problem.unpenalised + counts @ sigma)))

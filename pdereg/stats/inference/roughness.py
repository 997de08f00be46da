"""Whether the field has more detail than its prior expects, where the fit begins to smooth it away. Collective.

REML matches the prior to the waves that the fit resolves, but the map errs by those that it does not. Along an
eigenvector of the hat matrix, the prior gives the field v = σ/(1 − σ) times the variance of the noise. Here it may have
r·vᵖ instead, and the fit's error is averaged over the r and p that the residuals allow.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pdereg.base.arrays import Floats
from pdereg.stats.search.lam import spectra_at
from pdereg.stats.search.limits import is_explained_exactly
from pdereg.stats.search.request import Choice
from pdereg.stats.traces.spectrum import Rule

_STEPS = 3  # of Lanczos
_LOG_SIZES, _LOG_POWERS = np.reshape(np.meshgrid(np.linspace(-4, 4, 81), np.linspace(-0.7, 0.9, 33)), (2, -1))
# r = 0 explains any noisy data fairly well, so the prior must lean away from it.
_LEAN = _LOG_SIZES / 4
_SPREAD = 0.4  # of log p. A range that was estimated has taken up half of it
_LACKING = 1 / 11  # the σ of the detail that a fit has all but lost
_LEAST_LEFT = 1e-9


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
        sigma, counts = spectrum.trace
        unseen = max(spectrum.count - spectrum.unpenalised - counts.sum(), 0.0)
        sigma, counts = _within(np.append(sigma, 0.0)), np.append(counts, unseen)
        # With each row left out in turn, the fit keeps a share 1 − `left` of each wave, in signal and in noise.
        leverage = (spectrum.unpenalised + counts @ sigma) / spectrum.count
        if not (choice.scale > 0 and _LEAST_LEFT < leverage < 1 - 2 * _LEAST_LEFT):
            return cls()
        left = (1 - sigma) / (1 - leverage)
        errors = spectrum.unpenalised + ((1 - left) ** 2 + left**2 * _signals(sigma)) @ counts
        spread = _SPREAD / (1 + any(one.role == "size" for one in problem.smoother.tunables))
        log_likelihoods, scales = _likelihoods((sigma, counts), spectrum.residual, problem.family.free_scale)
        chances = softmax(log_likelihoods + _LEAN - (_LOG_POWERS / spread) ** 2 / 2)
        # So far from what the rows show, a few wild models would decide a plain mean.
        lacking = scales / choice.scale * _signals(np.array([_LACKING]))[:, 0] * (1 - _LACKING) / _LACKING
        detail = np.exp(chances @ np.log(lacking))
        whole = (chances * scales) @ errors / choice.scale / spectrum.count * (1 - leverage) / leverage
        # At most, all the noise is the field's.
        return cls(max(float(detail), 1.0), float(np.clip(whole, 1.0, 1 / leverage)))


def _within(sigma: Floats) -> Floats:
    return np.clip(sigma, 0.0, 1 - _LEAST_LEFT)


def _signals(sigma: Floats) -> Floats:
    """r·vᵖ, (models, waves)."""
    return np.exp(_LOG_SIZES)[:, None] * (sigma / (1 - sigma)) ** np.exp(_LOG_POWERS)[:, None]


def _likelihoods(trace: Rule, residual: Rule, has_free_scale: bool) -> tuple[Floats, Floats]:
    """Each model's log-likelihood and φ. A wave counts by 1 − σ, as the long ones say little of the short."""
    sigma, counts = trace[0], trace[1] * (1 - trace[0])
    of_residual = _within(residual[0])
    misfits = 1 / (1 + _signals(of_residual)) @ (residual[1] / (1 - of_residual))
    scales = misfits / counts.sum() if has_free_scale else np.ones_like(misfits)
    deviances = misfits / scales + counts.sum() * np.log(scales) + np.log1p(_signals(sigma)) @ counts
    return -deviances / 2, scales

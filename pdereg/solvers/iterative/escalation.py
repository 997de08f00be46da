"""Which preconditioner GMRES uses: the block one, until it proves slow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.solvers.iterative.composite import Composite
from pdereg.solvers.iterative.reserves import BLOCK, COUPLED, EXACT
from pdereg.solvers.system import MixedSystem

BRISK = 60  # iterations
_TRIAL = 20  # iterations before a preconditioner is judged
# The rates that tiers are credited with before a trial. Exact factors cost as much as hundreds of iterations.
_UNTRIED = {BLOCK: np.inf, COUPLED: np.inf, EXACT: 0.3}


class Pace:
    """A convergence test for PETSc that stops a run whose end is far off and whose rate is under `least`.

    A rate is the fall of the residual's logarithm in one iteration.
    """

    def __init__(self) -> None:
        self.trial = _TRIAL
        self.least = 0.0
        self.rate = np.inf
        self._logs: list[float] = []

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> Any:
        logs = self._logs
        logs[iteration:] = [np.log(max(norm, np.finfo(float).tiny))]
        # Only the second half counts: the first steps are quick with any preconditioner.
        half = len(logs) // 2
        self.rate = (logs[-1 - half] - logs[-1]) / half if len(logs) > self.trial else np.inf
        is_slow = self.least > max(self.rate, 0) and logs[-1] - np.log(ksp.atol) > BRISK * self.rate
        return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT if is_slow else None


class Escalation:
    """Tries a costlier preconditioner when GMRES is slow, and keeps the quicker. All of it is collective.

    With time or small block terms, that is first the `Composite`'s own reserve. Then come the tiers of the fields'
    `reserves`. A tier carries over to later settings unless their λ is larger.
    """

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self.block = Composite(system, user_options)
        self.tier = BLOCK
        self._kept_tier = BLOCK
        self._kept_up_to = 0.0
        self._rates: dict[int, float] = {}

    def update(self) -> Floats:
        """Follow the system's new setting. Returns the smoothed density (N, 1) of the data."""
        self._rates = {tier: _UNTRIED[tier] for tier in sorted(self.block.tiers)}
        self._use(BLOCK)
        densities = self.block.update()
        self._use(self._kept_tier if self._system.lam <= self._kept_up_to else BLOCK)
        return densities

    @property
    def is_coupled(self) -> bool:
        return self.tier != BLOCK

    @property
    def rate_to_beat(self) -> float:
        """The rate under which a change is worth a restart of GMRES; infinite while there is a cheap one to try."""
        if self._has_own_reserve:
            return np.inf
        return 0.0 if self._rival is None else self._rates[self._rival] / 2

    @property
    def trial(self) -> int:
        """The iterations before a preconditioner is judged.

        Terms that are alike slow GMRES until it has found their common directions. A restart would lose those,
        and coupling does not help with them. Exact factors cost far more than a long trial.
        """
        is_plain = len(self._system.stack.terms) == 1 and self._rival != EXACT
        return _TRIAL if is_plain or self._has_own_reserve else BRISK

    def review(self, rate: float) -> None:
        """Change the preconditioner if another promises more than the `rate` that this one has reached."""
        if self._has_own_reserve:
            self.block.use_reserve()
        elif (rival := self._rival) is not None and rate < self._rates[rival]:
            self._rates[self.tier] = rate
            self._use(rival)
            self._kept_tier = rival
            self._kept_up_to = self._system.lam

    @property
    def _has_own_reserve(self) -> bool:
        return self.block.has_reserve and not (self.is_coupled and len(self._system.stack.terms) == 1)

    @property
    def _rival(self) -> int | None:
        """The most promising of the other tiers."""
        return max(
            (tier for tier in self._rates if tier != self.tier), key=self._rates.__getitem__, default=None
        )

    def _use(self, tier: int) -> None:
        self.tier = BLOCK  # in case the new one cannot be made
        self.block.couple(tier)
        self.tier = tier

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return self.block(residual)

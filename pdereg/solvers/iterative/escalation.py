"""Which preconditioner GMRES uses: the block one, until it proves slow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.solvers.iterative.composite import Composite
from pdereg.solvers.system import MixedSystem

BRISK = 60  # iterations
_TRIAL = 20  # iterations before a preconditioner is judged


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

    With time or small block terms, that is first the `Composite`'s own reserve. Without time, it is then each
    field's `CoupledMultigrid`, which carries over to later settings unless their λ is larger.
    """

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self.block = Composite(system, user_options)
        self._coupled_up_to = 0.0
        self._other_rate = 0.0

    def update(self) -> Floats:
        """Follow the system's new setting. Returns the smoothed density (N, 1) of the data."""
        self._other_rate = np.inf if self.block.can_couple else 0.0
        self.block.couple(False)
        densities = self.block.update()
        self.block.couple(self._system.lam <= self._coupled_up_to)
        return densities

    @property
    def is_coupled(self) -> bool:
        return self.block.is_coupled

    @property
    def rate_to_beat(self) -> float:
        """The rate under which a change is worth a restart of GMRES; infinite while there is one to try."""
        return np.inf if self.block.has_reserve else self._other_rate / 2

    @property
    def trial(self) -> int:
        """The iterations before a preconditioner is judged.

        Terms that are alike slow GMRES until it has found their common directions. A restart would lose those,
        and coupling does not help with them.
        """
        return _TRIAL if len(self._system.stack.terms) == 1 or self.block.has_reserve else BRISK

    def review(self, rate: float) -> None:
        """Change the preconditioner if another promises more than the `rate` that this one has reached."""
        if self.block.has_reserve:
            self.block.use_reserve()
        elif rate < self._other_rate:
            self._other_rate = rate
            self.block.couple(not self.is_coupled)
            self._coupled_up_to = self._system.lam if self.is_coupled else 0.0

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return self.block(residual)

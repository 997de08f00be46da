"""A stack of terms as the statistics see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere
from pdereg.smoother import Load, Setting, Solution, Theta, Tunable
from pdereg.solvers.matrix import free_unused
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.slopes import penalties, penalty_loads, penalty_slopes
from pdereg.solvers.terms.stack import Stack


@dataclass(frozen=True, eq=False)
class StackPrior:
    """A `Prior`. Unless it `is_affine`, the forcing and the boundary data count as 0."""

    stack: Stack
    is_affine: bool = True

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.stack.terms]

    @property
    def field_count(self) -> int:
        return sum(term.is_summed for term in self.stack.terms)

    @property
    def has_time(self) -> bool:
        return self.stack.first.operators.has_time

    @property
    def has_tension(self) -> bool:
        return any(isinstance(term, FieldTerm) and term.operators.has_tension for term in self.stack.terms)

    @property
    def forced(self) -> bool:
        stack = self.stack
        return self.is_affine and anywhere(stack.coefficients.comm, stack.lift.any() or stack.source.any())

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        self.stack.set(setting.theta)
        return penalties(self.stack, setting, left, right).sum(axis=0)

    def sensitivity(
        self, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
    ) -> Floats:
        self.stack.set(setting.theta)
        slopes = penalty_slopes(self.stack, setting, left, right, wanted)
        free_unused(self.stack.coefficients.comm)
        return slopes

    def loads(self, setting: Setting, fit: Solution, wanted: Sequence[Tunable]) -> Load:
        self.stack.set(setting.theta)
        on_f, on_g = penalty_loads(self.stack, setting, fit, wanted)
        return on_f, on_g

    def noise(self, setting: Setting, seed: int, draws: Integers) -> Load:
        self.stack.set(setting.theta)
        on_f, on_g = zip(*(term.noise(seed, draws) for term in self.stack.terms), strict=True)
        scaled = [np.sqrt(setting.lam * one.ratio) * part for one, part in zip(self.stack, on_f, strict=True)]
        return np.concatenate(scaled), np.concatenate(on_g)

    def parameters(self, theta: Theta) -> dict[str, Any]:
        return {name: value for term in self.stack.terms for name, value in term.parameters(theta).items()}

    def extremes(self, f: Floats) -> tuple[float, float]:
        stack = self.stack
        time = stack.first.operators.time
        values = (stack.summed(f).reshape(-1, time.size)[~stack.first.unseen] @ time.at_knots.T).ravel()
        return -stack.coefficients.max(-values), stack.coefficients.max(values)

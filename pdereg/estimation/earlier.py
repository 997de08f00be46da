"""An earlier fit as the start of a search, on any mesh. Nothing here is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.estimation.plan import Plan
from pdereg.physics.time_bases import TIME_WEIGHT, StepBasis, TimeBasis
from pdereg.smoother import Theta
from pdereg.stats.families.family import Family
from pdereg.stats.search.request import Start


@dataclass(frozen=True, eq=False)
class Earlier:
    """Its λ, its further `weights` and its unknown terms in the user's units, and the θ of its effects, all by name."""

    lam: float
    weights: Mapping[str, float]
    parameters: Mapping[str, Any]
    of_effects: Theta
    family: Family

    def as_start_of(self, plan: Plan, time: TimeBasis) -> Plan:
        """What the plan has besides starts as usual, and what it was given stays."""
        request = plan.request
        lam = (
            self.lam
            if request.lams is None
            else float(np.clip(self.lam, request.lams.min(), request.lams.max()))
        )
        theta = {name: np.log([weight / lam]) for name, weight in self.weights.items()}
        if isinstance(time, StepBasis) and TIME_WEIGHT in theta:  # it is a term of the PDE, and no ratio to λ
            theta[TIME_WEIGHT] = np.log([self.weights[TIME_WEIGHT]])
        for field in plan.fields:
            theta |= field.penalty.coordinates(self.parameters)
        is_alike = (self.family.name, self.family.link) == (plan.family.name, plan.family.link)
        return replace(
            plan,
            family=self.family if is_alike and not plan.family.is_robust else plan.family,
            request=replace(request, start=Start(lam, theta | self.of_effects)),
        )

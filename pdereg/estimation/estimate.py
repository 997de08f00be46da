"""The estimator: the search, and the judge's verdict on it. All of it is collective."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError, held_back
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.levels import through_levels
from pdereg.estimation.plan import Plan
from pdereg.geometry.aspect import aspect_tensor
from pdereg.inputs.observations import Observations
from pdereg.physics.pde import PDE, TERMS
from pdereg.physics.penalty import Penalty
from pdereg.stats.checks.of_layers import check_layers
from pdereg.stats.judge import Contender, Judge, checked

_TRIAL_SCORE = 2.5  # standard errors of the correlation that the residuals have within layers


@dataclass(frozen=True, eq=False)
class Trial:
    """The fit of one of several models. The text of its `recipe` names it."""

    recipe: Any
    estimation: Estimation

    def __str__(self) -> str:
        return str(self.recipe)

    @property
    def contender(self) -> Contender["Trial"]:
        return Contender(self.estimation.choice, self)


def estimate(plan: Plan, observations: Observations) -> Estimation:
    """The fit of the `plan`."""
    return through_levels(_judged, plan, observations)


def _judged(plan: Plan, observations: Observations) -> Estimation:
    """On a thin domain, the default also tries a diffusion in the domain's proportions."""
    plain = Estimation(plan, observations)
    tensor = _tensor_to_try(plain)
    if tensor is None:
        plain.take(checked(plain.choice, plan.request, plain.survey))
        return plain
    first = Trial("the Laplacian", plain).contender
    judge = Judge(first, plain.survey)
    with suppress(ConvergenceError), held_back():  # what its rows leave undetermined was said for the first
        judge.consider(
            Trial("a diffusion in the domain's proportions", _stretched(plain, tensor)).contender, first, 0
        )
    verdict = judge.verdict()
    best = verdict.best.about.estimation
    if best is not plain:
        reason = (
            "the domain is thin, and a diffusion in its proportions suits the data better than the Laplacian"
        )
        verdict = replace(verdict, reason="; then ".join(filter(None, [reason, verdict.reason])))
    best.take(verdict.carried_out(plan.request, best.survey))
    return best


def _tensor_to_try(plain: Estimation) -> Floats | None:
    """The Laplacian smooths a metre across like a metre along. It misses the layers, or interpolates along them."""
    plan, survey = plain.plan, plain.survey
    if not plan.request.has_priors or len(plan.fields) > 1 or not _is_laplacian(plan.penalty.pde):
        return None
    tensor = aspect_tensor(plan.penalty.basis.domain)
    # Without a determinant the comparison takes ten more fits, so there it needs a sign.
    if (
        tensor is None
        or plain.smoother.solver.has_determinant
        or survey.is_clustered
        or plain.edf > survey.rows.count / 2
    ):
        return tensor
    return tensor if check_layers(plain.state, survey, tensor).value > _TRIAL_SCORE else None


def _stretched(plain: Estimation, tensor: Floats) -> Estimation:
    """In the family that the first fit took, so that their likelihoods compare."""
    plan = plain.plan
    penalty = Penalty(plan.penalty.basis, replace(plan.penalty.pde, diffusion=tensor))
    stretched = Estimation(
        replace(
            plan,
            fields=[replace(plan.fields[0], penalty=penalty)],
            family=plain.family_to_go_on_with,
            request=replace(plan.request, may_widen=False),
        ),
        plain.observations,
    )
    stretched.chosen_terms = {"diffusion": tensor}
    return stretched


def _is_laplacian(pde: PDE) -> bool:
    """Boundary conditions and other terms give K a meaning of its own."""
    default = PDE()
    terms = {name: getattr(pde, name) for name in TERMS}
    return not (pde.boundary or pde.has_tension or pde.weight is not None) and all(
        np.isscalar(term) and term == getattr(default, name) for name, term in terms.items()
    )

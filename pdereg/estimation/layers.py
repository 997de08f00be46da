"""Thin domains, across which the Laplacian smooths a metre like a metre along them. All of it is collective."""

from dataclasses import replace

import numpy as np

from pdereg.base.errors import ConvergenceError
from pdereg.estimation.estimate import Estimation
from pdereg.geometry.aspect import aspect_tensor
from pdereg.physics.pde import PDE, TERMS
from pdereg.physics.penalty import Penalty
from pdereg.stats.checks.of_layers import check_layers
from pdereg.stats.search.auto import is_clear
from pdereg.stats.search.held_out import HeldOut, folds_for

_TRIAL_SCORE = 2.5  # standard errors of the correlation that the residuals have within layers


def with_layers(isotropic: Estimation) -> Estimation:
    """The fit under the domain's own proportions, if all was left to the defaults and the data ask for it."""
    plan = isotropic.plan
    if plan.request.criterion != "auto" or len(plan.fields) > 1 or not _is_laplacian(plan.penalty.pde):
        return isotropic
    tensor = aspect_tensor(plan.penalty.basis.domain)
    if tensor is None:
        return isotropic
    # The Laplacian either misses the layers, or follows them by interpolating along them.
    misses_them = check_layers(isotropic.state, isotropic.survey, tensor).value > _TRIAL_SCORE
    if not (misses_them or isotropic.choice.reason or isotropic.edf > isotropic.survey.rows.count / 2):
        return isotropic
    penalty = Penalty(plan.penalty.basis, replace(plan.penalty.pde, diffusion=tensor))
    try:
        layered = Estimation(
            replace(plan, fields=[replace(plan.fields[0], penalty=penalty)]), isotropic.observations
        )
    except ConvergenceError:
        return isotropic
    folds = folds_for(isotropic.survey, plan.seed)
    before = HeldOut(isotropic.state.problem, folds).losses(isotropic.state.lam, isotropic.state.theta)
    held_out = HeldOut(layered.state.problem, folds, judge=isotropic.state.problem.family)
    gain, score = held_out.gain(before, held_out.losses(layered.state.lam, layered.state.theta))
    if is_clear(gain, score):
        merit = f"predicts left-out {folds.noun}s with {gain:.0%} less deviance than the Laplacian"
    elif misses_them and score > -1:
        merit = "follows the layers that the Laplacian leaves in its residuals"
    else:
        return isotropic
    reason = f"the domain is thin, and a diffusion in its proportions {merit}"
    if layered.choice.reason:
        reason += f"; then {layered.choice.reason}"
    layered.choice = replace(layered.choice, reason=reason)
    layered.chosen_terms = {"diffusion": tensor}
    return layered


def _is_laplacian(pde: PDE) -> bool:
    """Boundary conditions and other terms give K a meaning of its own."""
    default = PDE()
    terms = {name: getattr(pde, name) for name in TERMS}
    return not (pde.boundary or pde.has_tension) and all(
        np.isscalar(term) and term == getattr(default, name) for name, term in terms.items()
    )

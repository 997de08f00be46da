"""GCV, checked: where its choice is unsound, REML or spatial cross-validation chooses again. Collective.

Each check has a screen that costs no solve, and a trial that runs only if the screen fails. So a sound fit
is GCV's own, at GCV's cost. The thresholds were set on the surveys of demos/defaults_study.py.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pdereg.base import progress
from pdereg.base.errors import ConvergenceError
from pdereg.base.spelling import option
from pdereg.stats.checks.of_range import swing_of
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import State
from pdereg.stats.search.held_out import HeldOut, best_lam, folds_for
from pdereg.stats.search.limits import lam_limits, typical_weights
from pdereg.stats.search.request import Choice
from pdereg.stats.survey import Survey

# REML is stationary where the penalty is as large as the field's degrees of freedom.
_COLLAPSED = 0.55  # the penalty over those degrees of freedom, under which GCV has run away
_LEAST_SCORE = 1.5  # the shortfall in standard errors
_CROWDED = 0.6  # edf/n
_EXCESS_FACTOR = 2.0  # between GCV's degrees of freedom and REML's, or between those that they leave
_EXCESS_SHARE = 0.05  # and their difference over n, which is about what it adds to the squared error

_SPARSE = 1.5  # the gaps over the spacing of the rows
_RESOLVED = 0.8  # edf over the number of evenly spread rows that would leave those gaps
_SWING = 0.5  # of what `check_range` allows
_CLEAR_GAIN = 0.4  # of the held-out deviance
_DOUBTFUL_GAIN = 0.2
_LEAST_GAIN = 0.1
_GAIN_SCORE = 1.5  # standard errors

type ChooseBy = Callable[[str], Choice]
"""Runs the whole search under the named criterion."""


def automatically(choose_by: ChooseBy, survey: Survey) -> Choice:
    try:
        choice = choose_by("gcv")
    except ConvergenceError:
        choice = replace(choose_by("reml"), reason="GCV's search did not converge")
    else:
        if choice.criterion == "gcv":
            choice = _against_reml(choice, choose_by) or choice
    rival = checked_by_prediction(choice, survey)
    if rival.state is choice.state:
        return rival
    problem = choice.state.problem
    if problem.smoother.tunables or problem.family.has_alpha:
        with suppress(ConvergenceError):  # the rival keeps the θ and the α of the first choice
            rival = replace(choose_by("cv"), reason=rival.reason)
    return replace(rival, reason=f"{choice.reason}; then {rival.reason}") if choice.reason else rival


def with_doubt(choice: Choice, choose_by: ChooseBy, survey: Survey) -> Choice:
    """The same choice, with a doubt if "auto" would have left it."""
    rival = _against_reml(choice, choose_by) if choice.criterion == "gcv" else None
    # A wild field has a warning of its own, which needs no trial.
    if rival is None and _resolves_less_than_the_gaps(choice, survey):
        rival = checked_by_prediction(choice, survey)
    if rival is None or rival.state is choice.state:
        return rival or choice
    remedy = f"Use {option('lam', rival.criterion)}"
    if not choice.state.problem.smoother.is_compound:
        remedy += f", or the default {option('lam', 'auto')}"
    doubt = f"{choice.criterion.upper()} misleads here: {rival.reason}. {remedy}. {choice.doubt}"
    return replace(choice, doubt=doubt.strip())


def _against_reml(choice: Choice, choose_by: ChooseBy) -> Choice | None:
    """REML's choice, if GCV has followed the noise, as it does in small samples and with sparse events."""
    count = choice.state.problem.rows.count
    modes = max(choice.edf - choice.state.problem.unpenalised, 1.0)
    has_collapsed = _has_collapsed(choice)

    def exceeds(edf: float) -> bool:
        excess = choice.edf - edf
        if has_collapsed:
            return excess > modes / 4
        has_more = modes > _EXCESS_FACTOR * (modes - excess)
        leaves_fewer = count - edf > _EXCESS_FACTOR * (count - choice.edf)
        return (has_more or leaves_fewer) and excess > _EXCESS_SHARE * count

    if np.isfinite(choice.reml_edf):
        is_suspect = exceeds(choice.reml_edf)
    else:
        is_suspect = has_collapsed or choice.edf > _CROWDED * count
    if not is_suspect:
        return None
    try:
        rival = choose_by("reml")
    except ConvergenceError:
        return None
    reason = (
        f"GCV follows the noise, with {choice.edf:.0f} degrees of freedom for {count:,} rows "
        f"where the likelihood supports {rival.edf:.0f}"
    )
    return replace(rival, reason=reason) if exceeds(rival.edf) else None


def _has_collapsed(choice: Choice) -> bool:
    modes = max(choice.edf - choice.state.problem.unpenalised, 1.0)
    penalty = _scaled_penalty(choice.state)
    return bool(penalty < _COLLAPSED * modes and modes - penalty > _LEAST_SCORE * np.sqrt(modes))


def _scaled_penalty(state: State) -> float:
    """λ·penalty over the scale φ that REML would take."""
    problem = state.problem
    if not problem.family.free_scale:
        return state.penalty
    objective = max(state.deviance + state.penalty, np.finfo(float).tiny)
    return state.penalty * (problem.rows.count - problem.unpenalised) / objective


def checked_by_prediction(choice: Choice, survey: Survey) -> Choice:
    """The fit whose λ predicts held-out blocks best, if it does so clearly better or tames a wild field.

    Otherwise it is `choice`, with a doubt if the blocks speak against it but are too few to be sure.
    """
    state = choice.state
    problem = state.problem
    swing = swing_of(state, _SWING)
    has_gaps = _resolves_less_than_the_gaps(choice, survey)
    is_unbounded = problem.family.discrete and _has_collapsed(choice)
    if not (has_gaps or is_unbounded or swing.excess > _SWING or survey.labels is not None):
        return choice
    progress.stage("Checking λ by cross-validation")
    held_out = HeldOut(problem, folds_for(survey, problem.seed), whole=state)
    try:
        lam = best_lam(held_out, problem, state.theta, least=state.lam)
        if lam <= state.lam:
            return choice
        gain, score = held_out.gain(
            held_out.losses(state.lam, state.theta), held_out.losses(lam, state.theta)
        )
        flat = held_out.loss(lam_limits(problem, state.theta)[1], state.theta)
        rival = fit_at(problem, lam, state.theta)
    except ConvergenceError:
        return choice
    name = choice.criterion.upper()
    if is_clear(gain, score):
        reason = (
            f"a larger λ than {name}'s predicts left-out {held_out.folds.noun}s with {gain:.0%} less deviance"
        )
        if has_gaps:
            reason = f"the rows lie in clusters, along lines or around gaps ({survey}), and {reason}"
    elif has_gaps and held_out.loss(state.lam, state.theta) > flat:
        reason = (
            f"{name}'s fit predicts left-out {held_out.folds.noun}s no better than a flat field ({survey})"
        )
    elif swing.excess > 1 >= swing_of(rival, 1.0).excess:
        reason = f"with {name}'s λ {swing}"
    elif gain > _DOUBTFUL_GAIN:
        doubt = (
            f"{name}'s λ may be too small for the places between the rows ({survey}): a larger one predicts "
            f"left-out {held_out.folds.noun}s with {gain:.0%} less deviance, though they are too few to be sure. "
            f"Compare with {option('lam', 'cv')}. {choice.doubt}"
        )
        return replace(choice, doubt=doubt.strip())
    else:
        return choice
    return Choice(rival, rival.edf, criterion="cv", iterations=problem.smoother.iterations, reason=reason)


def is_clear(gain: float, score: float) -> bool:
    """Whether a saving in held-out deviance, as `HeldOut.gain` gives it, is reason to leave a fit."""
    return gain > _CLEAR_GAIN or (gain > _LEAST_GAIN and score > _GAIN_SCORE)


def is_clustered(survey: Survey) -> bool:
    """Whether the rows lie much nearer to each other than to the places of the map, or come in groups."""
    return survey.gap >= _SPARSE * survey.spacing or survey.labels is not None


def _resolves_less_than_the_gaps(choice: Choice, survey: Survey) -> bool:
    """Whether the fit has detail that close rows vouch for, but that says nothing across the gaps."""
    if survey.gap < _SPARSE * survey.spacing:
        return False
    state = choice.state
    problem = state.problem
    modes = _RESOLVED * survey.even_count
    # edf also counts the changes in time and the other terms. Only λ itself says what is resolved in space.
    is_fine_in_space = state.lam < problem.smoother.lam_for(typical_weights(problem), state.theta, modes)
    counts_more = problem.smoother.has_time or len(problem.smoother.terms) > 1
    return choice.edf - problem.unpenalised > modes and (is_fine_in_space or not counts_more)

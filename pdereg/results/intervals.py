"""Standard errors, covariances and intervals at new rows, given λ and the PDE. All of it is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError, positive_count, warn
from pdereg.effects.grouped import Grouped
from pdereg.estimation.estimate import Estimation
from pdereg.estimation.field_values import Sampler
from pdereg.estimation.fitted_terms import TermsObserver
from pdereg.estimation.unresolved import noise_share
from pdereg.geometry.regions import Regions
from pdereg.inputs.reading import Inputs
from pdereg.results.draws import is_bayesian, island_deviations, monte_carlo_error
from pdereg.results.prediction import (
    design_rows,
    effects_at,
    linear_predictor,
    new_level_variances,
    response_sampler,
    unresolved_variances_at,
)
from pdereg.results.result import Result
from pdereg.stats.deviations import deviations
from pdereg.stats.inference import uncertainty
from pdereg.stats.regression import LinearFit
from pdereg.stats.traces.budget import affords

_DEFAULT_DRAWS = 200
_MOST_COVARIANCE_ROWS = 5000
_MOST_KEPT = 25_000_000  # draws times their coefficients and rows
_ACTION = "give standard errors or intervals"


def standard_errors(
    result: Result,
    inputs: Inputs,
    sampler: Sampler,
    *,
    whole: bool,
    variance: str,
    draws: int | None,
    seed: int,
    unconditional: bool | None = None,
    terms: Sequence[int] | None = None,
    kept: list[LinearFit] | None = None,
) -> Floats:
    """For this rank's rows: those of xᵀβ + f if `whole`, and otherwise of f, or of the fields among the `terms`.

    Calls that differ only in their rows may share a list, in which their draws are `kept` if they are small enough.
    """
    targets, valid = _targets(result, inputs, sampler, whole, terms)
    bayesian = is_bayesian(variance)
    estimation = result.estimation(_ACTION)
    variances = variances_of(result, targets, bayesian, draws, seed, kept)
    if whole:
        variances += new_level_variances(result, inputs, sampler)
    if bayesian and (terms is None or len(terms) == len(estimation.plan.fields)):
        variances += unresolved_variances_at(result, inputs, sampler)
    variances *= result.sigma2
    if result.counts_estimation(unconditional):
        variances += np.sum(_shifted(estimation, targets) ** 2, axis=1)
    if bayesian and (terms is None or 0 in terms):
        for _, islands in island_deviations(result):
            variances += np.sum((sampler.observer @ islands) ** 2, axis=1)
    unbounded = np.abs(targets.observer @ estimation.smoother.undetermined_field)[:, 0] > 1e-9
    return np.where(valid, np.where(unbounded, np.inf, np.sqrt(variances)), np.nan)


def variances_of(
    result: Result,
    targets: uncertainty.Targets,
    bayesian: bool,
    draws: int | None,
    seed: int,
    kept: list[LinearFit] | None = None,
) -> Floats:
    """For this rank's targets, in units of the scale: exact if that can be afforded and no `draws` are asked for."""
    estimation = result.estimation(_ACTION)
    variances = None
    with progress.showing(result.domain.comm, "Standard errors"):
        if draws is None:
            variances = uncertainty.variances_without_solves(estimation.state.regression, targets, bayesian)
        if variances is None:
            variances = _by_solves(estimation, targets, bayesian, draws, seed, kept)
    estimation.smoother.forget()
    return result.inflation * variances


def _by_solves(
    estimation: Estimation,
    targets: uncertainty.Targets,
    bayesian: bool,
    draws: int | None,
    seed: int,
    kept: list[LinearFit] | None,
) -> Floats:
    regression = estimation.state.regression
    count = draws_for(estimation, uncertainty.exact_solves(regression, targets, bayesian), draws)
    if count is None:
        return uncertainty.variances(regression, targets, bayesian)
    variances = np.zeros(targets.rows.size)
    fits = (drawn for _, drawn in deviations(regression, count, seed, bayesian, targets.rows.count))
    if kept == [] and count * (regression.smoother.coefficients.count + regression.rows.count) <= _MOST_KEPT:
        kept.extend(fits)
    for drawn in kept or fits:
        variances += np.sum(targets.of(drawn) ** 2, axis=1) / count
    return variances


def draws_for(estimation: Estimation, solves: int, draws: int | None, *, announce: bool = True) -> int | None:
    """How many draws take the place of the `solves` of an exact answer; None if those are few enough."""
    if draws is not None:
        return positive_count("draws", draws)
    if solves <= _DEFAULT_DRAWS or affords(estimation.smoother, solves // 10):
        return None
    if announce:
        warn(
            f"Exact standard errors would take {solves:,} solves, so they come from {_DEFAULT_DRAWS} draws, with "
            f"a Monte Carlo error of {monte_carlo_error(_DEFAULT_DRAWS):.0%}. Pass draws= to choose that yourself."
        )
    return _DEFAULT_DRAWS


def covariance(result: Result, inputs: Inputs, variance: str, unconditional: bool | None) -> Floats:
    """See `Fit.covariance`."""
    regression = result.estimation("give covariances").state.regression
    if inputs.rows.count > _MOST_COVARIANCE_ROWS:
        raise InputError(f"covariance takes at most {_MOST_COVARIANCE_ROWS:,} points. For more, use draws().")
    sampler = response_sampler(result, inputs)
    targets, valid = _targets(result, inputs, sampler, inputs.covariates is not None)
    columns = np.empty((len(valid), inputs.rows.count))
    for batch, values in uncertainty.covariance_columns(regression, targets, is_bayesian(variance)):
        columns[:, batch] = result.inflation * values
    matrix = inputs.rows.gather(np.where(valid[:, None], columns, np.nan))
    for term, _, values in effects_at(result, inputs, sampler) if inputs.covariates is not None else ():
        if isinstance(term.effect, Grouped):
            matrix += (
                term.effect.unseen_covariance(inputs.rows.gather(np.nan_to_num(values)), term.theta)
                / term.lam
            )
    if is_bayesian(variance):
        matrix += np.diag(inputs.rows.gather(unresolved_variances_at(result, inputs, sampler)))
    matrix = result.sigma2 * (matrix + matrix.T) / 2
    if result.counts_estimation(unconditional):
        shifts = inputs.rows.gather(_shifted(result.estimation(_ACTION), targets))
        matrix += shifts @ shifts.T
    for _, islands in island_deviations(result) if is_bayesian(variance) else ():
        at_rows = inputs.rows.gather(sampler.observer @ islands)
        matrix += at_rows @ at_rows.T
    return matrix


def interval(
    result: Result, inputs: Inputs, *, kind: str, level: float, variance: str, **options: Any
) -> Floats:
    """See `Fit.interval`. The `options` are those of `standard_errors`."""
    sampler = result.field.sampler(inputs) if kind == "field" else response_sampler(result, inputs)
    errors = standard_errors(result, inputs, sampler, whole=kind != "field", variance=variance, **options)
    centre = result.field.values(sampler) if kind == "field" else linear_predictor(result, inputs, sampler)
    return inputs.sharing.give(
        bounds_around(result, inputs, sampler, centre, errors, kind=kind, level=level, variance=variance)
    )


def bounds_around(
    result: Result,
    inputs: Inputs,
    sampler: Sampler,
    eta: Floats,
    errors: Floats,
    *,
    kind: str,
    level: float,
    variance: str,
) -> Floats:
    """The intervals (n, 2) of this rank's rows, from their estimates and standard errors on the link scale."""
    family = result.family
    margins = np.outer(errors, [-1, 1]) * ndtri((1 + level) / 2)
    if kind == "field":
        return eta[:, None] + margins
    trials = np.ones(len(eta)) if inputs.trials is None else inputs.trials
    if kind == "confidence":
        return np.sort(family.mean(eta[:, None] + margins), axis=1) * trials[:, None]
    weights = sampler.precision if family.free_scale else np.ones(len(eta))
    if inputs.weights is not None:
        inputs.rows.refuse(
            inputs.weights == 0, "weights is 0 in {rows}, so an observation there has no bound."
        )
        weights = weights * inputs.weights
    scale = result.sigma2 / weights
    if is_bayesian(variance):
        scale *= 1 - _unresolved_share(result)
    return uncertainty.predictive_interval(family, eta, errors, scale=scale, trials=trials, level=level)


def _targets(
    result: Result, inputs: Inputs, sampler: Sampler, whole: bool, terms: Sequence[int] | None = None
) -> tuple[uncertainty.Targets, Booleans]:
    """The targets, and which of them are known."""
    estimation = result.estimation(_ACTION)
    covariates = design_rows(result, inputs) if whole else np.zeros((inputs.rows.size, len(result.names)))
    valid = sampler.valid & ~np.isnan(covariates).any(axis=1)
    matrices = dict.fromkeys(terms or range(len(estimation.plan.fields)), sampler.observer)
    for _, basis, _ in effects_at(result, inputs, sampler) if whole else ():
        matrices[len(matrices)] = basis.observer
        valid &= basis.valid
    observer = TermsObserver(estimation.smoother.stack, matrices)
    to_beta = estimation.state.problem.design.to_beta
    return uncertainty.Targets(inputs.rows, observer, np.nan_to_num(covariates) @ to_beta), valid


def _shifted(estimation: Estimation, targets: uncertainty.Targets) -> Floats:
    return targets.observer @ estimation.shifts.f + targets.covariates @ estimation.shifts.gamma


def _unresolved_share(result: Result) -> float:
    """The part of a Gaussian fit's noise that is such detail, which a prediction must not count twice."""
    if result.unresolved is None or result.family.name != "gaussian" or isinstance(result.where, Regions):
        return 0.0
    return min(noise_share(result.estimation(_ACTION), result.unresolved), 1.0)

"""Tests of a fit's coefficients, given λ and the PDE. All of it is collective."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers, as_floats
from pdereg.base.errors import InputError, checked_level, one_of, positive_count, warn
from pdereg.results.result import Result
from pdereg.stats.fits import fit_at
from pdereg.stats.inference import hypotheses
from pdereg.stats.inference.hypotheses import BetaTest
from pdereg.stats.problem import State


def _stored(result: Result, method: str) -> Any:
    """The covariance that needs no solver, or None."""
    if method == "bayesian" and (covariance := result.source.bayesian_covariance) is not None:
        return result.inflation * covariance
    return result.beta_covariance if method == "wald" else None


def beta_test(
    result: Result,
    method: str,
    *,
    null: Any = 0.0,
    which: Any = None,
    contrasts: Any = None,
    level: float = 0.95,
    flips: int = 999,
    seed: int = 0,
    partial: bool = False,
    undersmooth: float = 1.0,
) -> BetaTest:
    """See `Fit.test`."""
    one_of("method", method, hypotheses.VARIANCE_METHODS + hypotheses.FLIP_METHODS)
    checked_level(level)
    if not (isinstance(undersmooth, Real) and 1 <= float(undersmooth) < np.inf):
        raise InputError(f"undersmooth must be a factor of 1 or more, such as 10, but is {undersmooth!r}.")
    if not result.names:
        raise InputError("The fit has no covariates to test.")
    if method not in ("robust", "wald", "bayesian", "sandwich") and not result.family.is_linear:
        raise InputError(
            f"The {method} test is for the gaussian family. Use 'robust', 'bayesian', 'wald' or 'sandwich'."
        )
    if contrasts is not None and (which is not None or method in hypotheses.FLIP_METHODS):
        raise InputError("contrasts= goes with neither which= nor a flip test.")
    chosen = _positions(result.names, which)
    if contrasts is None:
        matrix = np.eye(len(result.names))[chosen]
        names = [result.names[index] for index in chosen]
    else:
        matrix = _checked_contrasts(contrasts, result.names)
        names = [f"contrast {row}" for row in range(len(matrix))]
    null = _checked_null(null, names)

    if method in hypotheses.FLIP_METHODS:
        if method == "eigen-sign-flip":
            hypotheses.require_small(result.estimation(f"run the {method} test").state)
        flips = positive_count("flips", flips)
        state = _undersmoothed(result, method, undersmooth)
        return hypotheses.flip_test(
            state, method, chosen, null=null, level=level, flips=flips, seed=seed, partial=partial
        )
    if method == "robust":
        beta, parts = result.beta, result.source.error_parts
        if undersmooth != 1 or parts is None:
            state = _undersmoothed(result, method, undersmooth)
            beta = state.problem.design.to_beta @ state.estimate.gamma[:, 0]
            parts = result.estimation("run the robust test").error_parts_at(state, state.edf)
        covariance, freedoms = parts.of_contrasts(matrix)
        return hypotheses.normal_test(
            method, names, matrix @ beta, result.inflation * covariance, freedoms, null=null, level=level
        )
    if undersmooth == 1 and (covariance := _stored(result, method)) is not None:
        beta = result.beta
    else:
        state = _undersmoothed(result, method, undersmooth)
        edf = state.edf if method == "sandwich" and undersmooth != 1 else result.edf
        of_levels = result.estimation(f"run the {method} test").of_levels
        beta, covariance = hypotheses.estimate_and_covariance(state, method, result.sigma2, edf, of_levels)
    return hypotheses.normal_test(
        method, names, matrix @ beta, matrix @ covariance @ matrix.T, null=null, level=level
    )


def _undersmoothed(result: Result, method: str, factor: float) -> State:
    if factor == 1:
        return result.estimation(f"run the {method} test").state
    fitted = result.estimation(f"run the {method} test at another λ").state
    state = fit_at(fitted.problem, fitted.lam / factor, fitted.theta, fitted)
    if state.doubt:
        warn(state.doubt)
    return state


def _positions(names: list[str], which: Any) -> Integers:
    if which is None:
        return np.arange(len(names))
    wanted: list[Any] = [which] if isinstance(which, str | Integral) else list(which)
    positions = [names.index(item) if item in names else item for item in wanted]
    if not positions or len(set(positions)) < len(positions) or not set(positions) <= set(range(len(names))):
        raise InputError(f"which must hold distinct names or positions among {names}, but is {which!r}.")
    return np.array(positions, dtype=int)


def _checked_contrasts(contrasts: Any, names: list[str]) -> Floats:
    matrix = np.atleast_2d(as_floats(contrasts, "contrasts"))
    if matrix.shape[1:] != (len(names),) or not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise InputError(f"contrasts must be finite, non-zero rows with one entry for each of {names}.")
    return matrix


def _checked_null(null: Any, names: list[str]) -> Floats:
    values = as_floats(null, "null")
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise InputError(f"null must be one finite number, or one for each of {names}, but is {values}.")
    return np.broadcast_to(values, len(names))

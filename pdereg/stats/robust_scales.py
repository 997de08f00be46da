"""The parameters of the robust families, from the residuals of a fit. All of it is collective."""

from dataclasses import replace

import numpy as np
import scipy
from scipy import special

from pdereg.base.arrays import Floats
from pdereg.stats.order_statistics import robust_spread, weighted_quantile
from pdereg.stats.problem import State
from pdereg.stats.robust_families import Quantile, Student
from pdereg.stats.tied_responses import LargestTie

_DF_LIMITS = (1.0, 100.0)
_WILD = 6.0  # spreads
_CONTAMINATED = 0.005  # the share of wild rows from which ν is held down
_GUARDED_DF = 8.0  # 98% as efficient as least squares where the errors are normal


def best_student(state: State, edf: float) -> Student:
    """σ and ν by maximum likelihood, from residuals that are freed of the fit's pull towards its rows.

    The likelihood is that of the residuals within a limit. Gross errors would drag ν towards 1, which wastes the
    good rows. So they only cap it, at a value that leaves them next to no influence.
    """
    problem = state.problem
    family = problem.family
    assert isinstance(family, Student)
    rows = problem.rows
    leverage = min(edf / rows.count, 0.9)
    pull = family.slopes(problem.y, state.eta)[0] / family.information(state.eta)
    residuals = (problem.y - state.eta + leverage / (1 - leverage) * pull) * np.sqrt(1 - leverage)
    least = LargestTie(problem).least_scale(residuals)
    spread = max(robust_spread(rows, residuals, problem.weights), least)
    sizes = np.abs(residuals) / spread
    shares = problem.weights / rows.sum(problem.weights)
    is_wild = sizes > _WILD
    wild = rows.sum(shares[is_wild])
    sizes, shares = sizes[~is_wild], shares[~is_wild]

    def loss(logs: Floats) -> float:
        scale, df = np.exp(logs)
        within = 1 - 2 * special.stdtr(df, -_WILD / scale)
        return float(
            -rows.dot(shares, replace(family, scale=scale, df=df).log_density(sizes))
            + (1 - wild) * np.log(within)
        )

    bounds = np.log([(0.2, 5.0), (_DF_LIMITS[0], _GUARDED_DF if wild > _CONTAMINATED else _DF_LIMITS[1])])
    found = scipy.optimize.minimize(loss, np.log([0.9, 4.0]), bounds=bounds, jac="3-point", tol=1e-12)
    scale, df = np.exp(found.x)
    return replace(family, scale=float(max(scale * spread, least)), df=float(df))


def with_sparsity(state: State) -> State:
    """The same fit, whose `Quantile` has the slope of the residuals' quantile function as its scale.

    The bandwidth is that of Hall and Sheather (1988). The rows that the fit passes through are left out.
    """
    problem = state.problem
    family = problem.family
    assert isinstance(family, Quantile)
    rows = problem.rows
    residuals = problem.y - state.eta
    centre = weighted_quantile(rows, problem.y, problem.weights, 0.5)
    of_data = robust_spread(rows, problem.y - centre, problem.weights)
    weights = problem.weights * (np.abs(residuals) > 1e-7 * of_data)
    scale = of_data
    if count := rows.sum(weights > 0):
        normal = special.ndtri(family.quantile)
        width = (1.5 * 1.96**2 * np.exp(-(normal**2)) / (2 * np.pi) / (2 * normal**2 + 1) / count) ** (1 / 3)
        below = rows.sum(weights[residuals < 0]) / rows.sum(weights)
        shares = max(below - width, 0.0), min(below + width, 1.0)
        low, high = (weighted_quantile(rows, residuals, weights, share) for share in shares)
        scale = (max(high, 0.0) - min(low, 0.0)) / (shares[1] - shares[0])
    return replace(state, problem=replace(problem, family=replace(family, scale=float(scale))))

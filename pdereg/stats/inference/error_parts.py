"""The covariance of β as a sum of parts, each of which the data tell only so well. All of it is collective.

With A = √W(I − S)X(XᵀW(I − S)X)⁻¹, the error of β is Aᵀ times the noise, the levels and the field. The Bayesian
covariance is the sum of those three if the noise is even and independent. The residuals show what it has beyond that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import total
from pdereg.smoother import PROBE_TOLERANCE
from pdereg.stats.folds import distinct_labels
from pdereg.stats.problem import State

_PROBES = 8  # Each is a sum over all groups, so few are needed.
_LEAST_LEFT = 0.01  # of an error, in its residual; below it that says nothing


class ErrorParts(NamedTuple):
    """`covariances` (k, q, q), and the degrees of freedom (k,) with which the size of each is known."""

    covariances: Floats
    freedoms: Floats

    def of_contrasts(self, matrix: Floats) -> tuple[Floats, Floats]:
        """The covariance (c, c) of `matrix`·β, and Satterthwaite's degrees of freedom (c,) for its diagonal."""
        parts = matrix @ self.covariances @ matrix.T
        variances = np.maximum(np.diagonal(parts, axis1=1, axis2=2), np.finfo(float).tiny)
        shares = variances / variances.sum(axis=0)
        return parts.sum(axis=0), 1 / ((1 / np.maximum(self.freedoms, 1.0)) @ shares**2)


def error_parts(
    state: State,
    scale: float,
    edf: float,
    of_levels: Callable[[Floats], list[tuple[Floats, float]]],
    labels: NDArray[np.str_] | None,
    detail: float,
    pilot: State | None = None,
) -> ErrorParts:
    """`of_levels` gives each random effect's covariance of Aᵀu for loads A (N, q), and its degrees of freedom.

    The field's part comes from the `detail` that the fit lacks, and gets that factor of its `Roughness`. A `pilot` fit
    of the same rows on a coarser mesh has about the same leverages, for less.
    """
    problem, regression = state.problem, state.regression
    rows, to_beta = problem.rows, problem.design.to_beta
    if not problem.design.names:
        return ErrorParts(np.zeros((0, 0, 0)), np.zeros(0))
    influence = regression.root_weights * regression.rough @ regression.inverse_information
    levels = of_levels(regression.smoother.observation.transposed(regression.root_weights * influence))
    whole = scale * regression.inverse_information
    parts = [(scale * rows.dot(influence, influence), rows.count - edf), *levels]
    of_fields = edf - len(to_beta) - sum(freedom for _, freedom in levels)
    parts.append((detail * (whole - sum(part for part, _ in parts)), of_fields))
    if problem.family.has_residuals and scale > 0:
        excess, units = _excess(state, influence, scale, labels, pilot)
        parts.append((_positive_part(state, excess, whole), units - problem.unpenalised))
    return ErrorParts(
        np.array([to_beta @ part @ to_beta.T for part, _ in parts]),
        np.array([freedom for _, freedom in parts], float),
    )


def design_effect(state: State, scale: float, labels: NDArray[np.str_]) -> float:
    """How many times as variable the mean of a group is as that of so many independent rows; at least 1."""
    roots = state.regression.root_weights
    excess = _excess(state, roots, scale, labels)[0].item()
    return 1 + max(excess, 0.0) / max(scale * state.problem.rows.sum(roots[:, 0] ** 2), np.finfo(float).tiny)


def _excess(
    state: State, influence: Floats, scale: float, labels: NDArray[np.str_] | None, pilot: State | None = None
) -> tuple[Floats, int]:
    """What the sandwich over rows or groups has beyond its expectation, and how many those are.

    Under the model the residuals have the covariance φ(I − H), and they keep a share 1 − h of any further error.
    """
    rows = state.problem.rows
    scores = influence * state.pearson[:, None]
    if labels is None:
        units, observed = rows.count, rows.dot(scores, scores)
        expected = rows.dot(influence, (1 - _leverages(pilot or state))[:, None] * influence)
    else:
        names = distinct_labels(rows, labels)
        group = np.searchsorted(names, labels)
        members = csr_array((np.ones(rows.size), (group, np.arange(rows.size))), (len(names), rows.size))
        sums = total(rows.comm, members @ scores)
        units, observed, expected = len(names), sums.T @ sums, _left_in_groups(state, influence, group)
    left = np.maximum(np.diag(expected) / rows.sum(influence**2), _LEAST_LEFT)
    return (observed - scale * expected) / np.outer(left, left), units


def _leverages(state: State) -> Floats:
    """(n,) exact where traces are. Else one probe will do: in a sum over the rows it errs less than the residuals."""
    problem, regression = state.problem, state.regression
    if not problem.traces.probe_count:
        return problem.traces.leverages(regression)
    signs = noise.signs(problem.seed, "trace", problem.rows.indices, np.arange(1))
    return (
        regression.unpenalised.leverages()
        + (signs * regression.hat(signs, regression.guiding_tolerance)[0])[:, 0]
    )


def _left_in_groups(state: State, influence: Floats, group: Integers) -> Floats:
    """Σ aᵀ(I − H)a over the groups' parts a of the `influence`, from random signs for the groups."""
    regression, rows = state.regression, state.problem.rows
    expected = np.zeros((influence.shape[1],) * 2)
    for signs in noise.signs(state.problem.seed, "groups", group, np.arange(_PROBES)).T:
        probes = signs[:, None] * influence
        fitted = regression.fit(probes / regression.root_weights, tolerance=PROBE_TOLERANCE).fitted
        expected += rows.dot(probes, probes - regression.root_weights * fitted) / _PROBES
    return expected


def _positive_part(state: State, excess: Floats, whole: Floats) -> Floats:
    """A sandwich that is smaller than the model's variance is mostly chance, as for a level with few rows."""
    eigh = state.problem.rows.eigh
    sizes, axes = eigh((whole + whole.T) / 2)
    roots = np.sqrt(np.maximum(sizes, np.finfo(float).tiny))
    standard = (axes / roots).T @ excess @ (axes / roots)
    values, vectors = eigh((standard + standard.T) / 2)
    factor = axes * roots @ vectors * np.sqrt(np.maximum(values, 0.0))
    return factor @ factor.T

"""Covariates, checked for collinearity and put on a common scale."""

import copy

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.rows import Rows
from pdereg.stats.span import Span


class Design:
    """X = `columns`·`triangle`, where `columns` are orthonormal once the penalty's free directions are removed.

    Fits work with γ = `triangle`·β, so the sizes and offsets of the covariates cost no accuracy.

    Attributes:
        covariates, columns: (n, q).
        centred: (n, q) the columns without their part in the free directions.
        to_beta: (q, q) with β = `to_beta`·γ.
    """

    def __init__(self, rows: Rows, covariates: Floats, names: list[str], free: csr_array) -> None:
        """Collective."""
        count = len(names)
        fixed = free.shape[1]
        if rows.count <= count + fixed:
            named = f" ({', '.join(names)})" if names else ""
            raise InputError(
                f"{rows.count} usable rows are too few for {count + fixed} unpenalised unknowns: {count} "
                f"covariates{named} and {fixed} for the level of the field."
            )
        self.covariates = covariates
        self.centred = _centred(rows, covariates, free)
        sizes = rows.norms(covariates)
        spreads = rows.norms(self.centred)
        is_flat = spreads <= 1e-13 * sizes
        if flat := [name for name, flagged in zip(names, is_flat, strict=True) if flagged]:
            raise InputError(
                f"The covariates {flat} are zero, or constant where the penalty leaves constants free (on a "
                "whole part of the domain; with splines, linear in time too). The field has that level: drop them."
            )
        self.triangle = np.zeros((count, count))
        for j in range(count):
            for _ in range(2):
                overlap = rows.dot(self.centred[:, :j], self.centred[:, j])
                self.centred[:, j] -= self.centred[:, :j] @ overlap
                self.triangle[:j, j] += overlap
            self.triangle[j, j] = rows.norms(self.centred[:, [j]])[0]
            if self.triangle[j, j] <= max(1e-7 * spreads[j], 1e-13 * sizes[j]):
                combination = solve_triangular(self.triangle[:j, :j], self.triangle[:j, j])
                shares = combination * spreads[:j] / spreads[j]
                tied = [names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)] + [names[j]]
                caveat = ", up to a constant" if fixed else ""
                raise InputError(f"The covariates {tied} are collinear{caveat}. Drop one of them.")
            self.centred[:, j] /= self.triangle[j, j]
        self.to_beta = solve_triangular(self.triangle, np.eye(count))
        self.columns = covariates @ self.to_beta
        self.names = names

    def beside(self, rows: Rows, free: csr_array) -> "Design":
        """The same columns, centred against other free directions. Collective."""
        other = copy.copy(self)
        other.centred = _centred(rows, self.columns, free)
        return other


def _centred(rows: Rows, columns: Floats, free: csr_array) -> Floats:
    if not columns.shape[1]:
        return columns.copy()
    levels = Span(rows, free)
    return levels.without(levels.without(columns))

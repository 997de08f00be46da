"""The integral of exp f over regions, with its first two derivatives in the coefficients of f."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.rows import Rows


@dataclass(frozen=True, eq=False)
class Quadrature:
    """P nodes for this rank's `size` rows.

    Attributes:
        row: (P,) ascending, the row that each node belongs to.
        weights: (P,) positive. They add up to each row's extent.
        basis: (P, N) the basis at the nodes, with global column numbers.
    """

    size: int
    row: Integers
    weights: Floats
    basis: csr_array

    def sums(self, values: Floats) -> Floats:
        """(size,) the sum of `values` (P,) over each row's nodes."""
        return np.bincount(self.row, values, self.size).astype(float)

    def integrals(self) -> csr_array:
        """(size, N) the integral of each basis function over each row."""
        nodes = len(self.row)
        return csr_array((self.weights, (self.row, np.arange(nodes))), (self.size, nodes)) @ self.basis

    def of_rows(self, chosen: Booleans) -> "Quadrature":
        nodes = chosen[self.row]
        numbers = np.cumsum(chosen) - 1
        return Quadrature(int(chosen.sum()), numbers[self.row[nodes]], self.weights[nodes], self.basis[nodes])


class LogMeanExp:
    """η(f) = log of the mean of exp f over each row, and 0 for a row without nodes.

    With pᵢ the density on row i that is proportional to exp f, the gradient of ηᵢ is the mean of the basis
    under pᵢ, and its Hessian is their covariance. The methods are collective, and f is (N,).
    """

    def __init__(self, coefficients: Rows, rule: Quadrature) -> None:
        self._coefficients = coefficients
        self._rule = rule
        self._weights = rule.weights / rule.sums(rule.weights)[rule.row]
        # An entry is a row and a coefficient that meet. They are the pattern of every gradient.
        basis = rule.basis
        keys = np.repeat(rule.row.astype(np.int64), np.diff(basis.indptr)) * coefficients.count
        keys, entries = np.unique(keys + basis.indices, return_inverse=True)
        self._entry_row, self._entry_column = np.divmod(keys, coefficients.count)
        self._at_nodes = csr_array((basis.data, entries, basis.indptr), (len(rule.row), len(keys)))
        self._needed, self._entry_needed = np.unique(self._entry_column, return_inverse=True)

    def __call__(self, f: Floats) -> Floats:
        """η (n,)."""
        return self._tilted(f)[0]

    def gradient(self, f: Floats) -> csr_array:
        """(n, N), with the same pattern for every f. Each row adds up to 1."""
        size = self._rule.size
        starts = np.searchsorted(self._entry_row, np.arange(size + 1))
        values = self._at_nodes.T @ self._tilted(f)[1]
        return csr_array((values, self._entry_column, starts), (size, self._coefficients.count))

    def curvature(self, f: Floats, by_row: Floats, fields: Floats) -> Floats:
        """(N,) Σᵢₖ `by_row`ᵢₖ·∇²ηᵢ·`fields`ₖ, for (n, k) and (N, k)."""
        rule = self._rule
        shares = self._tilted(f)[1]
        mixed = np.zeros(len(self._entry_row))
        for factors, field in zip(by_row.T, self._fetch(fields).T, strict=True):
            mixed += factors[self._entry_row] * field[self._entry_needed]
        values = self._at_nodes @ mixed
        by_entry = self._at_nodes.T @ (shares * (values - rule.sums(shares * values)[rule.row]))
        loads = np.bincount(self._entry_needed, by_entry, len(self._needed)).astype(float)
        own, loads = self._coefficients.send(self._needed, loads)
        return np.bincount(own, loads, self._coefficients.size).astype(float)

    def _tilted(self, f: Floats) -> tuple[Floats, Floats]:
        """η (n,), and each node's share (P,) of its row's integral."""
        rule = self._rule
        values = self._at_nodes @ self._fetch(f)[self._entry_needed]
        peaks = np.full(rule.size, -np.inf)
        np.maximum.at(peaks, rule.row, values)
        terms = self._weights * np.exp(values - peaks[rule.row])
        sums = rule.sums(terms)
        reached = sums > 0
        eta = np.zeros(rule.size)
        eta[reached] = peaks[reached] + np.log(sums[reached])
        return eta, terms / sums[rule.row]

    def _fetch(self, block: Floats) -> Floats:
        return self._coefficients.fetch(lambda own: block[own], self._needed)

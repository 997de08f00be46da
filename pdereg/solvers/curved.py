"""Rows that are the logarithm of the mean of exp f, plus the effects of their covariates."""

from dataclasses import replace

from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.geometry.exponentials import LogMeanExp, Quadrature
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack


class CurvedRows:
    """f (N,) holds the coefficients of the whole stack. All of it is collective.

    `summed` is the part that is curved, in the sum of the fields. A row has one value of each covariate, so
    their effects stay linear.
    """

    def __init__(self, stack: Stack, nodes: Quadrature) -> None:
        self._stack = stack
        coefficients = stack.coefficients
        at_nodes = {}
        self._linear = {}
        for index, term in enumerate(stack.terms):
            if isinstance(term, FieldTerm) and term.is_summed:
                at_nodes[index] = term.observed(nodes.basis)
            else:
                self._linear[index] = term.psi
        self.summed = LogMeanExp(coefficients, replace(nodes, basis=stack.joined(at_nodes)))
        if self._linear:
            self._effects = Matrix(coefficients.comm, stack.joined(self._linear), coefficients.size)

    def __call__(self, f: Floats) -> Floats:
        """(n,)."""
        return self.summed(f) + ((self._effects @ f[:, None])[:, 0] if self._linear else 0.0)

    def gradient(self, f: Floats) -> dict[int, csr_array]:
        """For each term, with the same pattern for every f."""
        return self._stack.split(self.summed.gradient(f)) | self._linear

"""The mixed system restricted to one field. All of it is collective.

Each subproblem has the form of a model of one field, so one kind of preconditioner serves them all.
"""

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import total
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.operators import Operators
from pdereg.solvers.system import MixedSystem, gram_of
from pdereg.solvers.terms.field import FieldTerm


class Subproblem:
    """[H + λℛ, s𝒜ᵀ; s𝒜, −ℳ] for the `operators` of one field, of which H is known only roughly.

    Attributes:
        fixed: (N,) whether f is given there.
        counts: (N,) the weight of the data that each coefficient sees.
        seen: (m, m) the data's Gram matrix in time.
    """

    operators: Operators
    is_symmetric: bool
    fixed: Booleans
    lam: float
    counts: Floats
    seen: Floats

    @property
    def root(self) -> float:
        return float(np.sqrt(self.lam))


class LoneField(Subproblem):
    """One field of the stack, while the others stand still.

    Attributes:
        rows: This rank's rows of it in the stack.
        weights: (n,) those that the data have for this field.
    """

    def __init__(self, system: MixedSystem, index: int) -> None:
        term, self.rows, _ = list(system.stack)[index]
        assert isinstance(term, FieldTerm)
        self._system = system
        self._index = index
        self.term = term
        self.operators = term.operators
        self.is_symmetric = term.operators.penalty.is_symmetric
        self.fixed = term.fixed

    def update(self, weights: Floats) -> None:
        """Follow the system's new setting."""
        system = self._system
        self.lam = system.lam * list(system.stack)[self._index].ratio
        self.weights = weights
        self.counts = (system.counts if weights is system.weights else system.counts_for(weights))[self.rows]
        if system.time_rows is not None and self.operators.has_time:
            weighted = system.time_rows.multiply((weights * system.row_mass)[:, None])
            self.seen = total(system.rows.comm, (system.time_rows.T @ weighted).toarray())

    def at_data(self, f: Floats) -> Floats:
        """Its part of Ψ times `f` (N, k)."""
        whole = np.zeros((self._system.coefficients.size, f.shape[1]))
        whole[self.rows] = f
        return self._system.psi @ whole

    def load(self, values: Floats) -> Floats:
        """Its part of ΨᵀW times `values` (n, k)."""
        load = self._system.psi.transposed(self.weights[:, None] * values)[self.rows]
        return load * ~self.fixed[:, None]

    def gram(self) -> csr_array:
        """This rank's rows of its H, with the springs."""
        system = self._system
        own = self.term.coefficients
        if len(system.stack.terms) == 1:
            gram = system.gram
        else:
            basis = system.stack.split(system.psi.rows)[self._index]
            gram = gram_of(Matrix(own.comm, basis, own.size), self.weights)
        springs = self._springs()
        strengths = np.full(len(springs), system.spring_strength)
        return gram.rows + csr_array((strengths, (springs, own.indices[springs])), (own.size, own.count))

    def _springs(self) -> Integers:
        springs = self._system.springs
        return springs[(springs >= self.rows.start) & (springs < self.rows.stop)] - self.rows.start

"""The exact elimination of smooth and random effects, and what it leaves of the data. All of it is collective."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron

from pdereg.base.arrays import Floats
from pdereg.base.rows import Rows
from pdereg.solvers.factors import Cholesky
from pdereg.solvers.matrix import Matrix, sparse_product
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.blocks import BlockTerm

_MOST_CROSSED = 2500  # coefficients that the factors may couple all with all


def factorable_groups(system: MixedSystem) -> list[list[int]]:
    """The block terms, in groups whose matrix has sparse factors: large factors that are crossed stay apart."""
    terms = system.stack.terms
    blocks = {index: term for index, term in enumerate(terms) if isinstance(term, BlockTerm)}
    by_size = sorted(blocks, key=lambda index: -blocks[index].coefficients.count)
    groups: list[list[int]] = []
    for index in by_size:
        is_small = blocks[index].coefficients.count <= _MOST_CROSSED
        home = next((one for one in groups if is_small or _is_nested(blocks[one[0]], blocks[index])), None)
        if home is None:
            groups.append([index])
        else:
            home.append(index)
    return groups


def _is_nested(inner: BlockTerm, outer: BlockTerm) -> bool:
    """Whether each level of `inner` meets only one of `outer`."""
    comm = inner.coefficients.comm
    left, right = (Matrix(comm, abs(one.psi), one.coefficients.size) for one in (inner, outer))
    meetings = sparse_product(PETSc.Mat.transposeMatMult, left, right)
    most = inner.coefficients.max(np.diff(meetings.rows.indptr).astype(float))
    return bool(most <= outer.effect.width)


class Elimination:
    """Solves for some block terms while all else stands still, by factorising ZᵀWZ + 𝒜ᵀ𝒜 for their part Z of Ψ."""

    def __init__(self, system: MixedSystem, indices: list[int]) -> None:
        self._system = system
        self._indices = sorted(indices)
        placed = list(system.stack)
        self._rows = np.concatenate([np.r_[placed[index].rows] for index in self._indices])
        self._own = Rows(system.rows.comm, len(self._rows))
        self._psi: Matrix | None = None

    def update(self) -> None:
        """Follow the system's new setting."""
        system = self._system
        own = self._own
        if self._psi is not system.psi:
            self._psi = system.psi
            columns = own.gather(system.coefficients.indices[self._rows])
            self._basis_rows = system.psi.rows[:, columns]
            self._basis = Matrix(own.comm, self._basis_rows, own.size)
        self._operator = csr_array(block_diag([self._operator_of(index) for index in self._indices]))
        springs = diags_array(system.spring_strength * np.isin(self._rows, system.springs))
        penalty = (self._operator.T @ self._operator + springs) @ eye_array(own.size, own.count, k=own.offset)
        rows = self._gram() + csr_array(penalty)
        self._factors = Cholesky(2)
        self._factors.update(Matrix(own.comm, rows, own.size))

    def correct(self, residual: Floats, solution: Floats) -> None:
        """Add to the `solution` (2, N, k) what removes these terms' `residual`, and update all of that."""
        system = self._system
        first, second = residual[:, self._rows]
        u = self._factors.solve(first + self._operator.T @ second)
        solution[:, self._rows] += np.stack([u, self._operator @ u - second])
        residual[0] -= system.psi.transposed(system.weights[:, None] * (self._basis @ u))
        residual[:, self._rows] = 0.0
        residual[0, system.fixed] = 0.0

    def unexplained(self, values: Floats) -> Floats:
        """What is left of `values` (n, k) once these terms are fitted to them."""
        load = self._basis.transposed(self._system.weights[:, None] * values)
        return values - self._basis @ self._factors.solve(load)

    def _gram(self) -> csr_array:
        """This rank's rows of ZᵀWZ. A smooth effect's are full, and PETSc is very slow to form those."""
        own = self._own
        share = (self._basis_rows.T @ diags_array(self._system.weights) @ self._basis_rows).tocoo()
        rows, columns, values = own.send(share.row, share.col, share.data)
        return csr_array((values, (rows, columns)), (own.size, own.count))

    def _operator_of(self, index: int) -> csr_array:
        term, _, ratio = list(self._system.stack)[index]
        assert isinstance(term, BlockTerm)
        blocks = term.coefficients.size // term.effect.width
        return csr_array(kron(eye_array(blocks), np.sqrt(self._system.lam * ratio) * term.root, format="csr"))

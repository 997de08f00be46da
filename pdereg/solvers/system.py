"""The mixed system [H + λℛ, s𝒜ᵀ; s𝒜, −ℳ][f; g] = b, with H = ΨᵀWΨ and s = √λ.

Vectors are arrays (2, N, k) of f and g. Entries that a condition fixes are zero in them, and have no equation.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, same_theta
from pdereg.solvers.matrix import Matrix, require_indexable, sparse_product
from pdereg.solvers.terms.stack import Placed, Stack

_MOST_FILL = 30  # H may have this many times the entries of Ψ and M together
_ROUNDING = 20 * np.finfo(float).eps


def gram_of(psi: Matrix, weights: Floats) -> Matrix:
    """ΨᵀWΨ. Collective."""
    scaled = psi.with_values(psi.values * np.repeat(weights, np.diff(psi.rows.indptr)))
    return sparse_product(PETSc.Mat.transposeMatMult, psi, scaled)


class DataBasis:
    """Ψ as a distributed matrix, and how each row's weight spreads over the coefficients. Collective.

    `row_mass` (n,) is the square of what each row makes of a first field that is 1.
    """

    def __init__(self, stack: Stack, bases: dict[int, csr_array]) -> None:
        """`bases` has this rank's rows for each term."""
        coefficients = stack.coefficients
        self.psi = Matrix(coefficients.comm, stack.joined(bases), coefficients.size)
        self.row_mass = bases[0].sum(axis=1) ** 2
        self._shares = self.psi
        self._share_scale: Floats | float = np.sqrt(self.row_mass)
        if len(bases) > 1 or coefficients.max(-bases[0].data) > 1e-9:
            shares = {index: stack.terms[index].shares(basis) for index, basis in bases.items()}
            self._shares = Matrix(coefficients.comm, stack.joined(shares), coefficients.size)
            self._share_scale = 1.0

    def counts_for(self, weights: Floats) -> Floats:
        return self._shares.transposed((weights * self._share_scale)[:, None])[:, 0]


class MixedSystem:
    """The system at the `Setting` last set. The constructor and the methods are collective.

    Attributes:
        stack: Its terms, of which the first is a field. `operators` are that field's.
        data_basis: It holds Ψ.
        fixed: (N,) whether f is given there.
        springs: Entries of f that are tied to 0, because neither the data nor the penalty place them.
        counts: (N,) the weight of the data that each coefficient sees; the row sums of H if Ψ ≥ 0.
        version: Changes whenever the matrix does.
    """

    def __init__(
        self, stack: Stack, rows: Rows, bases: dict[int, csr_array], time_rows: csr_array | None
    ) -> None:
        require_indexable(2 * stack.coefficients.count, "unknowns")
        require_indexable(rows.count, "rows")
        self.stack = stack
        self.operators = stack.first.operators
        self.rows = rows
        self.time_rows = time_rows
        self.coefficients = stack.coefficients
        self.data_basis = DataBasis(stack, bases)
        self.fixed = stack.fixed
        self.springs: Integers = np.zeros(0, dtype=int)

        # A region couples all its nodes, so H can be dense although Ψ is not.
        lengths = np.diff(bases[0].indptr).astype(float)
        pattern = self.operators.dofs.sum(np.diff(self.operators.penalty.mass.indptr))
        entries = rows.sum(lengths) + pattern * self.operators.time.size
        self.has_sparse_gram = rows.sum(lengths**2) <= _MOST_FILL * entries
        self.version = 0
        self.setting: Setting | None = None

    @property
    def psi(self) -> Matrix:
        return self.data_basis.psi

    @property
    def row_mass(self) -> Floats:
        return self.data_basis.row_mass

    def observe(self, data_basis: DataBasis) -> None:
        """Take another Ψ with the same pattern. A `set` must follow."""
        if data_basis is not self.data_basis:
            self.data_basis = data_basis
            self.setting = None

    def set(self, setting: Setting) -> None:
        self.stack.set(setting.theta)
        previous = self.setting
        self.setting = setting
        reweighted = previous is None or previous.weights is not setting.weights
        if (
            previous
            and not reweighted
            and previous.lam == setting.lam
            and same_theta(previous.theta, setting.theta)
        ):
            return
        self.version += 1
        self.lam = setting.lam
        self.root = float(np.sqrt(setting.lam))
        if reweighted:
            self.weights = setting.weights
            self.counts = self.counts_for(setting.weights)
            self.density = self.density_for(setting.weights)
            self.spring_strength = self.rows.sum(setting.weights * self.row_mass) / self.rows.count
            self.__dict__.pop("gram", None)
            self._gram_share: coo_array | None = None

    def counts_for(self, weights: Floats) -> Floats:
        return self.data_basis.counts_for(weights)

    def density_for(self, weights: Floats) -> float:
        """ϱ̄: the weight of the data for each unit of space and time."""
        extent = self.operators.domain.measure * self.operators.time.gram.sum()
        return self.rows.sum(weights * self.row_mass) / extent

    @cached_property
    def gram(self) -> Matrix:
        """H."""
        return gram_of(self.psi, self.weights)

    def gram_entries(self) -> tuple[Integers, Integers, Floats]:
        """Triplets that add up to H over the ranks."""
        if len(self.stack.terms) == 1:
            gram = self.gram.rows.tocoo()
            return self.coefficients.offset + gram.row, gram.col, gram.data
        # Other terms give H long rows, which PETSc is very slow to form.
        if self._gram_share is None:
            psi = self.psi.rows
            self._gram_share = (csr_array(psi.T) @ csr_array(psi.multiply(self.weights[:, None]))).tocoo()
        return self._gram_share.row, self._gram_share.col, self._gram_share.data

    def product(self, vector: Floats) -> Floats:
        """The matrix times (2, N, k)."""
        stack = self.stack
        f, g = vector
        result = np.empty_like(vector)
        np.multiply(stack.apply(g, transposed=True), self.root, out=result[0])
        np.multiply(stack.apply(f), self.root, out=result[1])
        result[1] -= stack.apply_mass(g)
        is_plain = len(stack.terms) == 1 and not self.operators.has_time
        if is_plain and self.has_sparse_gram and self.rows.count > self.coefficients.count / 2:
            result[0] += self.gram @ f
        else:
            result[0] += self.psi.transposed(self.weights[:, None] * (self.psi @ f))
        if stack.has_roughness:
            result[0] += self.lam * stack.apply_roughness(f)
        result[0, self.springs] += self.spring_strength * f[self.springs]
        result[:, self.fixed] = 0.0
        return result

    def densities(self) -> Floats:
        """(N, 1) what stands in for H over ℳ in each term."""

        def of_term(one: Placed) -> Floats:
            density = one.term.density(self.counts[one.rows], self.lam * one.ratio)
            return np.broadcast_to(density, one.term.lumped.shape)

        return self.stack.each(of_term)

    def scales(self, density: Floats | float) -> Floats:
        """Factors (2, N, 1) that give both residuals the units of √w·z, for data of the given density."""
        return np.stack([self.stack.lumped * density, self.stack.lumped_norm]) ** -0.5

    def norms(self, vector: Floats, scales: Floats) -> Floats:
        """The scaled norm of each column."""
        return self.coefficients.norms((vector * scales).reshape(-1, vector.shape[2]))

    def allowance(self, right: Floats, solution: Floats, scales: Floats, tolerance: float) -> Floats:
        """The residual norm to accept: `tolerance` times that of b, or what rounding alone may leave."""
        of_operator, of_roughness = self.stack.sizes()
        terms = np.abs(solution[::-1]) * (self.root * of_operator)
        terms += np.abs(solution) * np.stack(
            [self.counts[:, None] + self.lam * of_roughness, self.stack.lumped_norm]
        )
        size = self.norms(right, scales)
        return np.clip(_ROUNDING * self.norms(terms, scales), tolerance * size, max(tolerance, 1e-5) * size)

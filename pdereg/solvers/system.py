"""The mixed system [H + λℛ, s𝒜ᵀ; s𝒜, −ℳ][f; g] = b, with H = ΨᵀWΨ and s = √λ.

Vectors are arrays (2, N, k) of f and g. Entries that a condition fixes are zero in them, and have no equation.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, same_theta
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.operators import Operators

_MOST_FILL = 30  # H may have this many times the entries of Ψ and M together
_ROUNDING = 20 * np.finfo(float).eps


class DataBasis:
    """Ψ as a distributed matrix, and how each row's weight spreads over the coefficients. Collective."""

    def __init__(self, psi: csr_array, coefficients: Rows, degree: int) -> None:
        self.psi = Matrix.from_rows(coefficients.comm, psi, coefficients.size)
        self.row_mass = psi.sum(axis=1) ** 2
        self._shares = self.psi
        self._share_scale = np.sqrt(self.row_mass)
        if degree > 1:
            self._shares = Matrix.from_rows(coefficients.comm, abs(psi), coefficients.size)
            self._share_scale = self.row_mass / abs(psi).sum(axis=1)

    def counts_for(self, weights: Floats) -> Floats:
        return self._shares.transposed((weights * self._share_scale)[:, None])[:, 0]


class MixedSystem:
    """The system at the `Setting` last set. The constructor and the methods are collective.

    Attributes:
        data_basis: It holds Ψ.
        fixed: (N,) whether f is given there.
        springs: Entries of f that are tied to 0, because neither the data nor the penalty place them.
        counts: (N,) the weight of the data that each coefficient sees; the row sums of H if Ψ ≥ 0.
        version: Changes whenever the matrix does.
    """

    def __init__(self, operators: Operators, rows: Rows, psi: csr_array, time_rows: csr_array | None) -> None:
        self.operators = operators
        self.rows = rows
        self.time_rows = time_rows
        self.coefficients = Rows(rows.comm, operators.dofs.size * operators.time.size)
        self.data_basis = DataBasis(psi, self.coefficients, operators.penalty.basis.degree)
        self.fixed: Booleans = np.zeros(self.coefficients.size, dtype=bool)
        self.springs: Integers = np.zeros(0, dtype=int)

        # A region couples all its nodes, so H can be dense although Ψ is not.
        lengths = np.diff(psi.indptr).astype(float)
        entries = (
            rows.sum(lengths)
            + operators.dofs.sum(np.diff(operators.penalty.mass.indptr)) * operators.time.size
        )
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
        self.operators.set(setting.theta)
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

    def counts_for(self, weights: Floats) -> Floats:
        return self.data_basis.counts_for(weights)

    def density_for(self, weights: Floats) -> float:
        """ϱ̄: the weight of the data for each unit of space and time."""
        extent = self.operators.domain.measure * self.operators.time.gram.sum()
        return self.rows.sum(weights * self.row_mass) / extent

    @cached_property
    def gram(self) -> Matrix:
        """H."""
        scaled = self.psi.mat.copy()
        weights = self.psi.mat.createVecLeft()
        weights.getArray()[:] = self.weights
        scaled.diagonalScale(L=weights)
        product = self.psi.mat.transposeMatMult(scaled)
        gram = Matrix(product.copy())  # the product itself holds on to both factors
        for temporary in (product, scaled, weights):
            temporary.destroy()
        return gram

    def product(self, vector: Floats) -> Floats:
        """The matrix times (2, N, k)."""
        operators = self.operators
        f, g = vector
        result = np.empty_like(vector)
        np.multiply(operators.apply(g, transposed=True), self.root, out=result[0])
        np.multiply(operators.apply(f), self.root, out=result[1])
        result[1] -= operators.apply_mass(g)
        if self.has_sparse_gram and not operators.has_time and self.rows.count > self.coefficients.count / 8:
            result[0] += self.gram @ f
        else:
            result[0] += self.psi.transposed(self.weights[:, None] * (self.psi @ f))
        if operators.has_roughness:
            result[0] += self.lam * operators.apply_roughness(f)
        result[0, self.springs] += self.spring_strength * f[self.springs]
        result[:, self.fixed] = 0.0
        return result

    def scales(self, density: Floats | float) -> Floats:
        """Factors (2, N, 1) that give both residuals the units of √w·z, for data of the given density."""
        mass = self.operators.spread(self.operators.lumped)
        return np.stack([mass * density, mass]) ** -0.5

    def norms(self, vector: Floats, scales: Floats) -> Floats:
        """The scaled norm of each column."""
        return self.coefficients.norms((vector * scales).reshape(-1, vector.shape[2]))

    def allowance(self, right: Floats, solution: Floats, scales: Floats, tolerance: float) -> Floats:
        """The residual norm to accept: `tolerance` times that of b, or what rounding alone may leave."""
        operators = self.operators
        sizes = (
            operators.spread(operators.row_sizes) + operators.spread(operators.lumped) * operators.drift.max()
        )
        terms = np.abs(solution[::-1]) * (self.root * sizes)
        terms += np.abs(solution) * np.stack([self.counts[:, None], operators.spread(operators.lumped)])
        if operators.has_roughness:
            diagonal = np.outer(operators.roughness_mass, np.diag(operators.roughness)).reshape(-1, 1)
            terms[0] += self.lam * diagonal * np.abs(solution[0])
        size = self.norms(right, scales)
        return np.clip(_ROUNDING * self.norms(terms, scales), tolerance * size, max(tolerance, 1e-5) * size)

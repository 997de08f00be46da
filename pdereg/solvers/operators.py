"""The penalty's matrices in space and time, applied through their Kronecker structure.

Coefficients are ordered by node and then by time, so X⊗T keeps X's distribution over the ranks.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.physics.assembly import Assembled, moves_constants
from pdereg.physics.expansion import Expansion
from pdereg.physics.penalty import Penalty
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.smoother import Theta, same_theta
from pdereg.solvers.kernels import Pattern, load_kernels
from pdereg.solvers.matrix import Matrix


class Operators:
    """𝒜 = A⊗G + M⊗E, ℳ = `norm`⊗G, ℛ = N⊗R and the load, as in `physics.time_bases`, at the θ last set.

    A tension adds τ·`energy`⊗G to ℛ. If the PDE changes in time, A⊗G has a block for each of its `steps`, and
    `stiffness`, which the preconditioners use, is their mean. `heft` (N,) is about 1/w at each dof, for
    the weight w of the misfit. Products are collective.
    """

    def __init__(self, penalty: Penalty, time: TimeBasis, is_searched: bool) -> None:
        load_kernels(penalty.basis.dofs.comm)
        self.penalty = penalty
        self.assembler: Expansion | Penalty = (
            Expansion(penalty) if penalty.is_linear and is_searched else penalty
        )
        self.time = time
        self.basis = penalty.basis
        self.dofs = penalty.basis.dofs
        self.domain = penalty.basis.domain
        self.mass = self.matrix(penalty.mass)
        # Row sums vanish at the vertices of quadratic elements, so lump by the diagonal.
        diagonal = self.mass.diagonal()
        self.lumped = diagonal * self.domain.measure / self.dofs.sum(diagonal)
        self.norm = self.mass.with_values(penalty.norm.data)
        self.heft = self.norm.diagonal() / diagonal
        self.typical_weight = penalty.weight.typical
        self.has_time = not time.is_steady
        self.time_factor = 1.0
        self.has_tension = penalty.pde.has_tension
        self.theta: Theta | None = None

    def forget(self) -> None:
        """Drop the pieces that only a search needs."""
        self.assembler = self.penalty

    def matrix(self, rows: csr_array) -> Matrix:
        return Matrix(self.dofs.comm, rows, self.dofs.size)

    def matrices(self, assembled: Assembled) -> tuple[Matrix, Matrix]:
        """A, and the matrix that the tension multiplies."""
        operator = self.mass.with_values(assembled.operator.data)
        if assembled.energy is None or assembled.energy is assembled.operator:
            return operator, operator
        return operator, self.mass.with_values(assembled.energy.data)

    def product_with(self, assembled: Assembled) -> Callable[[Floats, bool], Floats]:
        """What multiplies a block by its A⊗G, or by the transpose."""
        if assembled.steps is None:
            return partial(self.kron, self.mass.with_values(assembled.operator.data), self.time.gram)
        weighted = assembled.steps.operators * np.diag(self.time.gram)
        return partial(
            _by_step, [self.mass.with_values(np.ascontiguousarray(values)) for values in weighted.T]
        )

    def load_of(self, assembled: Assembled) -> Floats:
        """uₕ⊗G1, as a column."""
        if assembled.steps is None:
            return self.spread(assembled.source)
        return (assembled.steps.sources * np.diag(self.time.gram)).reshape(-1, 1)

    @property
    def load(self) -> Floats:
        return self.load_of(self._assembled)

    def set(self, theta: Theta) -> None:
        """Assemble A and uₕ, unless they are already those of θ. Collective."""
        if TIME_WEIGHT in theta:
            self.time_factor = float(np.exp(theta[TIME_WEIGHT][0]))
        in_space = {tunable.name: theta[tunable.name] for tunable in self.penalty.tunables}
        if self.theta is not None and same_theta(in_space, self.theta):
            return
        assembled = self.assembler.assemble(in_space)
        self.stiffness_rows, self.source, self.energy_rows, self.steps = assembled
        self._by_step = None if self.steps is None else self.product_with(assembled)
        self._assembled = assembled
        self.stiffness, self.energy = self.matrices(assembled)
        self.tension = self.penalty.tension(in_space)
        self.mean_diffusion = self.penalty.mean_diffusion(in_space)
        self.theta = in_space
        # Half of each row's absolute sum: the diagonal for a Laplacian, but not blind to transport.
        self.row_sizes = abs(self.stiffness_rows).sum(axis=1) / 2
        reactive = self.stiffness_rows.sum(axis=1) * moves_constants(self.stiffness_rows)
        self.mean_reaction = max(self.dofs.sum(reactive) / self.domain.measure, 0.0)

    @property
    def diffusivity(self) -> float:
        """The κ for which −κΔ has entries of about A's size. Collective."""
        dim = self.domain.cell_dim
        return self.dofs.sum(self.row_sizes * self.lumped ** (2 / dim - 1)) / (2 * dim * self.dofs.count)

    @property
    def drift(self) -> Floats:
        return self.time_factor * self.time.drift

    @property
    def roughness(self) -> Floats:
        return self.time_factor * self.time.roughness

    @property
    def roughness_mass(self) -> Floats:
        """N, lumped."""
        return np.ones_like(self.lumped) if self.time.on_coefficients else self.lumped

    @cached_property
    def has_drift(self) -> bool:
        return bool(self.time.drift.any())

    @cached_property
    def has_curvature(self) -> bool:
        """Whether the second derivative in time is penalised."""
        return bool(self.time.roughness.any())

    def kron(self, space: Matrix | None, time: Floats, block: Floats, transposed: bool = False) -> Floats:
        """(space⊗time) or its transpose, times `block` (N·m, k). None stands for the identity."""
        steps = self.time.size
        columns = block.shape[1]
        if space is not None:
            wide = block.reshape(self.dofs.size, steps * columns)
            block = (space.transposed(wide) if transposed else space @ wide).reshape(block.shape)
        if not self.has_time:
            return block
        time = time.T if transposed else time
        if columns == 1:
            return (block.reshape(-1, steps) @ time.T).reshape(block.shape)
        band = csr_array(time)
        by_node = np.ascontiguousarray(block).reshape(self.dofs.size, steps, columns)
        return Pattern(band.indptr, band.indices, steps).times(band.data, by_node).reshape(block.shape)

    def apply(self, block: Floats, transposed: bool = False) -> Floats:
        """𝒜 or 𝒜ᵀ times `block`."""
        flip = transposed and not self.penalty.is_symmetric
        product = (
            self._by_step(block, flip)
            if self._by_step
            else self.kron(self.stiffness, self.time.gram, block, flip)
        )
        if self.has_drift:
            product += self.kron(self.mass, self.drift, block, transposed)
        return product

    def apply_mass(self, block: Floats) -> Floats:
        return self.kron(self.norm, self.time.gram, block)

    def apply_curvature(self, block: Floats) -> Floats:
        return self.kron(None if self.time.on_coefficients else self.mass, self.roughness, block)

    def apply_tension(self, block: Floats) -> Floats:
        return self.tension * self.kron(self.energy, self.time.gram, block)

    def spread(self, source: Floats) -> Floats:
        """source⊗G1, as a column: a load or a mass that is the same at all times."""
        return np.outer(source, self.time.gram.sum(axis=1)).reshape(-1, 1)


def _by_step(matrices: list[Matrix], block: Floats, transposed: bool) -> Floats:
    split = block.reshape(len(block) // len(matrices), len(matrices), block.shape[1])
    result = np.empty_like(split)
    for step, matrix in enumerate(matrices):
        part = np.ascontiguousarray(split[:, step])
        result[:, step] = matrix.transposed(part) if transposed else matrix @ part
    return result.reshape(block.shape)

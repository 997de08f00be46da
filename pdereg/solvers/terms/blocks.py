"""A smooth effect or a random effect, as a term with ℳ = I and 𝒜 = I⊗R."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array, kron

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows
from pdereg.effects.effect import Blocked
from pdereg.smoother import Theta, Tunable, starting_theta
from pdereg.solvers.terms.term import Change, Entries, PenalisedTerm


def block_rows(comm: MPI.Comm, effect: Blocked) -> Rows:
    """The effect's coefficients, in whole blocks on each rank. Collective."""
    return Rows(comm, Rows.evenly(comm, effect.blocks).size * effect.width)


class BlockTerm(PenalisedTerm):
    """`root` is R at the θ last set."""

    is_summed = False
    has_roughness = False

    def __init__(self, comm: MPI.Comm, effect: Blocked, psi: csr_array) -> None:
        self.name = effect.name
        self.effect = effect
        self.psi = psi
        self.coefficients = block_rows(comm, effect)
        self.tunables = effect.tunables
        self.set(starting_theta(self.tunables))
        size = self.coefficients.size
        self.fixed = np.zeros(size, dtype=bool)
        self.lift = np.zeros((size, 1))
        self.lumped = self.lumped_norm = np.ones((size, 1))
        free = kron(eye_array(effect.blocks), eye_array(effect.width, effect.free), format="csr")
        self.free = csr_array(free)[self.coefficients.indices]

    def set(self, theta: Theta) -> None:
        self._theta = theta
        self.root = self.effect.root(theta)

    @property
    def source(self) -> Floats:
        return self.lift

    def by_block(self, matrix: Floats, block: Floats, transposed: bool = False) -> Floats:
        """I⊗`matrix` or its transpose, times `block`. Not collective."""
        split = block.reshape(len(block) // len(matrix), len(matrix), block.shape[1])
        return np.einsum("ij,bjk->bik", matrix.T if transposed else matrix, split).reshape(block.shape)

    def apply(self, block: Floats, transposed: bool = False) -> Floats:
        return self.by_block(self.root, block, transposed)

    def apply_mass(self, block: Floats) -> Floats:
        return block

    def sizes(self) -> tuple[Floats, Floats]:
        return self.by_block(np.abs(self.root), self.lumped), self.lift

    def entries(self) -> Iterator[Entries]:
        own = self.coefficients.indices
        width = self.effect.width
        within = own % width
        columns = (own - within)[:, None] + np.arange(width)
        yield Entries("operator", np.repeat(own, width), columns.ravel(), self.root[within].ravel())
        yield Entries("mass", own, own, np.ones(len(own)))

    def changes(self, tunable: Tunable) -> Iterator[Change]:
        for entry in range(len(tunable.start)):
            yield Change(partial(self.by_block, self.effect.root_slope(self._theta, tunable.name, entry)))

    def noise(self, seed: int, draws: Integers) -> tuple[Floats, Floats]:
        normals = noise.normal(seed, self.name, self.coefficients.indices, draws)
        return np.zeros_like(normals), normals

    def shares(self, psi: csr_array) -> csr_array:
        return csr_array((psi.data**2, psi.indices, psi.indptr), psi.shape)

    def density(self, counts: Floats, lam: float) -> Floats:
        return counts[:, None] + lam * self._precisions

    def starting_lam(self, counts: Floats) -> float:
        """The weight that halves about a quarter of the coefficients, and shrinks the others further."""
        precisions = self._precisions[:, 0]
        ratios = counts[precisions > 0] / precisions[precisions > 0]
        ratios = np.concatenate(self.coefficients.comm.allgather(ratios))
        return float(np.quantile(ratios[ratios > 0], 0.75)) if ratios.any() else 1.0

    @property
    def _precisions(self) -> Floats:
        """(N, 1) the diagonal of 𝒜ᵀ𝒜."""
        return self.by_block(self.root**2, self.lumped, transposed=True)

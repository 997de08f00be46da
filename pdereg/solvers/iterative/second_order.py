"""The second-order operators B = sA + D of the block preconditioner. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.iterative.coarsening import coarsen, coarsen_across
from pdereg.solvers.iterative.multigrid import Multigrid, upwinded
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import MixedSystem

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_FLAT = (
    4.3  # a cell's length over its thickness, where K is the identity; the cells of a grid of cubes have 2
)


class SharedSpace:
    """What the problems in space share: the fixed nodes, the interpolations, and a symmetric form of A."""

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self.operators = operators = system.operators
        self.user_options = user_options
        self.fixed = system.fixed.reshape(-1, operators.time.size)[:, -1]
        self._fixed_rows = operators.dofs.indices[self.fixed].astype(PETSc.IntType)
        self._has_fixed = operators.dofs.sum(self.fixed) > 0
        self._symmetrised: tuple[Matrix | None, PETSc.Mat] = (None, None)
        matrix = operators.mass.mat.duplicate()
        self.fill(matrix, self.diffusive, 1.0, np.full(len(self.fixed), self.least_omega(1.0)))
        if operators.domain.proportions.cell_aspect(operators.mean_diffusion) > _FLAT:
            self.interpolations = coarsen_across(matrix, user_options)
        else:
            self.interpolations = coarsen(matrix, self._has_a_strong_direction(), user_options)
        matrix.destroy()

    @property
    def diffusive(self) -> PETSc.Mat:
        """A with its transport replaced by the diffusion that upwinding adds."""
        stiffness = self.operators.stiffness
        if self.operators.penalty.is_symmetric:
            return stiffness.mat
        if self._symmetrised[0] is not stiffness:
            self._symmetrised = stiffness, upwinded(stiffness.mat, symmetric=True)
        return self._symmetrised[1]

    def least_omega(self, root: float) -> float:
        """The ω that matches sA on a wave as long as the domain; a smaller one changes nothing."""
        return root * Rates(self.operators).slowest / cell_kind(self.operators.domain).cutoff(1.0) ** 2

    def fill(self, matrix: PETSc.Mat, stiffness: PETSc.Mat, root: float, omega: Floats) -> None:
        """Set `matrix` to s·stiffness + D, with the fixed nodes cut loose."""
        self.operators.mass.mat.copy(matrix, _SAME)
        scales = matrix.createVecLeft()
        scales.getArray()[:] = np.sqrt(omega)
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        matrix.axpy(root, stiffness, _SAME)
        self.cut_loose(matrix, root)

    def cut_loose(self, matrix: PETSc.Mat, root: float) -> None:
        """Leave the fixed nodes only a diagonal entry, of the size of those of s·A."""
        if self._has_fixed:
            size = self.operators.dofs.sum(root * self.operators.row_sizes) / self.operators.dofs.count
            matrix.zeroRowsColumns(self._fixed_rows, size)

    def _has_a_strong_direction(self) -> bool:
        """Whether the two neighbours along a line hold most of a typical row."""
        operators = self.operators
        strongest = -np.minimum.reduceat(operators.stiffness_rows.data, operators.stiffness_rows.indptr[:-1])
        share = operators.dofs.sum(strongest / operators.row_sizes) / operators.dofs.count
        return share > cell_kind(operators.domain).strong_share


class SpatialFactor:
    """B for one mode or step in time, with multigrid cycles `forward` for B⁻¹ and `backward` for B⁻ᵀ."""

    def __init__(self, space: SharedSpace) -> None:
        self._space = space
        mass = space.operators.mass.mat
        self._screened = mass.duplicate()
        self._smoothing = Multigrid(space.interpolations, True, space.user_options)
        if space.operators.penalty.is_symmetric:
            self.matrix = Matrix(self._screened)
            self.forward = self._smoothing
            self.backward = self._smoothing
        else:
            self.matrix = Matrix(mass.duplicate())
            self.forward = Multigrid(space.interpolations, False, space.user_options)
            self.backward = Multigrid(space.interpolations, False, space.user_options)
            self._flipped = self.matrix.mat.transpose(PETSc.Mat())
        self.omega: Floats = np.zeros(0)
        self._root = np.inf

    def update(self, root: float, counts: Floats, least: float, shift: float) -> None:
        """Rebuild B = sA + D + shift·M for the data's weight `counts` on each node."""
        space = self._space
        self._smooth_density(root, counts, least)
        space.fill(self.matrix.mat, space.operators.stiffness.mat, root, self.omega + shift)
        self.forward.update(self.matrix.mat)
        if self.backward is not self.forward:
            self.matrix.mat.transpose(self._flipped)
            self.backward.update(self._flipped)

    def _smooth_density(self, root: float, counts: Floats, least: float) -> None:
        """Move ω towards the solution of (sA + D)ω = counts, which makes BᵀM⁻¹B exact on constants.

        That smooths the density over the length (λ/ϱ)^¼ that the fit itself resolves, locally. An ω that
        jumps from node to node triples the iterations, so the length is kept above half a cell, and a
        transport, which would smooth only along itself, is replaced by diffusion.
        """
        space = self._space
        operators = space.operators
        dofs = operators.dofs
        lumped = operators.lumped
        most = root * operators.row_sizes / (0.4 * operators.domain.cell_dim * lumped)
        rounds = 1 if 0.3 < root / self._root < 3 else 2
        self._root = root
        if rounds > 1:
            self.omega = np.full(dofs.size, max(np.sqrt(dofs.sum(counts) / dofs.sum(lumped)), least))
        for _ in range(rounds):
            screening = np.minimum(self.omega, most)
            space.fill(self._screened, space.diffusive, root, screening)
            self._smoothing.update(self._screened)
            density = screening * self._smoothing(np.where(space.fixed, 0.0, counts))
            self.omega = np.sqrt(np.maximum(density, least**2))

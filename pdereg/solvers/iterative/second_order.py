"""The second-order operators B = sA + D of the block preconditioner. All of it is collective."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import anywhere
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.iterative.coarsening import coarsen, coarsen_across
from pdereg.solvers.iterative.multigrid import Multigrid, upwinded
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.operators import Operators
from pdereg.solvers.rates import Rates

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_FLAT = (
    4.3  # a cell's length over its thickness, where K is the identity; the cells of a grid of cubes have 2
)


class _Made(NamedTuple):
    """`shape` is the diffusion, up to its size, that the interpolations follow; NaN if they follow none."""

    operators: Operators
    fixed: Booleans
    shape: Floats | float
    interpolations: list[PETSc.Mat]


class Hierarchies:
    """The interpolations made so far. Fields share them if they have the same nodes and strong directions."""

    def __init__(self, user_options: Mapping[str, Any]) -> None:
        self.user_options = user_options
        self._made: list[_Made] = []

    def interpolations(self, space: "SharedSpace") -> list[PETSc.Mat]:
        operators = space.operators
        is_flat = operators.domain.proportions.cell_aspect(operators.mean_diffusion) > _FLAT
        is_directed = is_flat or _has_a_strong_direction(operators)
        shape = operators.mean_diffusion / np.trace(operators.mean_diffusion) if is_directed else np.nan
        for made in self._made:
            if made.operators is operators or (
                made.operators.dofs is operators.dofs
                and not anywhere(operators.dofs.comm, (made.fixed != space.fixed).any())
                and np.allclose(made.shape, shape, atol=0, rtol=0.1, equal_nan=True)
            ):
                return made.interpolations
        matrix = operators.mass.mat.duplicate()
        space.fill(matrix, space.diffusive, 1.0, np.full(len(space.fixed), space.least_omega(1.0)))
        if is_flat:
            interpolations = coarsen_across(matrix, self.user_options)
        else:
            interpolations = coarsen(matrix, is_directed, self.user_options)
        matrix.destroy()
        self._made.append(_Made(operators, space.fixed, shape, interpolations))
        return interpolations


def _has_a_strong_direction(operators: Operators) -> bool:
    """Whether the two neighbours along a line hold most of a typical row."""
    strongest = -np.minimum.reduceat(operators.stiffness_rows.data, operators.stiffness_rows.indptr[:-1])
    share = operators.dofs.sum(strongest / operators.row_sizes) / operators.dofs.count
    return share > cell_kind(operators.domain).strong_share


class SharedSpace:
    """What the problems in space share: the fixed nodes, the interpolations, and a symmetric form of A."""

    def __init__(
        self, operators: Operators, fixed: Booleans, is_symmetric: bool, hierarchies: Hierarchies
    ) -> None:
        """`fixed` (N·m,) says where f is given."""
        self.operators = operators
        self.is_symmetric = is_symmetric
        self.user_options = hierarchies.user_options
        self.fixed = fixed.reshape(-1, operators.time.size)[:, -1]
        self._fixed_rows = operators.dofs.indices[self.fixed].astype(PETSc.IntType)
        self._has_fixed = operators.dofs.sum(self.fixed) > 0
        self._symmetrised: tuple[Matrix | None, PETSc.Mat] = (None, None)
        self.interpolations = hierarchies.interpolations(self)

    @property
    def diffusive(self) -> PETSc.Mat:
        """A with its transport replaced by the diffusion that upwinding adds."""
        stiffness = self.operators.stiffness
        if self.is_symmetric:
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


class SpatialFactor:
    """B for one mode or step in time.

    `forward` is a multigrid cycle for `matrix`, which is B + sτM, and `backward` one for `flipped`, which is Bᵀ.
    """

    def __init__(self, space: SharedSpace) -> None:
        self._space = space
        mass = space.operators.mass.mat
        self._screened = mass.duplicate()
        self._smoothing = Multigrid(space.interpolations, True, space.user_options)
        if space.is_symmetric:
            self.flipped = Matrix(self._screened)
            self.backward = self._smoothing
        else:
            self.flipped = Matrix(mass.duplicate())
            self.backward = Multigrid(space.interpolations, False, space.user_options)
        self.matrix = self.flipped
        self.forward = self.backward
        if space.operators.has_tension or not space.is_symmetric:
            self.matrix = Matrix(mass.duplicate())
            self.forward = Multigrid(space.interpolations, space.is_symmetric, space.user_options)
        self.omega: Floats = np.zeros(0)
        self._root = np.inf

    def update(self, root: float, counts: Floats, least: float, shift: float) -> None:
        """Rebuild B = sA + D + shift·M for the data's weight `counts` on each node."""
        space = self._space
        self._smooth_density(root, counts, least)
        stiffness = space.operators.stiffness.mat
        space.fill(self.matrix.mat, stiffness, root, self.omega + shift + root * space.operators.tension)
        self.forward.update(self.matrix.mat)
        if self.backward is not self.forward:
            transposed = stiffness.transpose(PETSc.Mat())
            space.fill(self.flipped.mat, transposed, root, self.omega + shift)
            transposed.destroy()
            self.backward.update(self.flipped.mat)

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
        tension = root * operators.tension
        if rounds > 1:
            self.omega = _omega(np.full(dofs.size, dofs.sum(counts) / dofs.sum(lumped)), tension, least)
        for _ in range(rounds):
            screening = np.minimum(self.omega, most)
            space.fill(self._screened, space.diffusive, root, screening)
            self._smoothing.update(self._screened)
            density = screening * self._smoothing(np.where(space.fixed, 0.0, counts))
            self.omega = _omega(density, tension, least)


def _omega(density: Floats, tension: float, least: float) -> Floats:
    """The ω ≥ `least` with ω(ω + sτ) = ϱ, for the `tension` sτ."""
    density = np.maximum(density, least * (least + tension))
    return density / (np.sqrt(density + tension**2 / 4) + tension / 2)

"""The second-order operators B = sA + D of the block preconditioner. All of it is collective."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import anywhere
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.iterative.coarsening import coarsen, coarsen_across, fewest_rows
from pdereg.solvers.iterative.grids import Grids, mirrored, upwinded
from pdereg.solvers.iterative.multigrid import multigrid
from pdereg.solvers.iterative.nested import nested_interpolations
from pdereg.solvers.matrix import Matrix, decoupled, starting_with
from pdereg.solvers.operators import Operators
from pdereg.solvers.rates import Rates

# A cell's length over its thickness, where K is the identity. The cells of a grid of cubes have 2.
_FLAT = 4.3


class Coarsened(NamedTuple):
    """The values on each level of A, of Aᵀ, and of A with only the diffusion that upwinding adds for a transport."""

    forward: list[Floats]
    backward: list[Floats]
    diffusive: list[Floats]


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
        modes = 1 if operators.has_drift else operators.time.size
        # The mesh's own levels are as coarse in every direction, which suits only an operator that is round.
        is_round = space.is_symmetric and not (is_directed or starting_with(self.user_options, "pc_gamg"))
        interpolations = (
            nested_interpolations(operators.basis, space.fixed, fewest_rows(modes)) if is_round else []
        )
        size = interpolations[-1].getSize()[1] if interpolations else operators.dofs.count
        if size > fewest_rows(modes) or is_flat:
            screened = space.diffusive.values + space.least_omega(1.0) * space.weighted(operators.heft**-0.5)
            matrix = space.mass.with_values(screened).to_petsc()
            for interpolation in interpolations:
                fine, matrix = matrix, matrix.ptap(interpolation)
                fine.destroy()
            by_algebra = coarsen_across if is_flat else partial(coarsen, selective=is_directed)
            interpolations += by_algebra(matrix, user_options=self.user_options)
            matrix.destroy()
        self._made.append(_Made(operators, space.fixed, shape, interpolations))
        return interpolations


def _has_a_strong_direction(operators: Operators) -> bool:
    """Whether the two neighbours along a line hold most of a typical row."""
    strongest = -np.minimum.reduceat(operators.stiffness_rows.data, operators.stiffness_rows.indptr[:-1])
    share = operators.dofs.sum(strongest / operators.row_sizes) / operators.dofs.count
    return share > cell_kind(operators.domain).strong_share


class SharedSpace:
    """What the problems in space share: the fixed nodes, which are cut loose in all its matrices, and the levels."""

    def __init__(
        self, operators: Operators, fixed: Booleans, is_symmetric: bool, hierarchies: Hierarchies
    ) -> None:
        """`fixed` (N·m,) says where f is given."""
        self.operators = operators
        self.is_symmetric = is_symmetric
        self.fixed = fixed.reshape(-1, operators.time.size)[:, -1]
        self._has_fixed = operators.dofs.sum(self.fixed) > 0
        self.mass = self.cut_loose(operators.norm, 0.0)
        self.interpolations = hierarchies.interpolations(self)
        self.grids = Grids(self.mass, self.interpolations)
        self._coarsened: tuple[Matrix, Coarsened] | None = None

    @property
    def diffusive(self) -> Matrix:
        """A with its transport replaced by the diffusion that upwinding adds."""
        stiffness = self.operators.stiffness
        if not self.is_symmetric:
            stiffness = stiffness.with_values(upwinded(stiffness, symmetric=True))
        return self.cut_loose(stiffness, 1.0)

    @property
    def coarsened(self) -> Coarsened:
        """At the θ that the operators were last set to."""
        stiffness = self.operators.stiffness
        if self._coarsened is None or self._coarsened[0] is not stiffness:
            grids = self.grids
            forward = backward = diffusive = grids.coarsened(self.diffusive.values, has_transport=False)
            if not self.is_symmetric:
                forward = grids.coarsened(self.cut_loose(stiffness, 1.0).values, has_transport=True)
                pairs = zip(grids.levels, forward, strict=True)
                backward = [mirrored(grid.mass.with_values(values)) for grid, values in pairs]
            self._coarsened = stiffness, Coarsened(forward, backward, diffusive)
        return self._coarsened[1]

    def cycle(self, stiffness: list[Floats], root: float, omega: Floats) -> Callable[[Floats], Floats]:
        """A V-cycle for s times one of the `coarsened`, plus the D of each row of ω (groups, N)."""
        return multigrid(self.grids, stiffness, root, omega)

    def weighted(self, omega: Floats) -> Floats:
        """The values of D for one ω (N,)."""
        scales = np.sqrt(omega)
        return scales[self.mass.pattern.row_numbers()] * self.mass.values * self.mass.at_columns(scales)

    def least_omega(self, root: float) -> float:
        """The root of the density that matches the penalty on a wave as long as the domain. Less changes nothing."""
        operators = self.operators
        rate = Rates(operators).slowest / cell_kind(operators.domain).cutoff(1.0) ** 2
        return root * np.sqrt(operators.typical_weight) * rate

    def cut_loose(self, matrix: Matrix, root: float) -> Matrix:
        """With only a diagonal entry at the fixed nodes, of the size of those of s·A."""
        if not self._has_fixed:
            return matrix
        dofs = self.operators.dofs
        return decoupled(matrix, self.fixed, root * dofs.sum(self.operators.row_sizes) / dofs.count)


class SpatialFactors:
    """B for some modes or steps in time. Blocks are (modes, N, k).

    `forward` is a multigrid cycle for B + sτM, and `backward` one for Bᵀ.
    """

    def __init__(self, space: SharedSpace) -> None:
        self._space = space
        self.omega: Floats = np.zeros(0)
        self._root = np.inf

    def update(self, root: float, counts: Floats, least: float, shift: Floats) -> None:
        """Rebuild B = sA + D + shift·M, for each mode's `shift` and its data's weight `counts` on each node."""
        space = self._space
        self._smooth_density(root, counts, least)
        self._of_backward = self.omega + shift[:, None] / space.operators.heft
        self._of_forward = self._of_backward + root * space.operators.tension
        self.forward = self.backward = space.cycle(space.coarsened.forward, root, self._of_forward)
        if space.operators.has_tension or not space.is_symmetric:
            self.backward = space.cycle(space.coarsened.backward, root, self._of_backward)

    def product(self, block: Floats, backward: bool) -> Floats:
        """What either cycle inverts, times a block that is 0 at the fixed nodes."""
        operators = self._space.operators
        scales = np.sqrt(self._of_backward if backward else self._of_forward)
        weighted = operators.norm.times(scales[:, :, None] * block, scales=scales)
        stiffness = operators.stiffness
        is_flipped = backward and not self._space.is_symmetric
        return weighted + self._root * (stiffness.transposed(block) if is_flipped else stiffness @ block)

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
        floor = least / np.sqrt(operators.heft)
        most = root * operators.row_sizes / (0.4 * operators.domain.cell_dim * lumped * operators.heft)
        rounds = 1 if 0.3 < root / self._root < 3 else 2
        self._root = root
        tension = root * operators.tension
        if rounds > 1:
            self.omega = _omega(
                dofs.sum(counts.T)[:, None] / dofs.sum(lumped) / operators.heft, tension, floor
            )
        loads = np.where(space.fixed, 0.0, counts)[:, :, None]
        for _ in range(rounds):
            screening = np.minimum(self.omega, most)
            density = screening * space.cycle(space.coarsened.diffusive, root, screening)(loads)[:, :, 0]
            self.omega = _omega(density, tension, floor)


def _omega(density: Floats, tension: float, least: Floats) -> Floats:
    """The ω ≥ `least` with ω(ω + sτ) = the `density` ϱw, for the `tension` sτ."""
    density = np.maximum(density, least * (least + tension))
    return density / (np.sqrt(density + tension**2 / 4) + tension / 2)

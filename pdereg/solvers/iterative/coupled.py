"""Multigrid on the mixed system itself, with incomplete factors in 2×2 blocks on each level. All of it is collective.

The block preconditioner sees the data as a smooth density, which fails once the fit resolves less than the distance
between sites, and under a transport. Here each site and the true transport count where they are. A level holds many
times the entries of a second-order operator, so this is kept for when it is needed.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.base.parallel import memory, total
from pdereg.base.rows import Rows
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.iterative.paired import PairFactors, Parts, alternating, repeated, separated
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.system import MixedSystem

_BYTES_PER_BLOCK = 300  # of memory. A block has 36, and the matrix, its copies and GMRES need room too
_ROW_BLOCKS = 70  # in a row of the factors; more fill costs more than it saves
_SHIFTS = (0.0, 0.005, 0.02, 0.08, 0.3, 1.2, 5.0)  # of the penalty's diagonal
_MOST_GROWTH = 30.0  # of a random residual in one step; GMRES soon removes a few such directions
_MOST_SHIFTED_GROWTH = 3.0  # shifted factors leave GMRES the smooth directions to find as well
_OVERLAP = 2  # nodes
_ANY_WAY = np.array([0.8, 0.5, 0.3])


class MixedCycle:
    """For a field that it `suits`, at its present setting. Each level corrects what the coarser ones leave."""

    def __init__(self, field: LoneField, space: SharedSpace) -> None:
        operators = field.operators
        comm = operators.dofs.comm
        kind = cell_kind(operators.domain)
        small = (kind.direct_with_time if operators.has_time else kind.direct).single
        self._fixed = field.fixed
        self._interpolations: list[Matrix] = []
        self._levels: list[_Level | PairFactors] = []
        parts, places = Parts.of_field(field), _against_the_flow(field)
        for in_space in space.interpolations:
            interpolation = repeated(in_space, operators.time.size)
            coarse = parts.coarsened(interpolation)
            self._levels.append(_Level(comm, parts, places))
            self._interpolations.append(spread := Matrix.of(comm, interpolation))
            sums = spread.with_values(np.abs(spread.values)).transposed(
                np.column_stack([places, np.ones_like(places)])
            )
            parts, places = coarse, sums[:, 0] / np.maximum(sums[:, 1], np.finfo(float).tiny)
            if parts.mass.getSize()[0] <= small:
                break
        is_small = self._levels and parts.mass.getSize()[0] <= small
        self._levels.append(PairFactors(parts) if is_small else _Level(comm, parts, places))

    @staticmethod
    def suits(system: MixedSystem, field: LoneField) -> bool:
        """Whether H is sparse, and the matrix itself is no larger than factors may be."""
        operators = field.operators
        time = operators.time
        in_time = np.count_nonzero(np.abs(time.gram) + np.abs(time.drift) + np.abs(time.drift.T))
        in_space = operators.dofs.sum(np.diff(operators.penalty.mass.indptr))
        return system.has_sparse_gram and in_space * in_time <= _most_blocks(system.rows.comm)

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        result = self._from_level(0, residual)
        result[:, self._fixed] = 0.0
        return result

    def destroy(self) -> None:
        for level in self._levels:
            level.destroy()

    def _from_level(self, depth: int, residual: Floats) -> Floats:
        level = self._levels[depth]
        if isinstance(level, PairFactors) or depth == len(self._interpolations):
            return level(residual)
        interpolation = self._interpolations[depth]
        start = interpolation.times(self._from_level(depth + 1, interpolation.transposed(residual)))
        return start + level(residual - level.product(start))


def _against_the_flow(field: LoneField) -> Floats:
    """(N,) each coefficient's place along the mean transport, from downstream. Without one, any direction serves.

    Where a flow enters freely the pivots have the wrong sign, and factors that begin there are unstable.
    """
    operators = field.operators
    points = np.ascontiguousarray(operators.basis.points[: operators.dofs.size])
    moved = operators.stiffness @ points
    flow = operators.dofs.sum(moved - operators.stiffness.transposed(points))
    any_way = 1e-6 * operators.dofs.sum(np.abs(moved).ravel()) * _ANY_WAY[: len(flow)]
    return np.repeat(points @ (any_way - flow), operators.time.size)


class _Level:
    """ILU(k) on each rank's rows and an overlap, in the order of their `places`, for `parts` that it destroys.

    A strong transport with few data makes it unstable. H then gets the least shift that cures that.
    """

    def __init__(self, comm: MPI.Comm, parts: Parts, places: Floats) -> None:
        own = Rows(comm, len(places))
        numbers = parts.overlap(_OVERLAP)
        numbers = numbers[np.argsort(own.fetch(places.__getitem__, numbers), kind="stable")]
        picks = csr_array(
            (np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)), (len(numbers), own.count)
        )
        self._gather = Matrix(comm, picks, own.size)
        order = np.argsort(numbers)
        self._own = order[np.searchsorted(numbers[order], own.indices)]
        gram, penalty, mass = parts.diagonals()
        local = parts.local(numbers)
        parts.destroy()
        self._matrix = local.paired()
        local.destroy()
        self._source, self._target = self._matrix.createVecs()
        self._fill = _fill_level(total(comm, self._matrix.getInfo()["nz_used"]) / 4, comm, len(numbers))
        sizes = np.sqrt(np.stack([gram + penalty, mass]))[:, :, None]
        probe = noise.normal(0, "stability", own.indices, np.arange(2)).T[:, :, None]
        self._pc = PETSc.PC()
        self._shifts = np.zeros_like(probe)
        for shift in _SHIFTS:
            self._factorise(np.stack([shift * penalty, np.zeros_like(penalty)])[:, :, None])
            with np.errstate(all="ignore"):
                left = probe - self.product(self(probe * sizes)) / sizes
                growth = np.sqrt(own.sum(left.ravel() ** 2) / (2 * own.count))
            if growth <= (_MOST_SHIFTED_GROWTH if shift else _MOST_GROWTH):
                break

    def __call__(self, residual: Floats) -> Floats:
        return self._by_column(self._pc.apply, residual)

    def product(self, vector: Floats) -> Floats:
        """Without the shift."""
        return self._by_column(self._matrix.mult, vector) - self._shifts * vector

    def destroy(self) -> None:
        for owned in (self._pc, self._matrix, self._source, self._target):
            owned.destroy()

    def _factorise(self, shifts: Floats) -> None:
        """Add `shifts` (2, N, 1) to the diagonal in place of the last ones: a copy would be large."""
        self._pc.destroy()
        self._source.getArray()[:] = alternating(self._gather @ (shifts - self._shifts))[:, 0]
        self._matrix.setDiagonal(self._source, PETSc.InsertMode.ADD_VALUES)
        self._shifts = shifts
        self._pc = PETSc.PC().create(self._matrix.comm)
        self._pc.setOperators(self._matrix)
        self._pc.setType("ilu")
        self._pc.setFactorLevels(self._fill)
        self._pc.setUp()

    def _by_column(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], pair: Floats) -> Floats:
        block = alternating(self._gather @ pair)
        result = np.empty_like(block)
        for column in range(block.shape[1]):
            self._source.getArray()[:] = block[:, column]
            apply(self._source, self._target)
            result[:, column] = self._target.getArray(readonly=True)
        return separated(result)[:, self._own]


def _most_blocks(comm: MPI.Comm) -> float:
    return memory(comm) / _BYTES_PER_BLOCK


def _fill_level(blocks: float, comm: MPI.Comm, own_rows: int) -> int:
    """The k of ILU(k) for a matrix of that many blocks. Each level about doubles them."""
    wanted = max(int(np.log2(_ROW_BLOCKS * total(comm, own_rows) / blocks)), 1)
    return min(wanted, max(int(np.log2(_most_blocks(comm) / blocks)), 0))

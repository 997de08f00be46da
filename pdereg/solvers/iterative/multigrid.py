"""V-cycles on blocks of columns, and on several operators sA + D at once. All of it is collective.

Blocks are (groups, N, k), with one operator for each group.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.base.rows import Rows
from pdereg.solvers.iterative.grids import Grids, Screened


def multigrid(
    grids: Grids, stiffness: list[Floats], root: float, omega: Floats
) -> Callable[[Floats], Floats]:
    """One V-cycle for the values of A on each level, and ω (groups, N)."""
    levels = zip(grids.levels, stiffness, grids.averaged(omega), strict=True)
    return _VCycle(grids, [Screened(grid, values, root, omegas) for grid, values, omegas in levels])


class _Relaxation:
    """Gauss–Seidel for B = L + E + U, with E diagonal. Other ranks' values stand still during a sweep."""

    def __init__(self, operator: Screened) -> None:
        self._grid = grid = operator.grid
        self._lower = operator.values(grid.lower)
        self._upper = operator.values(grid.upper)
        self._foreign = -operator.values(grid.foreign)
        self._inverse = 1 / operator.values(grid.diagonal)
        self._negated = -self._inverse

    def from_zero(self, right: Floats) -> tuple[Floats, Floats]:
        """The x after a sweep each way, and its residual. That is L(y − x), for the y that the first sweep found."""
        lower = self._grid.lower.pattern
        halfway = np.empty_like(right)
        lower.times(
            self._lower, halfway, scales=self._negated, base_scales=self._inverse, base=right, out=halfway
        )
        solution = self._upwards(halfway, np.empty_like(right))
        halfway -= solution
        return solution, self._less_foreign(lower.times(self._lower, halfway), solution)

    def improved(self, right: Floats, solution: Floats) -> Floats:
        """The `solution`, which is overwritten, after one sweep upwards. A second would not pay."""
        right = self._less_foreign(right, solution)
        lower = self._grid.lower.pattern
        rest = lower.times(self._lower, solution, scales=self._negated, base_scales=self._inverse, base=right)
        return self._upwards(rest, solution)

    def _upwards(self, scaled: Floats, out: Floats) -> Floats:
        """Solve (E + U)x = E·`scaled`."""
        upper = self._grid.upper.pattern
        return upper.times(self._upper, out, scales=self._negated, base=scaled, out=out, backward=True)

    def _less_foreign(self, right: Floats, solution: Floats) -> Floats:
        grid = self._grid
        if not grid.mass.halo.size:
            return right
        return grid.foreign.pattern.times(self._foreign, grid.mass.halo.fetched(solution), base=right)


class _Coarsest:
    """Every rank gathers the last level, and factorises the groups' operators as one."""

    def __init__(self, operator: Screened) -> None:
        mass = operator.grid.mass
        values = operator.values(operator.grid.whole)
        self._nodes = nodes = mass.columns
        entries = Rows(nodes.comm, len(mass.values))
        groups = np.arange(len(values))
        rows, columns = (
            (entries.gather(numbers.astype(np.int64))[:, None] * len(groups) + groups).ravel()
            for numbers in (nodes.offset + mass.pattern.row_numbers(), mass.rows.indices)
        )
        matrix = csc_array(
            (entries.gather(values.T).ravel(), (rows, columns)), (nodes.count * len(groups),) * 2
        )
        try:
            self._factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise ConvergenceError(
                "The coarsest level of multigrid is singular. Use solver='direct'."
            ) from None

    def __call__(self, right: Floats) -> Floats:
        nodes = self._nodes
        whole = nodes.gather(right.transpose(1, 0, 2))
        solution = self._factors.solve(whole.reshape(-1, right.shape[2])).reshape(whole.shape)
        return np.ascontiguousarray(solution[nodes.offset : nodes.offset + nodes.size].transpose(1, 0, 2))


class _VCycle:
    def __init__(self, grids: Grids, operators: list[Screened]) -> None:
        self._transfers = grids.transfers
        self._relaxations = [_Relaxation(operator) for operator in operators[:-1]]
        self._coarsest = _Coarsest(operators[-1])

    def __call__(self, right: Floats, level: int = 0) -> Floats:
        if level == len(self._relaxations):
            return self._coarsest(right)
        right = np.ascontiguousarray(right)
        transfer = self._transfers[level]
        solution, residual = self._relaxations[level].from_zero(right)
        transfer.times(self(transfer.transposed(residual), level + 1), base=solution, out=solution)
        return self._relaxations[level].improved(right, solution)

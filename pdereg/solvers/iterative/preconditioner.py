"""A block preconditioner that needs only multigrid cycles on second-order operators in space.

Let M be the mass matrix of 1/w, ω² the density of the data times w, and D that M weighted by ω. Then H + λAᵀM⁻¹A is
within a factor of about 2 of BᵀM⁻¹B with B = sA + D, which for a residual (r₁, r₂) gives

    y = B⁻ᵀ(r₁ − ω∘r₂),   f = B⁻¹(My + r₂),   g = y − ω∘f.

A tension adds λτA to H. Then ω(ω + sτ) is the density, and ω + sτ takes the place of ω in the last two steps.

Splines in time are diagonalised into independent problems of this form. A parabolic penalty makes B
bidiagonal in time, so it is solved step by step.
"""

from functools import reduce

import numpy as np
from scipy.linalg import eigh

from pdereg.base.arrays import Floats
from pdereg.base.parallel import from_root
from pdereg.solvers.iterative.second_order import Hierarchies, SharedSpace, SpatialFactors
from pdereg.solvers.iterative.subproblems import Subproblem

_MOST_CONDITION = 10.0


class BlockPreconditioner:
    """Approximates the inverse of a `Subproblem`. All of it is collective.

    The modes in time see the data's density as a product of space and time. That fails where gaps move about
    (clouds), unless the penalty in time bridges them. Functions that are local in time follow such gaps, and are
    used where they all but diagonalise the time's own matrices. Between the two, when the penalty in time is
    weak, the sum of both is held in reserve: on even data it would only double the work.
    """

    def __init__(self, problem: Subproblem, hierarchies: Hierarchies) -> None:
        self._problem = problem
        self._operators = problem.operators
        self.space = SharedSpace(problem.operators, problem.fixed, problem.is_symmetric, hierarchies)
        self._main = _Splitting(problem, self.space)
        self._local = _Splitting(problem, self.space)
        self._in_use = [self._main]
        self.uses_reserve = False
        self._weak = False

    def update(self) -> Floats:
        """Follow the problem's new setting. Returns the smoothed density (N, 1) of the data."""
        problem = self._problem
        operators = self._operators
        time = operators.time
        counts = problem.counts.reshape(-1, operators.time.size)
        if not operators.has_time:
            self._main.update(np.ones((1, 1)), counts.T)
            return (
                operators.heft * self._main.omega * (self._main.omega + problem.root * operators.tension)
            ).T

        seen = problem.seen
        if operators.has_drift:
            # The penalty carries data to the neighbouring steps, so no step is taken to have none.
            shares = (seen.sum(axis=1) / seen.sum() / np.diag(time.gram) + 1 / time.gram.sum()) / 2
            self._main.update(np.diag(np.diag(time.gram) ** -0.5), np.outer(shares, counts.sum(axis=1)))
        else:
            self._split_splines(counts, seen)
        return np.full((counts.size, 1), seen.sum() / (operators.domain.measure * time.gram.sum()))

    @property
    def has_reserve(self) -> bool:
        return self._weak and not self.uses_reserve

    def use_reserve(self) -> None:
        """Add the local splitting, from now on wherever the penalty in time is weak."""
        self.uses_reserve = True
        self.update()

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return reduce(np.add, (splitting(residual) for splitting in self._in_use))

    def response(self, load: Floats) -> Floats:
        """About the f that a `load` (N, k) on it gives."""
        return self(np.stack([load, np.zeros_like(load)]))[0]

    def _split_splines(self, counts: Floats, seen: Floats) -> None:
        """`counts` (N, m) is the data's weight on each coefficient, and `seen` (m, m) its Gram matrix in time."""
        problem = self._problem
        operators = self._operators
        gram = self._operators.time.gram
        mass = operators.roughness_mass
        curvature = problem.lam * operators.roughness
        extent = operators.dofs.sum(mass)

        def diagonal(matrix: Floats, vectors: Floats) -> Floats:
            return np.maximum(np.sum(vectors * (matrix @ vectors), axis=0), 0.0)

        # Symmetric orthogonalisation keeps each function near its own spline.
        scales = np.diag(gram) ** -0.5
        values, vectors = operators.dofs.eigh(scales[:, None] * gram * scales)
        local = scales[:, None] * (vectors / np.sqrt(values)) @ vectors.T
        in_time = seen + extent * curvature
        is_local = from_root(operators.dofs.comm, lambda: _is_nearly_diagonal(local.T @ in_time @ local))
        is_weak = extent * np.median(diagonal(curvature, local)) < 2 * seen.sum() / gram.sum()
        self._weak = bool(is_weak and not is_local)

        self._in_use = []
        if not is_local:
            modes = from_root(operators.dofs.comm, lambda: eigh(in_time, gram)[1])
            data = np.outer(diagonal(seen, modes) / seen.sum(), counts.sum(axis=1))
            self._main.update(modes, data + np.outer(diagonal(curvature, modes), mass))
            self._in_use.append(self._main)
        if is_local or (self._weak and self.uses_reserve):
            data = (counts / gram.sum(axis=1)).T
            self._local.update(local, data + np.outer(diagonal(curvature, local), mass))
            self._in_use.append(self._local)


def _is_nearly_diagonal(symmetric: Floats) -> bool:
    """Whether its diagonal is a good preconditioner for it."""
    sizes = np.sqrt(np.maximum(np.diag(symmetric), np.finfo(float).tiny))
    least, *_, most = np.linalg.eigvalsh(symmetric / np.outer(sizes, sizes))
    return bool(most < _MOST_CONDITION * least)


class _Splitting:
    """The preconditioner in one basis of time, V with VᵀGV = I: a problem in space for each column."""

    def __init__(self, problem: Subproblem, space: SharedSpace) -> None:
        self._problem = problem
        self._operators = problem.operators
        self._space = space
        time = problem.operators.time
        # Steps wait for each other, and modes are solved for all at once.
        steps = range(time.initial is not None, time.size)
        groups = (
            [(step, step + 1) for step in steps]
            if problem.operators.has_drift
            else [(steps.start, steps.stop)]
        )
        self._factors = {slice(*group): SpatialFactors(space) for group in groups}

    def update(self, vectors: Floats, counts: Floats) -> None:
        """`counts` (m, N) is what stands in for H in each problem, lumped."""
        root = self._problem.root
        least = self._space.least_omega(root)
        self._vectors = vectors
        self._drift = root * vectors.T @ self._operators.drift @ vectors
        self.omega = np.zeros(counts.shape)
        for modes, factors in self._factors.items():
            factors.update(root, counts[modes], least, np.diag(self._drift)[modes])
            self.omega[modes] = factors.omega
        self._stretched = self.omega + root * self._operators.tension

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        first, second = self._by_mode(residual)
        right = self.omega[:, :, None] * second
        y = self._sweep(np.subtract(first, right, out=right), backward=True)
        f = self._sweep(self._operators.norm.times(y, base=second, out=right), backward=False)
        result = np.empty((2, *f.shape))
        result[0] = f
        f *= self._stretched[:, :, None]
        np.subtract(y, f, out=result[1])
        result = self._by_node(result)
        result[:, self._problem.fixed] = 0.0
        return result

    def _by_mode(self, vector: Floats) -> Floats:
        """(2, m, N, k) from (2, N·m, k)."""
        steps = len(self._vectors)
        split = np.ascontiguousarray(vector.reshape(2, -1, steps, vector.shape[2]).transpose(0, 2, 1, 3))
        return self._mixed(self._vectors.T, split)

    def _by_node(self, split: Floats) -> Floats:
        return self._mixed(self._vectors, split).transpose(0, 2, 1, 3).reshape(2, -1, split.shape[3])

    def _mixed(self, vectors: Floats, split: Floats) -> Floats:
        if not self._operators.has_time:
            return split
        return (vectors @ split.reshape(2, len(vectors), -1)).reshape(split.shape)

    def _sweep(self, right: Floats, backward: bool) -> Floats:
        """B⁻¹ or B⁻ᵀ times (m, N, k), which is overwritten."""
        fixed = self._space.fixed
        right[:, fixed] = 0.0
        if not self._operators.has_drift:
            (factors,) = self._factors.values()
            solution = (factors.backward if backward else factors.forward)(right)
            solution[:, fixed] = 0.0
            return solution
        solution = np.zeros(right.shape)
        last = None
        for modes, factors in reversed(self._factors.items()) if backward else self._factors.items():
            change = right[modes]
            if last is not None:
                # Start from the last step, or the cycles' errors would damp what lasts many steps.
                solution[modes] = start = solution[last]
                coupling = self._drift[max(modes.start, last.start), min(modes.start, last.start)]
                scales = self._operators.heft[None] ** -0.5  # M as B has it
                carried = self._operators.norm.times(scales[:, :, None] * start, scales=scales)
                change -= coupling * carried + factors.product(start, backward)
                change[:, fixed] = 0.0
            solution[modes] += (factors.backward if backward else factors.forward)(change)
            solution[modes, fixed] = 0.0
            last = modes
        return solution

"""A block preconditioner that needs only multigrid cycles on second-order operators in space.

Let ω² be the density of the data and D the mass matrix weighted by ω. Then H + λAᵀM⁻¹A is within a factor
of about 2 of BᵀM⁻¹B with B = sA + D, which for a residual (r₁, r₂) gives

    y = B⁻ᵀ(r₁ − ω∘r₂),   f = B⁻¹(My + r₂),   g = y − ω∘f.

A tension adds λτA to H. Then ω(ω + sτ) is the density, and ω + sτ takes the place of ω in the last two steps.

Splines in time are diagonalised into independent problems of this form. A parabolic penalty makes B
bidiagonal in time, so it is solved step by step.
"""

import numpy as np
from scipy.linalg import eigh

from pdereg.base.arrays import Floats
from pdereg.base.parallel import from_root
from pdereg.solvers.iterative.second_order import Hierarchies, SharedSpace, SpatialFactor
from pdereg.solvers.iterative.subproblems import Subproblem


class BlockPreconditioner:
    """Approximates the inverse of a `Subproblem`. All of it is collective.

    The modes in time see the data's density as a product of space and time. That fails where gaps move
    about (clouds), unless the penalty in time bridges them. When it is too weak to, a second splitting, whose
    functions are local in time, is held in reserve: on even data it would only double the work.
    """

    def __init__(self, problem: Subproblem, hierarchies: Hierarchies) -> None:
        self._problem = problem
        self._operators = problem.operators
        self.space = SharedSpace(problem.operators, problem.fixed, problem.is_symmetric, hierarchies)
        self._main = _Splitting(problem, self.space)
        self._local: _Splitting | None = None
        self._weak = False

    def update(self) -> Floats:
        """Follow the problem's new setting. Returns the smoothed density (N, 1) of the data."""
        problem = self._problem
        operators = self._operators
        time = operators.time
        counts = problem.counts.reshape(-1, operators.time.size)
        if not operators.has_time:
            self._main.update(np.ones((1, 1)), counts.T)
            return (self._main.omega * (self._main.omega + problem.root * operators.tension)).T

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

    @property
    def uses_reserve(self) -> bool:
        return self._local is not None

    def use_reserve(self) -> None:
        """Add the local splitting, from now on wherever the penalty in time is weak."""
        self._local = _Splitting(self._problem, self.space)
        self.update()

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, 1)."""
        result = self._main(residual)
        return result + self._local(residual) if self._local and self._weak else result

    def response(self, load: Floats) -> Floats:
        """About the f that a `load` (N, 1) on it gives."""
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

        modes = from_root(operators.dofs.comm, lambda: eigh(seen + extent * curvature, gram)[1])
        data = np.outer(diagonal(seen, modes) / seen.sum(), counts.sum(axis=1))
        self._main.update(modes, data + np.outer(diagonal(curvature, modes), mass))

        # Symmetric orthogonalisation keeps each function near its own spline.
        scales = np.diag(gram) ** -0.5
        values, vectors = operators.dofs.eigh(scales[:, None] * gram * scales)
        local = scales[:, None] * (vectors / np.sqrt(values)) @ vectors.T
        self._weak = bool(extent * np.median(diagonal(curvature, local)) < 2 * seen.sum() / gram.sum())
        if self._weak and self._local:
            self._local.update(
                local, (counts / gram.sum(axis=1)).T + np.outer(diagonal(curvature, local), mass)
            )


class _Splitting:
    """The preconditioner in one basis of time, V with VᵀGV = I: a problem in space for each column."""

    def __init__(self, problem: Subproblem, space: SharedSpace) -> None:
        self._problem = problem
        self._operators = problem.operators
        self._space = space
        time = problem.operators.time
        self._modes = {step: SpatialFactor(space) for step in range(time.initial is not None, time.size)}

    def update(self, vectors: Floats, counts: Floats) -> None:
        """`counts` (m, N) is what stands in for H in each problem, lumped."""
        root = self._problem.root
        least = self._space.least_omega(root)
        self._vectors = vectors
        self._tension = root * self._operators.tension
        self._drift = root * vectors.T @ self._operators.drift @ vectors
        self.omega = np.full(counts.shape, least)
        for step, mode in self._modes.items():
            mode.update(root, counts[step], least, self._drift[step, step])
            self.omega[step] = mode.omega

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, 1)."""
        operators = self._operators
        has_time = self._operators.has_time
        split = residual.reshape(2, -1, operators.time.size)
        first, second = self._vectors.T @ split.transpose(0, 2, 1) if has_time else split.transpose(0, 2, 1)
        y = self._sweep(first - self.omega * second, backward=True)
        f = self._sweep((operators.mass @ y.T).T + second, backward=False)
        result = np.stack([f, y - (self.omega + self._tension) * f]).transpose(0, 2, 1)
        result = (result @ self._vectors.T if has_time else result).reshape(residual.shape)
        result[:, self._problem.fixed] = 0.0
        return result

    def _sweep(self, right: Floats, backward: bool) -> Floats:
        """B⁻¹ or B⁻ᵀ times (m, N)."""
        right[:, self._space.fixed] = 0.0
        solution = np.zeros(right.shape)
        last = None
        for step in reversed(self._modes) if backward else self._modes:
            mode = self._modes[step]
            cycle = mode.backward if backward else mode.forward
            if last is None or not self._operators.has_drift:
                solution[step] = cycle(right[step])
            else:
                # Start from the last step, or the cycles' errors would damp what lasts many steps.
                start = solution[last][:, None]
                coupling = self._drift[max(step, last), min(step, last)] * (self._operators.mass @ start)
                product = (mode.flipped if backward else mode.matrix) @ start
                change = np.where(self._space.fixed, 0.0, right[step] - (coupling + product)[:, 0])
                solution[step] = solution[last] + cycle(change)
            last = step
        solution[:, self._space.fixed] = 0.0
        return solution

"""The exact inverse for few rows: that of the penalty alone, with Woodbury's correction. All of it is collective.

With K₀ the mixed system without H, S = √W·Ψ acting on f, and C = I + SK₀⁻¹Sᵀ, a residual r gives

    c = C⁻¹SK₀⁻¹r,   x = K₀⁻¹(r − Sᵀc).

K₀ needs only factors in space, which without splines are of second order: a sixth of the mixed system's.
A small reaction ε keeps it regular where the penalty leaves constants free.

Where a flow enters freely, C's eigenvalues span more digits than a float has. So C is formed again in the basis V
that the last pass found, until VᵀCV = I can be trusted, and c is refined until it equals Sx.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, diags_array, eye_array

from pdereg.base.arrays import Floats
from pdereg.base.parallel import from_root, memory
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.factors import Factors
from pdereg.solvers.iterative.paired import PairFactors, Parts, cut_loose
from pdereg.solvers.iterative.second_order import SharedSpace
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.system import MixedSystem

_MOST_ROWS = 3000  # each costs a solve with K₀, and every rank holds a matrix of their square
_BLOCK_ENTRIES = 4e6  # in the right-hand sides that are solved for at once
_SECOND_ORDER = 4  # times the nodes that factors of the mixed system have, in the same memory
_FEASIBLE_BYTES = 20e9  # of memory, in which factors of the `feasible` size fit
_REACTION = 0.01  # of the rate of the longest wave
_LEAST_REACTION = 1e-3  # of the root of the data's density; c cancels the square of its inverse
_MOST_PASSES = 3
_CLEAR = 1e3  # times its rounding error, for an eigenvalue of C to be trusted
_REFINEMENTS = 4


class SiteCorrection:
    """For a field that it `suits`, at its present setting."""

    def __init__(self, system: MixedSystem, field: LoneField, space: SharedSpace) -> None:
        self._field = field
        self._rows = rows = system.rows
        self._roots = np.sqrt(field.weights)[:, None]
        density = field.term.density(field.counts, field.lam)
        reaction = max(_REACTION * space.least_omega(field.root), _LEAST_REACTION * np.sqrt(density))
        self._without_data = (_Modes if field.operators.has_curvature else _Steps)(field, space, reaction)

        self._basis = np.eye(rows.count)
        for _ in range(_MOST_PASSES):
            sizes, vectors = rows.eigh(self._basis.T @ self._capacitance_times(self._basis))
            rounding = np.finfo(float).eps * sizes.max()
            self._basis = self._basis @ (vectors / np.sqrt(np.maximum(np.abs(sizes), rounding)))
            if sizes.min() > _CLEAR * rounding:
                break

    @staticmethod
    def suits(system: MixedSystem, field: LoneField) -> bool:
        """Whether the rows are few, the PDE is steady and has no tension, and the factors in space fit in memory."""
        operators = field.operators
        size: float
        if operators.has_curvature:
            size = operators.dofs.count * operators.time.size
        else:
            size = operators.dofs.count * len(set(_rates_of_steps(field))) / _SECOND_ORDER
        # In a volume the factors grow as the nodes to the power 4/3.
        room = (memory(system.rows.comm) / _FEASIBLE_BYTES) ** (3 / 4)
        fits = size <= room * cell_kind(operators.domain).direct.feasible
        return (
            fits and system.rows.count <= _MOST_ROWS and not operators.has_tension and operators.steps is None
        )

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        pulls = self._pulls(self._seen(self._without_data(residual)))
        result = self._without_data(residual - self._load(pulls))
        for _ in range(_REFINEMENTS):
            change = self._pulls(self._seen(result) - pulls)
            pulls += change
            result -= self._without_data(self._load(change))
        return result

    def destroy(self) -> None:
        self._without_data.destroy()

    def _seen(self, pair: Floats) -> Floats:
        """Sx, whole on every rank."""
        return self._rows.gather(self._roots * self._field.at_data(pair[0]))

    def _load(self, values: Floats) -> Floats:
        """Sᵀ times `values` (n, k), which are whole on every rank."""
        own = values[self._rows.indices] / np.where(self._roots > 0, self._roots, 1.0)
        load = self._field.load(own)
        return np.stack([load, np.zeros_like(load)])

    def _pulls(self, values: Floats) -> Floats:
        """C⁻¹ times (n, k)."""
        return self._basis @ (self._basis.T @ values)

    def _capacitance_times(self, values: Floats) -> Floats:
        """C times (n, k)."""
        product = values.copy()
        width = max(int(_BLOCK_ENTRIES / self._field.term.coefficients.count), 1)
        for start in range(0, values.shape[1], width):
            some = np.s_[:, start : start + width]
            product[some] += self._seen(self._without_data(self._load(values[some])))
        return product


def _rates_of_steps(field: LoneField) -> list[float]:
    """Eₖₖ/Gₖₖ, rounded so that even steps share their factors."""
    operators = field.operators
    return [float(f"{rate:.9e}") for rate in np.diag(operators.drift) / np.diag(operators.time.gram)]


class _Steps:
    """K₀⁻¹ without time or with a parabolic penalty: g = ℬ⁻ᵀr₁ and f = ℬ⁻¹(r₂ + ℳg), where ℬ = s𝒜 + εℳ."""

    def __init__(self, field: LoneField, space: SharedSpace, reaction: float) -> None:
        self._field = field
        self._free = ~space.fixed[:, None]
        operators = field.operators
        self._steps = range(operators.time.initial is not None, operators.time.size)
        self._rates = _rates_of_steps(field)
        self._factors = {}
        for rate in sorted({self._rates[step] for step in self._steps}):
            shifts = reaction * np.sqrt(operators.heft) + field.root * rate
            rows = field.root * operators.stiffness_rows + diags_array(shifts) @ operators.penalty.mass
            self._factors[rate] = Factors.of(
                cut_loose(operators.dofs, rows, space.fixed, is_operator=True), "in the preconditioner"
            )

    def __call__(self, residual: Floats) -> Floats:
        g = self._march(residual[0], backward=True)
        return np.stack([self._march(residual[1] + self._field.term.apply_mass(g), backward=False), g])

    def destroy(self) -> None:
        for factors in self._factors.values():
            factors.destroy()

    def _march(self, right: Floats, backward: bool) -> Floats:
        """ℬ⁻¹ or ℬ⁻ᵀ times (N·m, k)."""
        operators = self._field.operators
        drift = self._field.root * operators.drift
        split = right.reshape(operators.dofs.size, operators.time.size, right.shape[1])
        solution = np.zeros_like(split)
        last = None
        for step in reversed(self._steps) if backward else self._steps:
            load = split[:, step]
            if last is not None:
                load = load - drift[max(step, last), min(step, last)] * (operators.mass @ solution[:, last])
            load = load * self._free / operators.time.gram[step, step]
            solution[:, step] = self._factors[self._rates[step]](load, transposed=backward)
            last = step
        return solution.reshape(right.shape)


class _Modes:
    """K₀⁻¹ with splines. If VᵀGV = I and VᵀRV = diag μ, each column of V has [λμN + ε²M, sAᵀ; sA, −M]."""

    def __init__(self, field: LoneField, space: SharedSpace, reaction: float) -> None:
        operators = field.operators
        dofs = operators.dofs
        self._free = ~space.fixed[:, None]
        values, self._vectors = from_root(dofs.comm, lambda: eigh(operators.roughness, operators.time.gram))
        mass = operators.penalty.mass
        identity = csr_array(eye_array(dofs.size, dofs.count, k=dofs.offset))
        weighing = identity if operators.time.on_coefficients else mass
        self._factors = []
        for value in np.maximum(values, 0.0):
            parts = Parts(
                cut_loose(dofs, field.lam * value * weighing + reaction**2 * mass, space.fixed),
                cut_loose(dofs, field.root * operators.stiffness_rows, space.fixed, is_operator=True),
                cut_loose(dofs, operators.norm.rows, space.fixed),
            )
            self._factors.append(PairFactors(parts))

    def __call__(self, residual: Floats) -> Floats:
        split = self._vectors.T @ residual.reshape(2, len(self._free), len(self._vectors), residual.shape[2])
        for mode, factors in enumerate(self._factors):
            split[:, :, mode] = factors(split[:, :, mode] * self._free)
        return (self._vectors @ split).reshape(residual.shape)

    def destroy(self) -> None:
        for factors in self._factors:
            factors.destroy()

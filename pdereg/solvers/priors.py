"""The mixed system of each term without any data: the prior, whose determinant the likelihood needs.

What a term leaves free is tied to 0 by a spring of strength 1 at one entry each. Loads and solutions are
(2, N, k), and a load must not push on what is free. All of it is collective.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.communicators import Lease
from pdereg.base.parallel import total
from pdereg.base.rows import Rows
from pdereg.smoother import PROBE_TOLERANCE, Setting, Theta
from pdereg.solvers.direct import DirectSolver
from pdereg.solvers.factors import Cholesky
from pdereg.solvers.iterative.conjugate import ConjugateGradients
from pdereg.solvers.iterative.gmres import IterativeSolver
from pdereg.solvers.iterative.second_order import Hierarchies, SharedSpace
from pdereg.solvers.matrix import Matrix, decoupled
from pdereg.solvers.nullspace import anchors
from pdereg.solvers.operators import Operators
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.blocks import BlockTerm
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Placed, Stack
from pdereg.solvers.terms.term import PenalisedTerm


class _TermPrior(Protocol):
    """`lam` is the term's own weight, and the term has been set to `theta`."""

    def log_determinant(self, lam: float, theta: Theta) -> float:
        """log |det| of the mixed matrix, without its fixed entries."""

    def respond(self, lam: float, theta: Theta, load: Floats) -> Floats: ...


class SymmetricSolver(Protocol):
    """For a second-order operator whose values change while its pattern does not."""

    def update(self, matrix: Matrix) -> None: ...

    def solve(self, right: Floats) -> Floats: ...

    def log_determinant(self) -> float: ...


class Priors:
    """Those of all terms of a stack, made on first use."""

    def __init__(self, stack: Stack, options: Mapping[str, Any]) -> None:
        self._stack = stack
        self._options = options
        self._lease = Lease(stack.coefficients.comm, self)
        self._made: dict[bool, list[_TermPrior]] = {}

    def log_determinant(self, setting: Setting) -> float:
        pairs = self._beside_terms(setting, factorised=True)
        return sum(prior.log_determinant(setting.lam * one.ratio, setting.theta) for prior, one in pairs)

    def respond(self, setting: Setting, load: Floats, factorised: bool) -> Floats:
        responses = np.zeros_like(load)
        for prior, (term, rows, ratio) in self._beside_terms(setting, factorised):
            loaded = np.flatnonzero(term.coefficients.sum(load[:, rows].any(axis=0)))
            if len(loaded):
                responses[:, rows, loaded] = prior.respond(
                    setting.lam * ratio, setting.theta, load[:, rows, loaded]
                )
        return responses

    def release(self) -> None:
        """See `Holder`."""
        self._made.clear()

    def _beside_terms(self, setting: Setting, factorised: bool) -> list[tuple[_TermPrior, Placed]]:
        self._lease.renew()
        self._stack.set(setting.theta)
        if factorised not in self._made:
            self._made = {factorised: [self._prior_of(term, factorised) for term in self._stack.terms]}
        return list(zip(self._made[factorised], self._stack, strict=True))

    def _prior_of(self, term: PenalisedTerm, factorised: bool) -> _TermPrior:
        if isinstance(term, BlockTerm):
            return _BlockPrior(term)
        assert isinstance(term, FieldTerm)
        if not (_is_second_order(term) and (factorised or _is_positive(term))):
            return _MixedPrior(term, self._options, factorised)
        if factorised:
            return _SecondOrderPrior(term, lambda: Cholesky(term.operators.domain.cell_dim))
        space = SharedSpace(term.operators, term.fixed, True, Hierarchies(self._options))
        return _SecondOrderPrior(term, lambda: ConjugateGradients(space))


def _is_second_order(term: FieldTerm) -> bool:
    """Whether its prior needs no mixed solver: it has neither time nor transport."""
    return term.operators.penalty.is_symmetric and not term.operators.has_time


def _is_positive(term: FieldTerm) -> bool:
    """Whether conjugate gradients suit its operator: no reaction or absorption is negative."""
    operators = term.operators
    sums = (operators.stiffness @ np.ones((operators.dofs.size, 1)))[:, 0]
    return not operators.dofs.sum(sums < -1e-10 * operators.row_sizes)


class _BlockPrior:
    def __init__(self, term: BlockTerm) -> None:
        self._term = term
        self._penalised = np.s_[term.effect.free :, term.effect.free :]

    def log_determinant(self, lam: float, theta: Theta) -> float:
        root = np.sqrt(lam) * self._term.root[self._penalised]
        return float(2 * self._term.effect.blocks * np.linalg.slogdet(root)[1])

    def respond(self, lam: float, theta: Theta, load: Floats) -> Floats:
        term = self._term
        inverse = np.zeros_like(term.root)
        inverse[self._penalised] = np.linalg.inv(np.sqrt(lam) * term.root[self._penalised])
        f = term.by_block(inverse, load[1] + term.by_block(inverse, load[0], transposed=True))
        return np.stack([f, np.sqrt(lam) * term.apply(f) - load[1]])


class _SecondOrderPrior:
    """The penalty is AM⁻¹(A + τM). With y = g + sτf, the system is sAy = a and s(A + τM)f = b + My."""

    def __init__(self, term: FieldTerm, make_solver: Callable[[], SymmetricSolver]) -> None:
        self._operators = operators = term.operators
        self._parts = term.free_parts
        self._fixed = term.fixed
        self._pinned = term.fixed.copy()
        self._pinned[anchors(operators.dofs, term.free)] = True
        self._part_sizes = total(operators.dofs.comm, self._parts.T @ operators.norm.rows.sum(axis=1))
        self._theta: Theta | None = None
        self._plain = make_solver()
        self._shifted = make_solver() if operators.has_tension else None

    def log_determinant(self, lam: float, theta: Theta) -> float:
        self._update()
        operators = self._operators
        plain = self._plain.log_determinant()
        scaling = operators.dofs.sum(~self._pinned) * np.log(lam)
        if self._shifted is None:
            return float(scaling + 2 * plain + np.log(self._part_sizes).sum())
        shifted = self._shifted.log_determinant() - len(self._part_sizes) * np.log(operators.tension)
        return float(scaling + plain + shifted)

    def respond(self, lam: float, theta: Theta, load: Floats) -> Floats:
        self._update()
        operators = self._operators
        root = np.sqrt(lam)
        y = np.zeros_like(load[0])
        if operators.dofs.sum(load[0].any(axis=1)):
            y = self._plain.solve(load[0] * ~self._pinned[:, None]) / root
        # On a free part y is known only up to a constant, which must balance the second equation.
        excess = total(operators.dofs.comm, self._parts.T @ (load[1] + operators.norm @ y))
        y -= self._parts @ (excess / self._part_sizes[:, None])
        right = (load[1] + operators.norm @ y) / root
        if self._shifted is None:
            return np.stack([self._plain.solve(right * ~self._pinned[:, None]), y])
        f = self._shifted.solve(right * ~self._fixed[:, None])
        return np.stack([f, y - root * operators.tension * f])

    def _update(self) -> None:
        operators = self._operators
        if self._theta is operators.theta:
            return
        self._theta = None  # in case a factorisation fails
        self._fill(self._plain, 0.0, self._pinned)
        if self._shifted is not None:
            self._fill(self._shifted, operators.tension, self._fixed)
        self._theta = operators.theta

    def _fill(self, solver: SymmetricSolver, shift: float, held: Booleans) -> None:
        mass = self._operators.norm
        shifted = mass.with_values(self._operators.stiffness.values + shift * mass.values)
        solver.update(decoupled(shifted, held, 1.0))


def _slowest_stiffness(operators: Operators) -> float:
    return operators.typical_weight * Rates(operators).slowest ** 2


class _Unobserved(MixedSystem):
    def densities(self) -> Floats:
        return np.full_like(self.stack.lumped, self.lam * _slowest_stiffness(self.operators))


class _MixedPrior:
    """The springs are the rows of a system of its own. One more row is empty, so that there is one."""

    def __init__(self, term: FieldTerm, options: Mapping[str, Any], factorised: bool) -> None:
        coefficients = term.coefficients
        columns = coefficients.indices[anchors(coefficients, term.free)]
        count = len(columns)
        rows = csr_array((np.ones(count), (np.arange(count), columns)), (count + 1, coefficients.count))
        self._term = term
        steps = term.operators.time.size
        in_time = csr_array(
            (np.ones(count + 1), (np.arange(count + 1), [*columns % steps, 0])), (count + 1, steps)
        )
        self._system = _Unobserved(Stack([term]), Rows(coefficients.comm, count + 1), {0: rows}, in_time)
        self._solver = (DirectSolver if factorised else IterativeSolver)(self._system, options)
        self._strength = 0.0

    def log_determinant(self, lam: float, theta: Theta) -> float:
        assert isinstance(self._solver, DirectSolver)
        self._set(lam, theta)
        return self._solver.log_determinant() - self._term.free.shape[1] * float(np.log(self._strength))

    def respond(self, lam: float, theta: Theta, load: Floats) -> Floats:
        self._set(lam, theta)
        return self._solver.solve(load, None, PROBE_TOLERANCE)

    def _set(self, lam: float, theta: Theta) -> None:
        """Springs as stiff as the longest wave keep the system well scaled."""
        operators = self._term.operators
        strength = lam * _slowest_stiffness(operators) * operators.domain.measure * operators.time.gram.mean()
        if strength != self._strength:
            self._strength = strength
            self._weights = np.full(self._system.rows.size, strength)
        self._system.set(Setting(self._weights, lam, theta))

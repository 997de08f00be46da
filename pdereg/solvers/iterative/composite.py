"""The preconditioner of a whole stack: one sweep over its subproblems. All of it is collective.

The fields' `Levels` come first, then each pair of `OpposedFields`, and then each `LoneField`. The block terms are
solved for exactly after every step. So the fields see only what those leave of the data, and a term that is
much like a field does not multiply the errors of its multigrid.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Floats
from pdereg.solvers.iterative.elimination import Elimination, factorable_groups
from pdereg.solvers.iterative.levels import Levels
from pdereg.solvers.iterative.mimics import mimics, of_small_terms
from pdereg.solvers.iterative.opposed import OpposedFields, opposable
from pdereg.solvers.iterative.preconditioner import BlockPreconditioner
from pdereg.solvers.iterative.reserves import BLOCK, Reserve, reserves
from pdereg.solvers.iterative.second_order import Hierarchies
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.field import FieldTerm

_PROBES = 4


class Composite:
    """Approximates the inverse of a `MixedSystem`. For one field it is that field's `BlockPreconditioner`."""

    def __init__(self, system: MixedSystem, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self._hierarchies = Hierarchies(user_options)
        terms = enumerate(system.stack.terms)
        self._fields = [LoneField(system, index) for index, term in terms if isinstance(term, FieldTerm)]
        self._pairs = [OpposedFields(system, host, guest) for host, guest in opposable(self._fields)]
        self._eliminations = [Elimination(system, group) for group in factorable_groups(system)]
        # The first field makes the interpolations that others share, and a strong reaction would spoil them.
        by_range = sorted(self._fields, key=lambda field: round(Rates(field.operators).decay, 6))
        self._blocks = {field: BlockPreconditioner(field, self._hierarchies) for field in by_range}
        self._of_pairs: dict[OpposedFields, BlockPreconditioner] = {}
        self._reserves = {
            field: reserves(system, field, block.space) for field, block in self._blocks.items()
        }
        self._coupled: dict[LoneField, Reserve] = {}
        self._has_small_terms = bool(system.coefficients.sum(of_small_terms(system)))
        self._finds_mimics = False

    def update(self) -> Floats:
        """Follow the system's new setting. Returns the smoothed density (N, 1) of the data."""
        system = self._system
        densities = system.densities().copy()
        for elimination in self._eliminations:
            elimination.update()
        for field, block in self._blocks.items():
            field.update(system.weights)
            densities[field.rows] = block.update()
            if self._eliminations:
                field.update(system.weights * self._shares_left(field))
                block.update()
        for pair in self._pairs:
            pair.update(self._blocks[pair.host])
            # Its matrices are new, and so may their pattern be.
            self._of_pairs[pair] = BlockPreconditioner(pair, self._hierarchies)
            self._of_pairs[pair].update()
        if len(system.stack.terms) > 1:
            self._densities = densities
            self._update_levels()
        return densities

    @property
    def has_reserve(self) -> bool:
        """Whether there are `mimics` to look for, or a field has a reserve in time."""
        unexamined = self._has_small_terms and not self._finds_mimics
        return unexamined or any(block.has_reserve for block in self._blocks.values())

    @property
    def uses_reserve(self) -> bool:
        return self._finds_mimics or any(block.uses_reserve for block in self._blocks.values())

    def use_reserve(self) -> None:
        for block in self._blocks.values():
            if block.has_reserve:
                block.use_reserve()
        if self._has_small_terms and not self._finds_mimics:
            self._finds_mimics = True
            self._update_levels()

    @property
    def tiers(self) -> set[int]:
        """Those that some field has a preconditioner in."""
        return {BLOCK}.union(*self._reserves.values())

    def couple(self, tier: int) -> None:
        """Give each field its highest preconditioner up to that `tier`, for the present setting."""
        while self._coupled:
            self._coupled.popitem()[1].destroy()
        for field, makers in self._reserves.items():
            if within := [one for one in makers if one <= tier]:
                self._coupled[field] = makers[max(within)]()

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        if len(self._system.stack.terms) == 1:
            return self._inverse(self._fields[0], residual)
        residual = residual.copy()
        solution = np.zeros_like(residual)
        self._eliminate(residual, solution)
        self._levels.correct(residual, solution)
        return solution + self._sweep(residual, eliminating=True)

    def _sweep(self, residual: Floats, eliminating: bool) -> Floats:
        """Correct the pairs and then the lone fields. Unless `eliminating`, the block terms stand still."""
        system = self._system
        residual = residual.copy()
        solution = np.zeros_like(residual)
        for pair, block in self._of_pairs.items():
            step = pair.extended(block(pair.restricted(residual)))
            solution += step
            residual -= system.product(step)
            if eliminating:
                self._eliminate(residual, solution)
        for field in reversed(self._fields):
            step = self._inverse(field, residual[:, field.rows])
            solution[:, field.rows] += step
            if field is not self._fields[0] or self._eliminations:
                # Its own rows are not read again, and the other terms feel it through the data alone.
                residual[0] -= system.psi.transposed(system.weights[:, None] * field.at_data(step[0]))
                residual[0, system.fixed] = 0.0
            if eliminating:
                self._eliminate(residual, solution)
        return solution

    def _update_levels(self) -> None:
        system = self._system
        found = []
        if self._finds_mimics:
            of_fields = system.stack.each(
                lambda one: np.full_like(one.term.lift, isinstance(one.term, FieldTerm))
            )
            scales = system.scales(self._densities) * of_fields
            found = mimics(system, partial(self._sweep, eliminating=False), scales)
        self._levels = Levels(system, self._fields, found, self._eliminate)

    def _inverse(self, field: LoneField, residual: Floats) -> Floats:
        return self._coupled.get(field, self._blocks[field])(residual)

    def _eliminate(self, residual: Floats, solution: Floats) -> None:
        for elimination in self._eliminations:
            elimination.correct(residual, solution)

    def _shares_left(self, field: LoneField) -> Floats:
        """(n,) the share of each row's weight that the block terms leave to the field.

        An effect for each site takes the same share of every field, which a constant shows. Levels whose rows lie
        apart take the constant but little else, which random waves show that the field can just resolve.
        """
        own = field.term.coefficients
        normals = noise.normal(0, "waves", own.indices, np.arange(_PROBES))
        loads = np.sqrt(field.counts)[:, None] * normals * ~field.fixed[:, None]
        before = field.at_data(np.hstack([np.ones((own.size, 1)), self._blocks[field].response(loads)]))
        after = before
        for elimination in self._eliminations:
            after = elimination.unexplained(after)
        tiny = np.finfo(float).tiny
        of_constant = after[:, 0] * before[:, 0] / (before[:, 0] ** 2 + tiny)
        of_waves = np.sum(after[:, 1:] ** 2, axis=1) / (np.sum(before[:, 1:] ** 2, axis=1) + tiny)
        return np.minimum(np.maximum(of_constant, of_waves), 1.0)

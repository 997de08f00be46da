"""Boundary conditions on a mesh: the values that they fix, and the integrals that they add."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, together
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import boundary_facets
from pdereg.physics.pde import Dirichlet, Neumann, Robin
from pdereg.physics.terms import checked_expression, values_on_mesh

type _Slot = tuple[int, str, str, Floats, Integers]
"""Which condition and which of its attributes, its name, and the array and the dofs that its values go to."""


class Boundary:
    """The conditions of a PDE on one basis. The constructor is collective.

    Attributes:
        fixed, values: For this rank's dofs, whether a Dirichlet condition holds, and its value.
        absorption, flux: Pairs (coefficient, measure) for ∫ coefficient·f·v and ∫ flux·v.
    """

    def __init__(
        self, basis: Basis, conditions: tuple[Dirichlet | Neumann | Robin, ...], changes: bool = False
    ) -> None:
        """If it `changes`, an integral that is 0 now is kept for a `refill`."""
        self._basis = basis
        self._changes = changes
        self._slots: list[_Slot] = []
        self.fixed = np.zeros(basis.dofs.size, dtype=bool)
        self.values = np.zeros(basis.dofs.size)
        self.absorption: list[tuple[Any, Any]] = []
        self.flux: list[tuple[Any, Any]] = []
        if not conditions:
            return
        domain = basis.domain
        parts = self._parts(conditions)
        facets = np.concatenate(parts)
        labels = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
        order = np.argsort(facets)
        tags = mesh.meshtags(domain.mesh, domain.cell_dim - 1, facets[order], labels[order])
        ds = ufl.Measure("ds", domain=domain.mesh, subdomain_data=tags)
        for label, (condition, part) in enumerate(zip(conditions, parts, strict=True)):
            dofs = fem.locate_dofs_topological(basis.space, domain.cell_dim - 1, part)
            if isinstance(condition, Dirichlet):
                own = dofs[dofs < basis.dofs.size]
                self.fixed[own] = True
                self._slots.append((label, "value", "Dirichlet value", self.values, own))
                self._fill(conditions, self._slots[-1])
            elif isinstance(condition, Neumann):
                self._add(self.flux, conditions, label, "flux", dofs, ds)
            else:
                self._add(self.absorption, conditions, label, "coefficient", dofs, ds)
                self._add(self.flux, conditions, label, "value", dofs, ds)

    def refill(self, conditions: Sequence[Any]) -> None:
        """Take the values of other conditions of the same kinds. Collective."""
        for slot in self._slots:
            self._fill(conditions, slot)

    def _fill(self, conditions: Sequence[Any], slot: _Slot) -> None:
        index, attribute, name, array, dofs = slot
        with together(self._basis.domain.comm):
            array[dofs] = self._at(name, getattr(conditions[index], attribute), dofs)

    def _add(
        self,
        integrals: list[tuple[Any, Any]],
        conditions: Sequence[Any],
        index: int,
        attribute: str,
        dofs: Integers,
        ds: Any,
    ) -> None:
        name = f"{type(conditions[index]).__name__} {attribute}"
        if isinstance(given := getattr(conditions[index], attribute), ufl.core.expr.Expr):
            integrals.append((checked_expression(name, given, self._basis), ds(index)))
            return
        coefficient = self._basis.functions.function()
        self._slots.append((index, attribute, name, coefficient.x.array, dofs))
        self._fill(conditions, self._slots[-1])
        if anywhere(self._basis.domain.comm, coefficient.x.array) or self._changes:
            integrals.append((coefficient, ds(index)))

    def _at(self, name: str, given: Any, dofs: Integers) -> Floats:
        return values_on_mesh(name, given, self._basis.points[dofs], self._basis.geography)

    def _parts(self, conditions: tuple[Dirichlet | Neumann | Robin, ...]) -> list[Integers]:
        """The boundary facets of each condition; those that name none share out the rest."""
        domain = self._basis.domain
        exterior = boundary_facets(domain.mesh)
        parts = {}
        left = exterior
        for index in sorted(range(len(conditions)), key=lambda index: conditions[index].where is None):
            where = conditions[index].where
            name = f"Boundary condition {index} ({type(conditions[index]).__name__})"
            parts[index] = left if where is None else self._select(where, exterior)
            if not anywhere(domain.comm, len(parts[index])):
                raise InputError(
                    f"{name} covers no boundary facet. The domain must have a boundary, where= must hold "
                    "on every vertex of a facet (compare with np.isclose), and no other condition may take it."
                )
            if anywhere(domain.comm, ~np.isin(parts[index], left)):
                raise InputError(f"{name} overlaps an earlier one. Give each facet a single condition.")
            left = np.setdiff1d(left, parts[index])
        return [parts[index] for index in range(len(conditions))]

    def _select(self, where: Any, exterior: Integers) -> Integers:
        domain = self._basis.domain
        if not callable(where):
            return np.intersect1d(domain.tagged(where, domain.cell_dim - 1), exterior)
        vertices = mesh.entities_to_geometry(domain.mesh, domain.cell_dim - 1, exterior)
        points = domain.geography.for_functions(domain.mesh.geometry.x[vertices.ravel(), : domain.dim])
        with together(domain.comm):
            chosen = np.asarray(where(points)) if len(points) else np.zeros(0, dtype=bool)
            if chosen.shape != (len(points),) or chosen.dtype != bool:
                raise InputError(
                    f"where must return one boolean for each row of its (n, {points.shape[1]}) points, "
                    f"but returned {chosen.dtype} of shape {chosen.shape} for {len(points)} points."
                )
        return exterior[chosen.reshape(vertices.shape).all(axis=1)]

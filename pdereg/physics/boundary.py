"""Boundary conditions on a mesh: the values that they fix, and the integrals that they add."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from pdereg.base.arrays import Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, together
from pdereg.geometry.basis import Basis
from pdereg.physics.pde import Dirichlet, Neumann, Robin
from pdereg.physics.terms import checked_expression, values_at


class Boundary:
    """The conditions of a PDE on one basis. The constructor is collective.

    Attributes:
        fixed, values: For this rank's dofs, whether a Dirichlet condition holds, and its value.
        absorption, flux: Pairs (coefficient, measure) for ∫ coefficient·f·v and ∫ flux·v.
    """

    def __init__(self, basis: Basis, conditions: tuple[Dirichlet | Neumann | Robin, ...]) -> None:
        self._basis = basis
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
                self._fix(condition.value, dofs[dofs < basis.dofs.size])
            elif isinstance(condition, Neumann):
                self._add(self.flux, "Neumann flux", condition.flux, dofs, ds(label))
            else:
                self._add(self.absorption, "Robin coefficient", condition.coefficient, dofs, ds(label))
                self._add(self.flux, "Robin value", condition.value, dofs, ds(label))

    def _fix(self, value: Any, dofs: Integers) -> None:
        with together(self._basis.domain.comm):
            self.values[dofs] = values_at("Dirichlet value", value, self._basis.points[dofs])
        self.fixed[dofs] = True

    def _add(self, integrals: list[tuple[Any, Any]], name: str, given: Any, dofs: Integers, ds: Any) -> None:
        if isinstance(given, ufl.core.expr.Expr):
            integrals.append((checked_expression(name, given, self._basis), ds))
            return
        coefficient = fem.Function(self._basis.space)
        comm = self._basis.domain.comm
        with together(comm):
            coefficient.x.array[dofs] = values_at(name, given, self._basis.points[dofs])
        if anywhere(comm, coefficient.x.array):
            integrals.append((coefficient, ds))

    def _parts(self, conditions: tuple[Dirichlet | Neumann | Robin, ...]) -> list[Integers]:
        """The boundary facets of each condition; those that name none share out the rest."""
        domain = self._basis.domain
        domain.mesh.topology.create_connectivity(domain.cell_dim - 1, domain.cell_dim)
        exterior = mesh.exterior_facet_indices(domain.mesh.topology)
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
        points = domain.mesh.geometry.x[vertices.ravel(), : domain.dim]
        with together(domain.comm):
            chosen = np.asarray(where(points)) if len(points) else np.zeros(0, dtype=bool)
            if chosen.shape != (len(points),) or chosen.dtype != bool:
                raise InputError(
                    f"where must return one boolean for each row of its (n, {domain.dim}) points, "
                    f"but returned {chosen.dtype} of shape {chosen.shape} for {len(points)} points."
                )
        return exterior[chosen.reshape(vertices.shape).all(axis=1)]

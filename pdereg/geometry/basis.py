"""The Lagrange basis on a domain, and its values at points and over regions.

Matrices are SciPy arrays that hold this rank's rows, with global column numbers.
"""

import copy
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.exponentials import Quadrature
from pdereg.geometry.geography import Geography
from pdereg.geometry.locate import Location
from pdereg.geometry.meshed import MeshedDomain, cell_kind
from pdereg.geometry.region_integrals import tile_shapes
from pdereg.geometry.regions import Regions, integrate_basis, shapes_of
from pdereg.geometry.simplices import measures
from pdereg.geometry.spaces import functions_on


def positive_rule(domain: MeshedDomain, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points (k, corners) and weights (k,) of sum 1. Unlike in the default rules, all are positive."""
    rule = basix.QuadratureType.xiao_gimbutas if domain.cell_dim > 1 else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), degree, rule)
    return np.column_stack([1 - np.sum(points, axis=1), points]), weights / np.sum(weights)


class Basis:
    """Continuous piecewise polynomials of degree 1 or 2. The constructor and the methods are collective."""

    def __init__(self, domain: MeshedDomain, degree: int) -> None:
        self.domain = domain
        self.degree = degree
        self.geography = domain.geography
        self.functions = functions_on(domain, ("Lagrange", degree))
        self.space = self.functions.space
        self.dofs = Rows(domain.comm, self.space.dofmap.index_map.size_local)
        self.global_dofs: Integers = np.concatenate([self.dofs.indices, self.space.dofmap.index_map.ghosts])

    @cached_property
    def cell_dofs(self) -> Integers:
        """The local dofs of each cell that this rank owns. Not collective."""
        return self.space.dofmap.list[: self.domain.mesh.topology.index_map(self.domain.cell_dim).size_local]

    @cached_property
    def points(self) -> Floats:
        """Where each local dof lies, ghosts included. Not collective."""
        return self.space.tabulate_dof_coordinates()[:, : self.domain.dim]

    def placed_in(self, geography: Geography) -> "Basis":
        """The same basis for a fit whose data have told more of where it lies. Not collective."""
        other = copy.copy(self)
        other.geography = geography
        return other

    def at(self, location: Location) -> csr_array:
        """Ψ with Ψᵢⱼ = ψⱼ(pᵢ). A point that was not found has an empty row."""
        found = location.found
        columns = self.domain.locator.cells.fetch(
            lambda cells: self.global_dofs[self.cell_dofs[cells]], location.cells[found]
        )
        values = location.weights[found]
        if self.degree > 1 and len(values):
            values = self.space.element.basix_element.tabulate(0, values[:, 1:].copy())[0, :, :, 0]
        starts = np.concatenate([[0], np.cumsum(found)]) * self.cell_dofs.shape[1]
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(len(found), self.dofs.count))

    def over(self, regions: Regions, rows: Rows) -> csr_array:
        """Ψ with Ψᵢⱼ = ∫ψⱼ over region i, for this rank's `regions`. Its row sums are their measures."""
        local, columns, values = rows.send(*integrate_basis(self.domain, self.space, regions, rows.offset))
        return csr_array((values, (local, columns)), shape=(rows.size, self.dofs.count))

    def nodes_over(self, regions: Regions, rows: Rows) -> Quadrature:
        """A rule for integrating a function of f over each of this rank's `regions`."""
        domain = self.domain
        element = self.space.element.basix_element
        row, cells, corners = tile_shapes(domain, shapes_of(regions), regions.names, rows.offset)
        sizes = measures(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh)[cells])
        sizes *= np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        row, sizes, corners, dofs = rows.send(row, sizes, corners, self.global_dofs[self.cell_dofs[cells]])
        order = np.argsort(row, kind="stable")
        order = order[sizes[order] > 0]
        points, weights = positive_rule(domain, cell_kind(domain).quadrature[self.degree])
        nodes = (points @ corners[order]).reshape(-1, domain.cell_dim)
        values = element.tabulate(0, nodes).ravel() if len(nodes) else np.zeros(0)
        columns = np.repeat(dofs[order], len(points), axis=0).ravel()
        starts = element.dim * np.arange(len(nodes) + 1)
        return Quadrature(
            size=rows.size,
            row=np.repeat(row[order], len(points)),
            weights=np.outer(sizes[order], weights).ravel(),
            basis=csr_array((values, columns, starts), shape=(len(nodes), self.dofs.count)),
        )

    def function(self, coefficients: Floats, name: str) -> fem.Function:
        """The DOLFINx function with these values at this rank's own dofs."""
        function = self.functions.function(name)
        function.x.array[: self.dofs.size] = coefficients
        function.x.scatter_forward()
        return function

"""Rules for integrating the exponential of a field over the whole domain. All of it is collective."""

from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.geometry.basis import Basis, positive_rule
from pdereg.geometry.distribution import cell_numbers, owned_cells
from pdereg.geometry.meshed import cell_kind
from pdereg.geometry.pieces import Roll
from pdereg.geometry.simplices import measures

_DEGREES = {1: 4, 2: 6}  # of the rule, by that of the elements
_CELLS_AT_ONCE = 1 << 14
_MOST_LOG = 600.0


@dataclass(frozen=True, eq=False)
class Cubature:
    """The P nodes of a rule that lie in this rank's cells.

    Attributes:
        numbers: (P,) from 0 without gaps over the ranks, whatever the partition.
        dofs, values: (P, w) the global dofs of each node's cell, and the basis there.
    """

    numbers: Integers
    points: Floats
    weights: Floats
    dofs: Integers
    values: Floats


def nodes_in_a_cell(basis: Basis) -> int:
    """Those of `in_cells`. Not collective."""
    return len(positive_rule(basis.domain, _DEGREES[basis.degree])[1])


def in_cells(basis: Basis) -> Cubature:
    domain = basis.domain
    corners, shares, table = _rule(basis, _DEGREES[basis.degree])
    count = len(shares)
    return Cubature(
        numbers=(cell_numbers(domain.mesh)[:, None] * count + np.arange(count)).ravel(),
        points=(corners @ domain.mesh.geometry.x[owned_cells(domain.mesh), : domain.dim]).reshape(
            -1, domain.dim
        ),
        weights=np.outer(_sizes(basis), shares).ravel(),
        dofs=np.repeat(basis.global_dofs[basis.cell_dofs], count, axis=0),
        values=np.tile(table, (len(basis.cell_dofs), 1)),
    )


def at_nodes(basis: Basis) -> Cubature:
    """For linear elements. It has far fewer nodes, and is exact for one field with the weights of `exp_moments`."""
    mesh = basis.domain.mesh
    size = basis.dofs.size
    labels = np.zeros(len(basis.points), dtype=np.int64)
    labels[basis.cell_dofs] = np.asarray(mesh.geometry.input_global_indices)[owned_cells(mesh)]
    width = basis.cell_dofs.shape[1]
    return Cubature(
        numbers=Roll(mesh.comm, labels[:size]).places(),
        points=basis.points[:size],
        weights=exp_moments(basis, np.zeros(size), 1),
        dofs=np.repeat(basis.dofs.indices[:, None], width, axis=1),
        values=np.tile(np.eye(1, width), (size, 1)),
    )


def exp_moments(basis: Basis, field: Floats, degree: int | None = None) -> Floats:
    """∫ψⱼ·exp f for this rank's dofs, from f (N,) there. They add up to ∫exp f."""
    _, shares, table = _rule(basis, degree or cell_kind(basis.domain).quadrature[basis.degree])
    values = basis.function(field, "f").x.array
    sizes = _sizes(basis)
    by_cell = np.empty(basis.cell_dofs.shape)
    for start in range(0, len(sizes), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        heights = np.exp(np.minimum(values[basis.cell_dofs[part]] @ table.T, _MOST_LOG))
        by_cell[part] = sizes[part, None] * (heights @ (shares[:, None] * table))
    own, moments = basis.dofs.send(
        basis.global_dofs, np.bincount(basis.cell_dofs.ravel(), by_cell.ravel(), len(values)).astype(float)
    )
    return np.bincount(own, moments, basis.dofs.size).astype(float)


def _rule(basis: Basis, degree: int) -> tuple[Floats, Floats, Floats]:
    """Barycentric points, their shares of a cell, and the basis (k, w) at them."""
    corners, shares = positive_rule(basis.domain, degree)
    return corners, shares, basis.space.element.basix_element.tabulate(0, corners[:, 1:].copy())[0, :, :, 0]


def _sizes(basis: Basis) -> Floats:
    domain = basis.domain
    return measures(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh))

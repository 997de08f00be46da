"""The fields of a model, each with its PDE and its mesh. All of it is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.errors import InputError
from pdereg.base.systems import is_same_crs
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.simplices import longest_edges
from pdereg.physics.freezing import frozen
from pdereg.physics.pde import PDE
from pdereg.physics.penalty import Penalty, Position
from pdereg.physics.terms import holds_ufl
from pdereg.physics.time_bases import TimeBasis

_REACTION_SHARES = (3.0, 0.03)  # at which the first and the last of several fields start


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """`transfer` is this rank's rows of its basis at the dofs of the first field, if it has a mesh of its own."""

    name: str
    penalty: Penalty
    transfer: csr_array | None = None

    def during(self, time: TimeBasis, rate: float) -> "FieldPlan":
        """Once the model's `time` is known, and the size of its term ∂/∂t if that is given. See `Penalty`.

        It is for one fit, which keeps the values that the user's DOLFINx functions have now.
        """
        old = self.penalty
        if old.schedule or (rate and old.tunables) or holds_ufl(old.pde):
            return replace(self, penalty=Penalty(old.basis, frozen(old.pde), rate, old.position, time))
        return self


def plan_fields(domains: Sequence[MeshedDomain], pdes: Sequence[PDE], degree: int) -> list[FieldPlan]:
    """One field for each PDE, on its domain."""
    first = Basis(domains[0], degree)
    pdes = frozen(list(pdes), with_functions=False)
    if len(pdes) == 1:
        return [FieldPlan("field", Penalty(first, pdes[0]))]
    plans = []
    shares = np.geomspace(*_REACTION_SHARES, len(pdes))
    for number, (domain, pde, share) in enumerate(zip(domains, pdes, shares, strict=True), start=1):
        basis = first if domain is domains[0] else Basis(domain, degree)
        position = Position(f" {number}" if number > 1 else "", float(share))
        transfer = transfer_to(first, basis, number)
        plans.append(FieldPlan(f"field {number}", Penalty(basis, pde, position=position), transfer))
    return plans


def transfer_to(fine: Basis, coarse: Basis, number: int) -> csr_array | None:
    """A coarse mesh cuts corners, so a dof that it misses by less than a cell takes the nearest value."""
    domain = coarse.domain
    if coarse is fine:
        return None
    if (domain.dim, domain.cell_dim) != (fine.domain.dim, fine.domain.cell_dim):
        raise InputError(f"Domain {number} must have the dimensions of the first.")
    points = np.ascontiguousarray(fine.points[: fine.dofs.size])
    if (
        fine.domain.crs is not None
        and domain.crs is not None
        and not is_same_crs(fine.domain.crs, domain.crs)
    ):
        raise InputError(f"Domain {number} has another CRS than the first. Make it with crs=first.crs.")
    location = domain.locator.locate(points)
    if fine.dofs.sum(missing := ~location.found):
        nearest = domain.locator.nearest(points[missing])
        miss = fine.dofs.max(nearest.miss)
        edges = longest_edges(domain.mesh.geometry.x[:, : domain.dim], owned_cells(domain.mesh))
        if miss > fine.dofs.max(edges):
            raise InputError(
                f"Domain {number} must cover the first, which reaches {miss:.3g} beyond it. Give it a wider margin."
            )
        location.cells[missing] = nearest.cells
        location.weights[missing] = nearest.weights
    return coarse.at(location)

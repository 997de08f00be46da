"""The models that `autofit` tries, and where the search for each starts. Functions are collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.rows import Rows
from pdereg.estimation.estimation import Estimation
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.simplices import measures
from pdereg.models.specification import Specification
from pdereg.physics.pde import PDE, Unknown
from pdereg.smoother import Theta, weight_name
from pdereg.solvers.rates import Rates
from pdereg.stats.search.request import Start

_SCALES_APART = 30.0  # the ratio of the two fields' reactions, and of their weights, at the start


@dataclass(frozen=True)
class Recipe:
    """A Matérn field with an unknown range, and what is added to it."""

    is_anisotropic: bool = False
    has_tension: bool = False
    has_second_scale: bool = False

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Recipe":
        """The one that has those unknowns."""
        return cls("diffusion" in parameters, "tension" in parameters, "reaction 2" in parameters)

    @property
    def pdes(self) -> list[PDE]:
        diffusion = Unknown() if self.is_anisotropic else 1.0
        first = PDE(diffusion, reaction=Unknown(), tension=Unknown() if self.has_tension else 0.0)
        return [first, PDE(diffusion, reaction=Unknown())] if self.has_second_scale else [first]

    def __str__(self) -> str:
        fields = "two scales" if self.has_second_scale else "one scale"
        return ", ".join([fields, *["tension"] * self.has_tension, *["anisotropy"] * self.is_anisotropic])


def start_from(earlier: Estimation, model: Specification, raised: Start | None = None) -> Start:
    """The earlier fit or its `raised` λ, in the coordinates of a `model` with another mesh or more to it."""
    state = earlier.state
    lam, theta = raised or (state.lam, state.theta)
    values, theta = earlier.smoother.prior.parameters(theta), dict(theta)
    fields = model.fields
    earlier.stack.set(state.theta)
    rates = Rates(earlier.stack.first.operators)
    # What is new starts between the longest wave that the fit has and the shortest.
    longest = max(values["reaction"], rates.slowest)
    shortest = max(rates.at(min(state.likely_modes, earlier.smoother.scales.size)), 25 * longest)
    between = float(np.sqrt(longest * shortest))
    if len(fields) > len(earlier.plan.fields):
        values["reaction 2"] = min(longest, between / _SCALES_APART)
        values["reaction"] = between
        theta[weight_name(fields[1].name)] = np.log([_SCALES_APART / 3])
    elif fields[0].penalty.pde.has_tension and "tension" not in values:
        values["tension"] = between
        values["reaction"] = longest**2 / between
    if "diffusion" in values:
        values.setdefault("diffusion 2", values["diffusion"])
    for field in fields:
        theta |= field.penalty.coordinates(values)
    return Start(lam, theta)


def ceilings_for(earlier: Estimation, model: Specification) -> Theta:
    """The reactions and the tension whose length is one cell at the rows. Collective.

    A shorter one leaves noise at the nodes, which a row between them can drive to any height.
    """
    survey = earlier.survey
    ceilings: Theta = {}
    for field in model.fields:
        penalty = field.penalty
        rate = 8 / _cell_size(penalty.basis, survey.sampled_points[survey.queried]) ** 2
        ceilings |= penalty.coordinates({f"reaction{penalty.position.suffix}": rate, "tension": rate})
    return ceilings


def _cell_size(basis: Basis, points: Floats) -> float:
    """The median edge of a square or cube that holds one dof, at `points` that all ranks have."""
    domain = basis.domain
    location = domain.locator.nearest(points[Rows.evenly(domain.comm, len(points)).indices])
    nodes = domain.mesh.geometry.x[:, : domain.dim]
    cells = owned_cells(domain.mesh)
    sizes = domain.locator.cells.fetch(lambda own: measures(nodes, cells[own]), location.cells)
    typical = np.median(np.concatenate(domain.comm.allgather(sizes)))
    return float((typical * domain.num_cells / basis.dofs.count) ** (1 / domain.cell_dim))

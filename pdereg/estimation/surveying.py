"""Where the fitted rows lie in their domain, for the statistics above the seam."""

import numpy as np
from numpy.typing import NDArray

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import anywhere
from pdereg.base.rows import Rows
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import map_cells
from pdereg.geometry.places import spread_places
from pdereg.geometry.regions import Regions
from pdereg.inputs.observations import Observations
from pdereg.inputs.sites import Sites
from pdereg.solvers.matrix import Matrix
from pdereg.stats.survey import Survey


def centres_of(basis: Basis, sites: Sites) -> Floats:
    """The centres (n, d) of the parts of regions that are in the domain. Collective."""
    means = Matrix(basis.domain.comm, sites.space, basis.dofs.size)
    return means @ np.ascontiguousarray(basis.points[: basis.dofs.size])


def survey_of(
    observations: Observations, basis: Basis, unseen: Booleans, labels: NDArray[np.str_] | None
) -> Survey:
    """The map leaves out a margin, and the parts of the domain that hold `unseen` dofs. Collective."""
    domain = basis.domain
    kept = observations.kept
    points = observations.inputs.where
    if isinstance(points, Regions):
        points = centres_of(basis, observations.sites)

    def cover(count: int) -> tuple[Floats, float]:
        used = map_cells(domain)
        if anywhere(domain.comm, unseen):
            used &= basis.function(unseen.astype(float), "unseen").x.array[basis.cell_dofs[:, 0]] == 0
        return spread_places(domain, count, used)

    return Survey(
        rows=Rows(domain.comm, int(kept.sum())),
        points=points[kept],
        numbers=observations.inputs.rows.indices[kept],
        labels=None if labels is None else labels[kept],
        dimension=domain.cell_dim,
        cover=cover,
    )

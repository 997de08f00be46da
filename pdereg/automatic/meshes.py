"""The domains on which `autofit` compares its models and fits the best. All of it is collective."""

from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, together
from pdereg.domain import Domain
from pdereg.geometry.regions import Regions, shapes_of

# By the dimension of the cells.
_MOST_FOR_TRIALS = {2: 12_000, 3: 4000}
_TRIALS_WITH_TIME = (200, 800)
_MOST_SHARED = 1000  # nodes, up to which the second field has the mesh of the first
_MOST_NODES = {2: 250_000, 3: 100_000}
_COARSER = 6
_FINER = 3


class Meshes:
    """The user's own domain for everything, or graded ones of any size around the table's places.

    Attributes:
        trial_nodes, final_nodes: What to ask `domains` for.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        domain: Domain | None,
        table: Any,
        coords: Any,
        distributed: bool,
        has_time: bool,
    ) -> None:
        from pdereg.geometry.meshing.graded import usual_nodes

        self._comm = comm
        self._given = domain
        self._made: dict[int, Domain] = {}
        self.trial_nodes = self.final_nodes = 0
        if domain is not None:
            return
        self._points, sites = _places(comm, table, coords, distributed)
        dim = comm.bcast(self._points.shape[1])
        self.trial_nodes = min(usual_nodes(sites, dim), _MOST_FOR_TRIALS[dim])
        self._cell_dim = self._of_size(self.trial_nodes).cell_dim
        self.final_nodes = usual_nodes(sites, self._cell_dim)
        if self._cell_dim < dim:
            self.trial_nodes = min(self.final_nodes, _MOST_FOR_TRIALS[self._cell_dim])
        if has_time:
            self.trial_nodes = int(np.clip(round(self.final_nodes / 4, -2), *_TRIALS_WITH_TIME))
        if self.final_nodes < 1.5 * self.trial_nodes:
            self.final_nodes = self.trial_nodes

    def domains(self, nodes: int, fields: int) -> list[Domain]:
        """One for each field."""
        if self._given is not None:
            return [self._given] * fields
        return [self._of_size(size) for size in self._sizes(nodes, fields)]

    def written(self, nodes: int, fields: int) -> str:
        """The same in Python."""
        if self._given is not None:
            return "domain"
        calls = [f"Domain.graded(points, {size})" for size in dict.fromkeys(self._sizes(nodes, fields))]
        return calls[0] if len(calls) == 1 else f"[{', '.join(calls)}]"

    def finer(self, nodes: int) -> int | None:
        """The next size, if there is one."""
        if self._given is not None or 1.5 * nodes > _MOST_NODES[self._cell_dim]:
            return None
        return min(_FINER * nodes, _MOST_NODES[self._cell_dim])

    def _sizes(self, nodes: int, fields: int) -> list[int]:
        return [nodes, min(nodes, max(int(round(nodes / _COARSER, -2)), _MOST_SHARED))][:fields]

    def _of_size(self, nodes: int) -> Domain:
        if nodes not in self._made:
            self._made[nodes] = Domain.graded(self._points, nodes, comm=self._comm)
        return self._made[nodes]


def _places(comm: MPI.Comm, table: Any, coords: Any, distributed: bool) -> tuple[Floats, int]:
    """On rank 0, the points that the domain must cover; and on all, the number of distinct sites."""
    from pdereg.formulas.columns import as_frame
    from pdereg.formulas.roles import Roles
    from pdereg.formulas.table_arguments import checked_coords

    points = None
    regions = 0
    with together(comm):
        if table is not None and (distributed or comm.rank == 0) and len(frame := as_frame(table)):
            where = Roles(checked_coords(coords), "mean", [], {}).where(frame)
            regions = len(where) if isinstance(where, Regions) else 0
            points = _corners(where) if isinstance(where, Regions) else where
    shares = [share for share in comm.gather(points) or () if share is not None]
    if not comm.bcast(len(shares)):
        raise InputError("table has no rows. Pass a DataFrame (under MPI, at least on rank 0).")
    every = np.concatenate(shares) if shares else np.zeros((0, 0))
    return every, comm.allreduce(regions) or from_root(comm, lambda: len(np.unique(every, axis=0)))


def _corners(regions: Regions) -> Floats:
    """Those of each region's bounding box."""
    import shapely

    bounds = shapely.bounds(list(shapes_of(regions)))
    return bounds[~np.isnan(bounds).any(axis=1)][:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 2)

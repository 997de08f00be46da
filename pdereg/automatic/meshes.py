"""The domains on which `autofit` compares its models and fits the best. All of it is collective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import collected, from_root, memory, together
from pdereg.base.systems import WGS84, Places, as_crs
from pdereg.domain import Domain
from pdereg.estimation.levels import WORTH_LEVELS, coarser_levels
from pdereg.geometry.geography import Geography, enclosed, is_local_request
from pdereg.geometry.projections import MOST_DISTORTION
from pdereg.geometry.regions import Regions, shapes_of

# By the dimension of the cells.
_MOST_FOR_TRIALS = {2: 12_000, 3: 4000}
_MOST_FOR_QUADRATICS = 1000  # sites
_TRIALS_WITH_TIME = (200, 800)
_MOST_SHARED = 1000  # dofs, up to which the second field has the mesh of the first
_BYTES_FOR_A_DOF = 20_000  # of memory, in a search for two anisotropic fields
_COARSER = 6
_FINER = 3


class Meshes:
    """The user's own domain and a coarser level of it, or graded ones of any size around the table's places.

    Attributes:
        trial_nodes, final_nodes, smooth_nodes: What to ask `domains` for. The last is for a fit smoother than REML's.
        degree: Of the elements that those sizes are for.
        flatness: That of the `domains`, which matters only if the cloud `is_thin`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        domain: Domain | None,
        crs: Any,
        arguments: Mapping[str, Any],
        of_model: Mapping[str, Any],
    ) -> None:
        """`arguments` are those of `Model.fit_table`, and `of_model` those that the user gave for the `Model`."""
        from pdereg.geometry.meshing.cloud_axes import CloudAxes
        from pdereg.geometry.meshing.graded import graded_cell_dim, usual_nodes

        self._comm = comm
        self._given = domain
        self._made: dict[tuple[int, float], Domain] = {}
        self.flatness = 1.0
        self.is_thin = False
        self.degree = one_of("degree", of_model.get("degree", 1), (1, 2))
        if domain is not None:
            self._for_trials = _level_for_trials(domain)
            self.trial_nodes, self.final_nodes = self._for_trials.num_nodes, domain.num_nodes
            self.smooth_nodes = self.final_nodes
            return
        places, sites = _places(comm, arguments)
        self._geography, self._written_crs = from_root(comm, lambda: _geography_for(places, crs))
        self._points = np.zeros((0, 0))
        with together(comm):
            if comm.rank == 0:
                self._points = self._geography.located(places, places.coordinates.shape[1], "coords")
        is_globe = self._geography.is_globe
        dim, self._cell_dim = from_root(
            comm, lambda: (self._points.shape[1], 2 if is_globe else graded_cell_dim(self._points))
        )
        self.is_thin = dim == self._cell_dim and from_root(comm, lambda: CloudAxes.of(self._points).is_thin)
        has_time = of_model.get("time") is not None
        # With several dofs for each site, what is left of the error is in the elements' kinks.
        if "degree" not in of_model and dim == 2 and sites <= _MOST_FOR_QUADRATICS and not has_time:
            self.degree = 2
        final = usual_nodes(sites, self._cell_dim)
        trial = (
            np.clip(final / 4, *_TRIALS_WITH_TIME)
            if has_time
            else min(final, _MOST_FOR_TRIALS[self._cell_dim])
        )
        self.trial_nodes = self._nodes_for(trial)
        self.smooth_nodes = self.trial_nodes
        self.final_nodes = self._nodes_for(final if final > 1.5 * trial else trial)

    def domains(self, nodes: int, fields: int) -> list[Domain]:
        """One for each field."""
        if self._given is not None:
            return [self._given if nodes == self.final_nodes else self._for_trials] * fields
        return [self._of_size(size) for size in self._sizes(nodes, fields)]

    def written(self, nodes: int, fields: int) -> str:
        """The same in Python."""
        if self._given is not None:
            return "domain"
        shape = f", flatness={self.flatness:g}" if self.flatness < 1 else ""
        calls = [
            f"Domain.globe({_globe_edge(size):g})"
            if self._geography.is_globe
            else f"Domain.graded(points, {size}{shape}{self._written_crs})"
            for size in dict.fromkeys(self._sizes(nodes, fields))
        ]
        return calls[0] if len(calls) == 1 else f"[{', '.join(calls)}]"

    def finer(self, nodes: int) -> int | None:
        """The next size, if memory holds one."""
        if self._given is not None:
            return None
        most = self._nodes_for(memory(self._comm) / _BYTES_FOR_A_DOF)
        return min(_FINER * nodes, most) if 1.5 * nodes < most else None

    def _nodes_for(self, dofs: float) -> int:
        return int(round(dofs / self.degree**self._cell_dim, -1))

    def _sizes(self, nodes: int, fields: int) -> list[int]:
        coarse = max(int(round(nodes / _COARSER, -2)), self._nodes_for(_MOST_SHARED))
        return [nodes, coarse if 1.5 * coarse < nodes else nodes][:fields]

    def _of_size(self, nodes: int) -> Domain:
        key = (nodes, self.flatness)
        if key not in self._made and self._geography.is_globe:
            self._made[key] = Domain.globe(_globe_edge(nodes), comm=self._comm)
        elif key not in self._made:
            crs = self._geography.crs
            self._made[key] = Domain.graded(
                self._points, nodes, flatness=self.flatness, crs=crs, comm=self._comm
            )
        return self._made[key]


def _level_for_trials(domain: Domain) -> Domain:
    """The coarsest level that is at least half as fine as a mesh of our own would be."""
    if domain.num_nodes < WORTH_LEVELS or domain.cell_dim not in _MOST_FOR_TRIALS:
        return domain
    return next(iter(coarser_levels(domain, _MOST_FOR_TRIALS[domain.cell_dim] / 2)), domain)


def _geography_for(places: Places, crs: Any) -> tuple[Geography, str]:
    """That of the meshes, and the argument of `Domain.graded` that gives it."""
    wanted = None if is_local_request(crs) else as_crs(crs)
    if wanted is not None and wanted.is_projected:
        return Geography(wanted), f", crs={wanted.to_string()!r}" if wanted.to_authority() else ", crs=crs"
    if places.crs is None or places.is_guess:
        places = replace(places, crs=wanted or places.crs)
    if crs is None and not (places.crs is not None and places.crs.is_geographic):
        return Geography(places.crs), ""
    geography, distortion = Geography.local_to(places)
    if distortion > MOST_DISTORTION and places.coordinates.shape[1] == 2:
        return Geography(as_crs(WGS84), is_globe=True), ""
    return Geography.for_source(
        places, "local"
    ) if distortion > MOST_DISTORTION else geography, ", crs='local'"


def _globe_edge(nodes: int) -> float:
    from pdereg.geometry.meshing.globe import edge_for

    return float(f"{edge_for(nodes):.3g}")


def _places(comm: MPI.Comm, arguments: Mapping[str, Any]) -> tuple[Places, int]:
    """On rank 0, the points that the domain must cover; and on all, the number of distinct sites."""
    from pdereg.formulas.columns import as_frame
    from pdereg.formulas.reading import checked_coords
    from pdereg.formulas.roles import Roles

    table = arguments["table"]
    points = None
    regions = 0
    with together(comm):
        if (
            table is not None
            and (arguments.get("distributed") or comm.rank == 0)
            and len(frame := as_frame(table))
        ):
            where = Roles(checked_coords(arguments["coords"]), "mean", [], {}).where(frame)
            regions = len(where) if isinstance(where, Regions) else 0
            points = Places(_corners(where), where.crs) if isinstance(where, Regions) else where
    shares = [share for share in collected(comm, points) or () if share is not None]
    if not comm.bcast(len(shares)):
        raise InputError("table has no rows. Pass a DataFrame (under MPI, at least on rank 0).")
    with together(comm):
        if len({(share.crs, share.coordinates.shape[1]) for share in shares if not share.is_guess}) > 1:
            raise InputError("The ranks' tables differ in their CRS. Convert them to one.")
        places = Places(np.zeros((0, 0)))
        if shares:
            first = min(shares, key=lambda share: share.is_guess)
            coordinates = np.concatenate([share.coordinates for share in shares])
            places = enclosed(replace(first, coordinates=coordinates))
    return places, comm.allreduce(regions) or from_root(
        comm, lambda: len(np.unique(places.coordinates, axis=0))
    )


def _corners(regions: Regions) -> Floats:
    """Those of each region's bounding box."""
    import shapely

    bounds = shapely.bounds(list(shapes_of(regions)))
    return bounds[~np.isnan(bounds).any(axis=1)][:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 2)

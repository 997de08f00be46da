"""What the first rank that has rows tells the others of a fit's arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from pdereg.base.arrays import column_names
from pdereg.base.parallel import first_given, together
from pdereg.geometry.geography import Geography
from pdereg.inputs.covariates import Columns, Encoded, Encoder
from pdereg.inputs.placing import geography_for
from pdereg.inputs.rasters import split_rasters
from pdereg.physics.clock import Clock
from pdereg.tables.rasters.raster import Raster


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """All is the same on every rank, but for this rank's `covariates` and the `rasters` that were among them.

    Attributes:
        coordinates, response: The names of the points' columns and of z, if they have any.
    """

    geography: Geography
    encoder: Encoder
    covariates: Any
    rasters: dict[str, Raster]
    clock: Clock
    coordinates: list[str] | None
    response: str | None

    @classmethod
    def of(
        cls, comm: MPI.Comm, mesh: Geography, passes: bool, *, where: Any, z: Any, covariates: Any, times: Any
    ) -> "Layout":
        """The arguments count only on a rank that `passes` its own. Collective."""
        has_places = passes and _has_rows(where)
        geography = geography_for(comm, mesh, where if has_places else None)
        rasters: dict[str, Raster] = {}
        encoder: Encoder | None
        if isinstance(covariates, Encoded):
            encoder, others = covariates, covariates.matrix
        else:
            with together(comm):
                others, rasters = split_rasters(covariates if passes else None, geography.names)
            has_any = bool(rasters) or _has_rows(others)
            encoder = first_given(comm, has_any, lambda: _columns_of(covariates, others, rasters))
        return cls(
            geography=geography,
            encoder=encoder or Columns.of(None),
            covariates=others,
            rasters=rasters,
            clock=first_given(comm, passes and _has_rows(times), lambda: Clock.of(times)) or Clock(),
            coordinates=first_given(comm, has_places, lambda: _coordinate_names(where)),
            response=first_given(comm, passes and z is not None, lambda: _name_of(z)),
        )


def _coordinate_names(where: Any) -> list[str] | None:
    return None if hasattr(where, "geometry") else column_names(where)


def _name_of(z: Any) -> str | None:
    return name if isinstance(name := getattr(z, "name", None), str) and name else None


def _columns_of(given: Any, others: Any, rasters: Mapping[str, Raster]) -> Columns:
    """The covariates in the order in which they were `given`, of which some may be `rasters`."""
    if not rasters:
        return Columns.of(others)
    return Columns(list(rasters) if others is None else [str(name) for name in given], named=True)


def _has_rows(values: Any) -> bool:
    return values is not None and (
        not hasattr(values, "__len__")
        or hasattr(values, "ufl_shape")
        or getattr(values, "ndim", 1) == 0
        or len(values) > 0
    )

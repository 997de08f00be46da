"""What the data tell of where a fit lies, and the check for degrees."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import first_given
from pdereg.base.rows import Rows
from pdereg.base.spelling import option
from pdereg.base.systems import Places
from pdereg.geometry.basis import Basis
from pdereg.geometry.geography import Geography
from pdereg.geometry.projections import NEAR_EQUATOR
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.sites import Where


class _Told(NamedTuple):
    crs: Any = None
    names: Any = None
    is_guess: bool = False


def geography_for(comm: MPI.Comm, mesh: Geography, where: Any) -> Geography:
    """That of a fit. `where` is None on a rank without rows. Collective."""

    def read() -> _Told:
        if isinstance(where, Regions):
            return _Told(where.crs)
        places = Places.of(where, "points")
        return _Told(places.crs, places.names, places.is_guess)

    told = first_given(comm, where is not None, read) or _Told()
    return mesh.with_data(*told)


def refuse_plane_of_degrees(basis: Basis, rows: Rows, where: Where) -> None:
    """Away from the equator it would distort the distances. Collective."""
    if not basis.geography.is_flat_in_degrees:
        return
    latitudes = basis.domain.bounds[:, 1]
    if isinstance(where, Regions):
        corners = [shape.bounds[1::2] for shape in shapes_of(where) if hasattr(shape, "bounds")]
        latitudes = latitudes if len(corners) < len(where) else np.ravel(corners)
    else:
        latitudes = np.clip(where[:, 1], *latitudes)
    if rows.max(np.nan_to_num(np.abs(latitudes))) > NEAR_EQUATOR:
        raise InputError(
            "The coordinates are degrees of longitude and latitude, but the domain is a plane, which would distort the "
            f"distances. Make it from coordinates with {option('crs', 4326)}, which projects them, or use the globe."
        )

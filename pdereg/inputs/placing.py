"""What the data tell of where a fit lies, and the warning about degrees."""

from typing import Any, NamedTuple

from mpi4py import MPI

from pdereg.base.errors import warn
from pdereg.base.parallel import first_given
from pdereg.base.spelling import option
from pdereg.base.systems import Places
from pdereg.geometry.geography import Geography
from pdereg.geometry.regions import Regions


class _Told(NamedTuple):
    crs: Any = None
    names: Any = None
    is_guess: bool = False


def geography_for(comm: MPI.Comm, mesh: Geography, where: Any) -> tuple[Geography, bool]:
    """That of a fit, and whether it is on a plane of degrees. `where` is None on a rank without rows. Collective."""

    def read() -> _Told:
        if isinstance(where, Regions):
            return _Told(where.crs)
        places = Places.of(where, "points")
        return _Told(places.crs, places.names, places.is_guess)

    told = first_given(comm, where is not None, read) or _Told()
    geography = mesh.with_data(*told)
    return geography, geography.is_flat_in_degrees or (geography.crs is None and told.is_guess)


def warn_of_degrees() -> None:
    warn(
        "The coordinates are degrees of longitude and latitude, which distort distances away from the equator. "
        f"Project them: make the domain with {option('crs', 'local')}."
    )

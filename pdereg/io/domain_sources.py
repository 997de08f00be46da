"""Where a new domain lies, given the places that it is made from. Nothing here is collective."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

from pdereg.base.arrays import Floats
from pdereg.base.systems import WGS84, Places
from pdereg.geometry.checks import as_coordinates, positive_number
from pdereg.geometry.geography import Geography, enclosed
from pdereg.geometry.projections import DEGREE
from pdereg.geometry.regions import Regions, corners_of
from pdereg.geometry.simplices import Seed

type Lengths = float | Sequence[float] | Floats
type MeshSize = Lengths | Callable[[Floats], Any] | None


def placed(points: Any, name: str, crs: Any, *, is_cloud: bool = False) -> tuple[Floats, Geography]:
    """The coordinates of a new domain's nodes, or of the cloud that it is to hold, and where it lies."""
    if isinstance(points, str | PathLike):
        from pdereg.formulas.files import places_in_file

        points = places_in_file(points)
    places = corners_of(points) if isinstance(points, Regions) else Places.of(points, name)
    places = enclosed(places) if is_cloud else places
    dim = as_coordinates(places.coordinates, name).shape[1]
    geography = Geography.for_source(places, crs, may_be_globe=is_cloud)
    return geography.located(places, dim, name), geography


def sizes_on(geography: Geography, h: MeshSize) -> MeshSize:
    return (
        (lambda points: h(geography.for_functions(points))) if callable(h) and geography.speaks_degrees else h
    )


def globe_seed(h: MeshSize, nodes: float, area: Any = None) -> Seed:
    """For degrees that no projection suits. `h` is in degrees, and `nodes` are for the whole Earth."""
    from pdereg.geometry.meshing.globe import edge_for, mesh_globe

    edge = edge_for(int(nodes)) if h is None else positive_number(h, "On the globe, h") * DEGREE / 1000
    return Seed(mesh_globe(edge, area), crs=WGS84)

"""The domain that the command's options describe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.cli.sources import Source, is_geojson
from pdereg.domain import Domain
from pdereg.geometry.meshing.mesh_files import READERS
from pdereg.geometry.regions import Regions, shapes_of

_SURFACES = (".stl", ".ply", ".obj", ".off")
# A .dat file is more often the table of a ring than a mesh of Tecplot's.
_MESHES = tuple(suffix for suffix in READERS if suffix not in (*_SURFACES, ".dat"))


def from_file(comm: MPI.Comm, path: str, coords: list[str], options: Namespace) -> Domain:
    """The domain in a file, whose suffix says what it holds. Collective."""
    suffix = Path(path).suffix.lower()
    if options.margin is not None:
        raise InputError(f"--margin is for a hull around the data, but {path} is the domain. Leave it out.")
    if options.surface and suffix not in _SURFACES + _MESHES:
        raise InputError(f"--surface is for an STL, PLY or OBJ file, but the domain is {path}.")
    if suffix in _MESHES or options.surface:
        if options.h is not None:
            raise InputError(f"--h does not apply to {path}, whose mesh is used as it is. Leave it out.")
        return Domain.read(path, comm=comm)
    if suffix in _SURFACES:
        try:
            return Domain.from_surface(path, h=options.h, comm=comm)
        except InputError as error:
            raise InputError(f"{error} (To fit on the surface itself, pass --surface.)") from None
    if suffix in (".shp", ".gpkg", ".kml", ".kmz"):
        raise InputError(f"{path} is in a format that is not read. Export it as GeoJSON.")
    shape = path if is_geojson(path) else on_root(comm, lambda: _ring(path, coords, options))
    return Domain.from_polygon(shape, options.h, comm=comm)


def around(comm: MPI.Comm, where: Any, options: Namespace) -> Domain:
    """A hull around rank 0's points, or the union of its regions. Collective."""
    if options.surface:
        raise InputError("--surface needs the file of the surface. Pass it as the domain.")
    if not comm.bcast(isinstance(where, Regions)):
        return Domain.around(where, options.margin, options.h, comm=comm)
    if options.margin is None:
        return Domain.from_polygon(where and shapes_of(where), options.h, comm=comm)
    import shapely

    corners = None if where is None else shapely.get_coordinates(shapes_of(where))
    return Domain.around(corners, options.margin, options.h, comm=comm)


def read_side_table(path: str, options: Namespace, read: Any) -> Any:
    """`read(source)` for a table other than the data, which takes the reading options only if it needs them."""
    try:
        return read(Source(path))
    except InputError:
        return read(Source(path, options))


def _ring(path: str, coords: list[str], options: Namespace) -> Floats:
    def read(source: Source) -> Floats:
        choices = [names for names in (coords, ["x", "y"]) if len(names) == 2]
        header = source.header()
        names = next(filter(source.has, choices), header if len(header) == 2 else choices[0])
        ring = source.read(names)
        return np.column_stack([as_floats(ring[name], f"{path}: the column {name!r}") for name in names])

    return read_side_table(path, options, read)

"""The domain that the command's options describe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root
from pdereg.base.systems import Places
from pdereg.cli.sources import open_rows
from pdereg.domain import Domain
from pdereg.geometry.meshing.mesh_files import READERS
from pdereg.geometry.regions import Regions
from pdereg.tables.opening import TableFile

_SURFACES = (".stl", ".ply", ".obj", ".off")
# A .dat file is more often the table of a ring than a mesh of Tecplot's.
_MESHES = tuple(suffix for suffix in READERS if suffix not in (*_SURFACES, ".dat"))


def from_file(comm: MPI.Comm, path: str, coords: list[str], options: Namespace) -> Domain:
    """The domain in a file, whose suffix says what it holds. Collective."""
    suffix = Path(path).suffix.lower()
    is_network = suffix not in _SURFACES + _MESHES and from_root(comm, lambda: _holds_lines(path, options))
    if is_network and not (options.globe or options.invert or options.surface or options.margin is not None):
        return Domain.from_lines(path, options.h, **network_options(options), crs=options.crs, comm=comm)
    is_mesh = suffix in _MESHES or options.surface
    _refuse_network_options(options, but=("snap",) if is_mesh else ())
    if options.globe or options.invert:
        return globe(comm, path, options)
    if options.margin is not None:
        raise InputError(f"--margin is for a hull around the data, but {path} is the domain. Leave it out.")
    if options.surface and suffix not in _SURFACES + _MESHES:
        raise InputError(f"--surface is for an STL, PLY or OBJ file, but the domain is {path}.")
    if is_mesh:
        if options.h is not None:
            raise InputError(f"--h does not apply to {path}, whose mesh is used as it is. Leave it out.")
        return Domain.read(path, **network_options(options), crs=options.crs, comm=comm)
    if suffix in _SURFACES:
        try:
            return Domain.from_surface(path, h=options.h, crs=options.crs, comm=comm)
        except InputError as error:
            raise InputError(f"{error} (To fit on the surface itself, pass --surface.)") from None
    shape = on_root(comm, lambda: read_side_table(path, options, lambda source: _border(source, coords)))
    return Domain.from_polygon(shape, options.h, crs=options.crs, comm=comm)


def network_options(options: Namespace) -> dict[str, Any]:
    """Those arguments of `Domain.from_lines` that were given."""
    return {
        name: value
        for name in ("snap", "gap", "bridges")
        if (value := getattr(options, name, None)) is not None
    }


def _refuse_network_options(options: Namespace, but: tuple[str, ...] = ()) -> None:
    if stray := [name for name in network_options(options) if name not in but]:
        raise InputError(f"--{stray[0]} is for a network. Give a file of lines as --domain, or leave it out.")


def _holds_lines(path: str, options: Namespace) -> bool:
    """Lines that are all closed are a border, unless an option is for a network."""
    import shapely

    from pdereg.geometry.shapes import read_features

    try:
        shapes = read_features(path, "--domain").shapes
    except InputError:  # reading it as a border says why
        return False
    parts = shapely.get_parts(shapes)
    parts = parts[~shapely.is_empty(parts)]
    if shapely.get_dimensions(parts).max(initial=0) != 1:
        return False
    return bool(network_options(options)) or not shapely.is_closed(parts).all()


def globe(comm: MPI.Comm, mask: str | None, options: Namespace) -> Domain:
    """Collective."""
    if options.invert and not (options.globe and mask):
        raise InputError("--invert needs --globe, and the file of a mask.")
    if options.margin is not None or options.surface or options.crs is not None:
        raise InputError("--globe goes with none of --margin, --surface and --crs. Leave them out.")
    size = {} if options.h is None else {"h": options.h}
    return Domain.globe(**size, mask=mask, invert=options.invert, comm=comm)


def around(comm: MPI.Comm, where: Any, options: Namespace) -> Domain:
    """A hull around rank 0's points, or the union of its regions. Collective."""
    _refuse_network_options(options)
    if options.surface:
        raise InputError("--surface needs the file of the surface. Pass it as the domain.")
    if options.globe or options.invert:
        return globe(comm, None, options)
    if comm.bcast(isinstance(where, Regions)) and options.margin is None:
        return Domain.from_polygon(where, options.h, crs=options.crs, comm=comm)
    return Domain.around(where, options.margin, options.h, crs=options.crs, comm=comm)


def read_side_table(path: str, options: Namespace, read: Any) -> Any:
    """`read(source)` for a table other than the data, which takes the reading options only if it needs them."""
    try:
        return read(open_rows(path))
    except InputError:
        return read(open_rows(path, options))


def _border(source: TableFile, coords: list[str]) -> str | Places:
    """The path of a file of shapes, or the ring of a table's rows."""
    choices = [names for names in (coords, ["x", "y"]) if len(names) == 2]
    names = next(filter(source.has, choices), choices[0])
    if source.has_shapes(names):
        return str(source.path)
    if not source.has(names) and len(source.header()) == 2:
        names = source.header()
    ring = source.read(names, quantities=names)
    columns = [as_floats(ring[name], f"{source.path}: the column {name!r}") for name in names]
    return Places.named(np.column_stack(columns), names)

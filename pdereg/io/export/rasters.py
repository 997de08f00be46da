"""A map on a lattice, as an xarray Dataset. Collective, with the arguments of rank 0."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError, checked_level, held_back, one_of, positive_count, warn
from pdereg.base.extras import geo_library
from pdereg.base.noise import checked_seed
from pdereg.base.parallel import from_root, on_root, together
from pdereg.estimation.field_values import FieldValues
from pdereg.io.export.lattice import CELLS_AT_ONCE, MOST_CELLS, Lattice
from pdereg.results.estimates import Estimates
from pdereg.results.maps import Map
from pdereg.results.result import Result

MAPPING = "spatial_ref"
AREA = "cell_area"
_MOST_ROWS = 50_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class GridOptions:
    """See `Fit.grid`. `cells` is the `grid` of `Fit.write`."""

    resolution: Any = None
    cells: Any = None
    like: Any = None
    times: Any = None
    depths: Any = None
    crs: Any = None
    kind: str = "confidence"
    level: float | None = 0.95
    draws: int | None = None
    seed: int = 0


def estimates_for(result: Result, options: GridOptions) -> Estimates:
    """A fit from an old file has no errors."""

    def read() -> tuple[Any, ...]:
        return (
            one_of("kind", options.kind, ("confidence", "prediction", "field")),
            None if options.level is None or not result.is_whole else checked_level(options.level),
            None if options.draws is None else positive_count("draws", options.draws),
            checked_seed(options.seed),
        )

    return Estimates(result, *from_root(result.domain.comm, read))


def moments_of(field: FieldValues, options: GridOptions) -> Floats:
    time = field.time
    return from_root(
        field.domain.comm, lambda: time.knots if options.times is None else time.read_moments(options.times)
    )


def cells_on_map(
    field: FieldValues, options: GridOptions, frames: int, is_table: bool = False
) -> tuple[Lattice, Integers]:
    """The lattice that the options ask for, and the numbers of its cells on the map. It is to hold so many `frames`."""
    lattice = Lattice.over(
        field.basis,
        resolution=options.resolution,
        cells=options.cells,
        like=options.like,
        depths=options.depths,
        crs=options.crs,
        is_table=is_table,
    )
    most = _MOST_ROWS if is_table else MOST_CELLS
    if (count := frames * np.prod(lattice.shape, dtype=float)) > most:
        raise InputError(
            f"The grid would have {count:,.0f} cells, and the most is {most:,}. Use fewer, or fewer times."
        )
    inside = np.flatnonzero(lattice.on_map(field.basis))
    if not len(inside):
        raise InputError(
            "No cell of the grid has its centre in the domain. Check its place, its CRS and its cells' size."
        )
    return lattice, inside


def values_in(
    shown: Map, places: Integers, points_of: Callable[[Integers], Floats], moments: Floats
) -> Iterator[tuple[Integers, Floats]]:
    """Some of the `places` at a time, with the map's values (titles, moments, places) there. Rank 0 has `points_of`."""
    notes: list[str] = []
    for some in np.array_split(places, -(-len(places) // CELLS_AT_ONCE)):
        with held_back() as caught:
            points = on_root(shown.field.domain.comm, partial(points_of, some))
            values = [list(shown.at(points, moment).values()) for moment in moments]
        notes += caught
        yield some, np.swapaxes(values, 0, 1)
    for note in dict.fromkeys(notes):
        warn(note)


def on_grid(shown: Map, options: GridOptions, with_areas: bool = False) -> Any:
    """Whole on every rank. `with_areas` adds those of the cells, if the grid is not in the mesh's own system."""
    field = shown.field
    titles = shown.titles
    comm = field.domain.comm
    with together(comm):
        xarray = geo_library("xarray", "A grid")
    moments = moments_of(field, options)
    lattice, inside = cells_on_map(field, options, len(moments))
    values = np.full((len(titles), len(moments), int(np.prod(lattice.shape))), np.nan)
    for cells, found in values_in(shown, inside, partial(lattice.points, basis=field.basis), moments):
        values[:, :, cells] = found
    if np.isnan(values[0]).all():
        warn("The grid has no value anywhere. Check that the covariates cover it.")

    coordinates = _coordinates(lattice, field, moments, shown.rows.time_name, taken=[*titles, MAPPING, AREA])
    shape = [len(axis) for _, axis, _ in coordinates.values()]
    mapping: dict[str, Any] = {} if lattice.crs is None else {MAPPING: ((), 0, _grid_mapping(lattice))}
    comment = {"comment": shown.rows.note} if shown.rows.note else {}
    variables = {
        name: xarray.Variable(
            list(coordinates),
            layer.reshape(shape),
            {"long_name": title, **comment},
            {"grid_mapping": MAPPING} if mapping else {},
        )
        for (name, title), layer in zip(titles.items(), values, strict=True)
    }
    if with_areas and not lattice.is_own(field.basis):
        about = {"long_name": "area of the cell, in the square of the mesh's unit"}
        mapping[AREA] = (list(coordinates)[-2:], lattice.areas(field.basis), about)
    return xarray.Dataset(variables, coordinates | mapping, {"Conventions": "CF-1.8", **comment})


def _coordinates(
    lattice: Lattice, field: FieldValues, moments: Floats, time_name: str, taken: list[str]
) -> dict[str, Any]:
    """From the time to x, with the attributes by which GDAL and rioxarray know them."""
    axes: list[Any] = list(lattice.axes)
    names = list(lattice.names)
    attributes = [{"axis": letter} for letter in "XYZ"[: len(axes)]]
    if lattice.crs is not None:
        described = {one.get("axis"): one for one in lattice.crs.to_2d().cs_to_cf()}
        attributes = [described.get(one["axis"], one) for one in attributes]
    if not field.time.is_steady:
        times = field.time.clock.as_given(moments)
        axes.append(times.astype("datetime64[ns]") if times.dtype == "datetime64[ms]" else times)
        names.append(time_name)
        attributes.append({"axis": "T"})
    coordinates: dict[str, Any] = {}
    for name, axis, about in reversed(list(zip(names, axes, attributes, strict=True))):
        name = re.sub(r"^\W+|\s+$", "", name.replace("/", "_")) or about["axis"].lower()  # as NetCDF demands
        while name in (*taken, *coordinates):
            name += "_"
        coordinates[name] = (name, axis, about)
    return coordinates


def _grid_mapping(lattice: Lattice) -> dict[str, Any]:
    return {**lattice.crs.to_cf(), MAPPING: lattice.crs.to_wkt()}

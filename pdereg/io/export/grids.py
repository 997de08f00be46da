"""A map on a regular grid, as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import collected, from_root, on_root, together
from pdereg.base.rows import Rows
from pdereg.base.systems import converted_bounds
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.meshed import shape_name
from pdereg.results.maps import Map

_DEFAULT_POINTS = {2: 200, 3: 50}
_MOST_ROWS = 50_000_000


def write_grid(path: Path, shown: Map, moments: Floats, grid: Any) -> None:
    """Write the coordinates, the time if any, the map's values, and the covariates that are held. Collective."""
    field = shown.field
    domain = field.domain
    geography = field.basis.geography
    if domain.dim == domain.cell_dim:
        bounds = outline_of(domain).bounds
        bounds = (
            converted_bounds(bounds, geography.crs, geography.shown_crs)
            if geography.speaks_degrees
            else bounds
        )
        points = _on_map(field.basis, from_root(domain.comm, lambda: _axes(bounds, grid, len(moments))))
    elif grid is None:
        points = field.basis.points[: field.basis.dofs.size]
    else:
        raise InputError(
            f"grid={grid!r} cannot follow a {shape_name(domain)}. Leave it out, to get the mesh's nodes."
        )
    points = np.vstack(collected(domain.comm, points) or [points[:0]])
    if not domain.comm.bcast(len(points)):
        raise InputError(f"No point of the grid is inside the domain. Use a larger grid= than {grid!r}.")
    points = points if domain.dim == domain.cell_dim else points[np.lexsort(points.T)]
    values = [shown.at(points, moment) for moment in moments]

    def write() -> None:
        import pandas as pd

        from pdereg.io.table_writing import distinct_names, write_frame

        names = geography.column_names(domain.dim)
        places = list(np.tile(geography.shown(points), (len(moments), 1)).T)
        if not field.time.is_steady:
            names.append(shown.rows.time_name)
            places.append(field.time.clock.as_given(np.repeat(moments, len(points))))
        columns = dict(zip(distinct_names(names, list(shown.titles)), places, strict=True))
        columns |= {name: np.concatenate([one[name] for one in values]) for name in shown.titles}
        columns |= shown.rows.held_values
        write_frame(pd.DataFrame(columns), path, geography.shown_crs)

    on_root(domain.comm, write)


def _axes(bounds: Floats, grid: Any, frames: int) -> list[Floats]:
    extent = bounds[1] - bounds[0]
    counts = np.asarray(_DEFAULT_POINTS[len(extent)] if grid is None else grid)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), extent.shape) or (counts < 2).any():
        raise InputError(
            f"grid must be a whole number of at least 2, or one for each of {len(extent)} axes, but is {grid!r}."
        )
    if counts.ndim == 0:
        counts = np.maximum(np.round((counts - 1) * extent / extent.max()) + 1, 2)
    if (size := np.prod(counts, dtype=float) * frames) > _MOST_ROWS:
        raise InputError(
            f"grid={grid!r} makes {size:,.0f} rows, and the most is {_MOST_ROWS:,}. "
            "Use a smaller grid or fewer times, or write .xdmf."
        )
    return [np.linspace(low, high, int(count)) for low, high, count in zip(*bounds, counts, strict=True)]


def _on_map(basis: Basis, axes: list[Floats]) -> Floats:
    """This rank's share of the grid points on the map, with x changing fastest. Collective."""
    domain = basis.domain
    shape = [len(axis) for axis in axes]
    steps = np.unravel_index(Rows.evenly(domain.comm, int(np.prod(shape))).indices, shape, order="F")
    points = np.column_stack([axis[step] for axis, step in zip(axes, steps, strict=True)])
    with together(domain.comm):
        points = basis.geography.located(points, domain.dim, "the grid")
    points = points[outline_of(domain).contains(points)]
    return points[domain.locator.locate(points).found]

"""A field on a regular grid, as a table."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import collected, from_root, on_root
from pdereg.base.rows import Rows
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.meshed import shape_name
from pdereg.io.export.staging import explaining
from pdereg.io.sidecars import write_sidecar
from pdereg.io.tables import write_table
from pdereg.solvers.matrix import Matrix

_DEFAULT_POINTS = {2: 200, 3: 50}
_MOST_ROWS = 50_000_000

type Predicted = Callable[[Floats, float], Mapping[str, Floats]]
"""Columns (n,) by name, at rank 0's points and one time. Collective."""


def write_grid(
    path: Path,
    fields: Mapping[str, FieldValues],
    moments: Floats,
    grid: Any,
    predicted: Predicted | None,
    time_name: str,
) -> None:
    """Write the coordinates, the time if any, the fields, and what is `predicted`. Collective."""
    field = next(iter(fields.values()))
    domain = field.domain
    values = np.column_stack([one.at_dofs(moment) for one in fields.values() for moment in moments])
    if domain.dim == domain.cell_dim:
        bounds = outline_of(domain).bounds
        points, values = _on_grid(
            field, values, from_root(domain.comm, lambda: _axes(bounds, grid, len(moments)))
        )
    elif grid is None:
        points = field.basis.points[: len(values)]
    else:
        raise InputError(
            f"grid={grid!r} cannot follow a {shape_name(domain)}. Leave it out, to get the mesh's nodes."
        )
    shares = collected(domain.comm, np.hstack([points, values]))
    whole = np.vstack(shares or [np.zeros((0, domain.dim + values.shape[1]))])
    if not domain.comm.bcast(len(whole)):
        raise InputError(f"No point of the grid is inside the domain. Use a larger grid= than {grid!r}.")
    points, values = np.hsplit(whole[np.lexsort(whole[:, : domain.dim].T)], [domain.dim])
    predictions = [predicted(points, moment) if predicted else {} for moment in moments]

    def write() -> None:
        import pandas as pd

        geography = field.basis.geography
        places = np.tile(geography.shown(points), (len(moments), 1)).T
        columns = list(zip(geography.column_names(domain.dim), places, strict=True))
        if not field.time.is_steady:
            columns.append((time_name, field.time.clock.as_given(np.repeat(moments, len(points)))))
        columns += zip(fields, values.T.reshape(len(fields), -1), strict=True)
        columns += [(name, np.concatenate([one[name] for one in predictions])) for name in predictions[0]]
        with explaining(path):
            write_table(pd.concat([pd.Series(column, name=name) for name, column in columns], axis=1), path)
            write_sidecar(path, geography.shown_crs)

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


def _on_grid(field: FieldValues, values: Floats, axes: list[Floats]) -> tuple[Floats, Floats]:
    """This rank's share of the grid points on the map, and the nodal `values` there. Collective."""
    comm = field.domain.comm
    shape = [len(axis) for axis in axes]
    steps = np.unravel_index(Rows.evenly(comm, int(np.prod(shape))).indices, shape)
    points = np.column_stack([axis[step] for axis, step in zip(axes, steps, strict=True)])
    points = points[outline_of(field.domain).contains(points)]
    location = field.domain.locator.locate(points)
    observer = Matrix(comm, field.basis.at(location), field.basis.dofs.size)
    return points[location.found], (observer @ values)[location.found]

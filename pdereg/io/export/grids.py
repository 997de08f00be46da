"""A field on a regular grid, as a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root
from pdereg.base.rows import Rows
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.map_outline import outline_of
from pdereg.io.export.staging import explaining
from pdereg.io.tables import write_table
from pdereg.solvers.matrix import Matrix

_DEFAULT_POINTS = {2: 200, 3: 50}
_MOST_ROWS = 50_000_000


def write_grid(
    path: Path, field: FieldValues, moments: Floats, grid: Any, response: Callable[[Floats], Floats] | None
) -> None:
    """Write the coordinates, the time if any, f and its `response` if given. Collective; rank 0 writes."""
    domain = field.domain
    values = np.column_stack([field.at_dofs(moment) for moment in moments])
    if domain.dim == domain.cell_dim:
        bounds = outline_of(domain).bounds
        points, values = _on_grid(
            field, values, from_root(domain.comm, lambda: _axes(bounds, grid, len(moments)))
        )
    elif grid is None:
        points = field.basis.points[: len(values)]
    else:
        raise InputError(f"grid={grid!r} cannot follow a surface. Leave it out, to get the mesh's nodes.")
    shares = domain.comm.gather(np.hstack([points, values]))

    def write() -> None:
        import pandas as pd

        whole = np.vstack(shares or [])
        if not len(whole):
            raise InputError(f"No point of the grid is inside the domain. Use a larger grid= than {grid!r}.")
        whole = whole[np.lexsort(whole[:, : domain.dim].T)]
        columns = {
            name: np.tile(whole[:, axis], len(moments)) for axis, name in enumerate("xyz"[: domain.dim])
        }
        if not field.time.is_steady:
            columns["time"] = np.repeat(field.time.as_given(moments), len(whole))
        columns["f"] = whole[:, domain.dim :].T.ravel()
        if response is not None:
            columns["prediction"] = response(columns["f"])
        with explaining(path):
            write_table(pd.DataFrame(columns), path)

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

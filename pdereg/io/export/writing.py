"""Writing fits and fields in the format that a suffix names. Collective, with the arguments of rank 0."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root
from pdereg.estimation.field_values import Field
from pdereg.fit import Fit
from pdereg.io.export.grids import write_grid
from pdereg.io.export.paraview import WRITERS, Fields, write_paraview
from pdereg.io.frames import read_moments

_TABLES = (".csv", ".tsv", ".parquet")


def write_fit(fit: Fit, path: Any, times: Any, grid: Any) -> None:
    """See `Fit.write`."""
    intercept = fit.beta[0] if fit._has_intercept else 0.0
    # Covariates are not known on the grid, so a fit that has them predicts nothing there.
    response = None if fit._encoder.names else lambda f: fit._family.mean(f + intercept)
    _write({"f": fit._field, "g": fit._misfit}, path, times, grid, response)


def write_field(field: Field, path: Any, times: Any, grid: Any) -> None:
    """See `Field.write`."""
    _write({"f": field}, path, times, grid, None)


def _write(
    fields: Fields, path: Any, times: Any, grid: Any, response: Callable[[Floats], Floats] | None
) -> None:
    field = fields["f"]
    target, moments, grid = from_root(
        field.domain.comm, lambda: (_checked_path(path, grid), read_moments(field.time, times), grid)
    )
    moments = field.time.knots if moments is None else moments
    if target.suffix.lower() in _TABLES:
        write_grid(target, field, moments, grid, response)
    else:
        write_paraview(target, fields, moments)


def _checked_path(path: Any, grid: Any) -> Path:
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (*WRITERS, *_TABLES):
        raise InputError(
            f"Cannot write {path}: path must end in {', '.join(WRITERS)} for ParaView, "
            f"or in {', '.join(_TABLES)} for a grid."
        )
    if grid is not None and suffix not in _TABLES:
        raise InputError(f"grid={grid!r} is for tables, but {path} holds the mesh itself. Leave it out.")
    return Path(path).expanduser()
